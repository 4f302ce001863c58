"""A search for data on which an error bound, or ``rtol``, is missed more often than delta. It runs no Spark job.

Every case is run with a few seeds. Those that came nearest to their bounds are then run with many fresh ones.
"""

from __future__ import annotations

import functools
import itertools
import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import sparkmm
from benchmarks import awkward, harness
from benchmarks.accuracy import on_driver
from benchmarks.harness import Settings
from sparkmm.maths import blocks
from sparkmm.maths.norms import frobenius

DELTAS = (0.1, 0.01, 0.001)
LEVEL = 0.01  # the chance that the whole search accuses bounds that hold
RERUN = {"samples": 6, "rtol": 3}  # how many of the worst cases of each kind get more seeds

_STATISTICS: dict[str, Callable[[Any], Any]] = {
    "covariance": lambda x: np.cov(x, rowvar=False),
    "correlation": lambda x: np.corrcoef(x, rowvar=False),
    "cosine_similarity": lambda x: (x.T @ x) / np.outer(*[np.linalg.norm(x, axis=0)] * 2),
}


class Case:
    """One call on the matrices that ``build`` returns. ``call`` is "product", "store" or a column statistic.

    With ``rtol_of``, ``rtol`` is the bound that so many samples give. That puts an attempt of about that size on the
    edge of being accepted, where stopping at a lucky sample does the most harm.
    """

    def __init__(self, family: str, build: functools.partial[list[Any]], call: str = "product", **options: Any) -> None:
        self.family, self.build, self.call, self.options = family, build, call, {"method": "dkm"} | options
        self.kind = "samples" if "samples" in options else "rtol"

    def __str__(self) -> str:
        values = [*(f"{value:.3g}" for value in self.build.args), *(f"{k}={v}" for k, v in self.build.keywords.items())]
        call = [] if self.call == "product" else [self.call]
        options = [f"{name}={value}" for name, value in self.options.items()]
        return f"`{self.build.func.__name__}({', '.join(values)})`: {', '.join([*call, *options])}"

    def _prepared(self, folder: Path) -> tuple[Callable[..., sparkmm.Product], Any]:
        """The call, on matrices that keep their norms between runs, and its true result."""
        arrays = self.build()
        if self.call in _STATISTICS:
            statistic = functools.partial(getattr(sparkmm, self.call), on_driver(arrays[0]))
            return statistic, _STATISTICS[self.call](blocks.dense(arrays[0]))
        if self.call == "store":  # the directions are found in the first half alone
            first, second = np.array_split(arrays[0], 2)
            sparkmm.prepare(first, folder / "store")
            operands = [sparkmm.prepare(second, folder / "store", append=True)]
        else:
            operands = [on_driver(x) for x in arrays]
        return functools.partial(sparkmm.multiply, operands[0].T, operands[-1]), arrays[0].T @ arrays[-1]

    def ratios(self, seeds: range, deltas: tuple[float, ...] = DELTAS) -> Any:
        """The true error over what was promised, for each delta and seed. A miss is a ratio above one."""
        with tempfile.TemporaryDirectory(prefix="sparkmm-coverage-") as folder:
            call, truth = self._prepared(Path(folder))
            options = [self._options_at(call, delta) for delta in deltas]
            return np.array([list(_judged(call, truth, options, seed)) for seed in seeds]).T

    def _options_at(self, call: Callable[..., sparkmm.Product], delta: float) -> dict[str, Any]:
        options: dict[str, Any] = self.options | {"delta": delta}
        if "rtol_of" in options:
            samples = options.pop("rtol_of")
            options["rtol"] = min(0.9, call(samples=samples, rng=0, **options).relative_error_bound) or 0.01
        return options


def _judged(call: Callable[..., sparkmm.Product], truth: Any, each: list[dict[str, Any]], seed: int) -> Iterator[float]:
    """One ratio for each set of options, which differ only in delta and ``rtol``."""
    norm = frobenius(truth)
    for place, options in enumerate(each):
        P = call(rng=seed, **options)
        error = max(0.0, frobenius((P.to_scipy() if P.is_sparse else P.to_numpy()) - truth) - 1e-12 * norm)
        promised = min(P.error_bound, options.get("rtol", math.inf) * norm)
        ratio = error / promised if promised else math.inf if error else 0.0
        yield ratio
        evidence = P._outcome.accuracy().evidence
        if "samples" in options and evidence is not None:  # delta does not change this sample, so it serves for all
            yield from (ratio * evidence.bound(P.delta) / evidence.bound(rest["delta"]) for rest in each[place + 1 :])
            return


def _sweeps() -> Iterator[Case]:
    """Plain samples, over the sizes of groups at which each part of the bound is weakest."""
    of = functools.partial
    # A group is likeliest to be missed, or badly undercounted, when it should be drawn from ln(1/delta) to 25 times.
    for samples, drawn in itertools.product((40, 256, 4000), (2.6, 5, 7.5, 12, 25)):
        share = min(0.5, drawn / samples)
        yield Case("Rare groups", of(awkward.rare, share), samples=samples)
        yield Case("Rare groups", of(awkward.opposed, share), samples=samples)
        yield Case("Rare groups in noise", of(awkward.rare, share, noise=0.01), samples=samples)
        yield Case("Rare groups in noise", of(awkward.rare, share, noise=0.2), samples=samples)
    # The probe meets these groups a few times or never, though the sample meets them often.
    for share, noise in itertools.product((0.004, 0.01, 0.025), (0.05, 0.2)):
        yield Case("Groups that the probe misses", of(awkward.rare, share, noise=noise), samples=8000)
        yield Case("Groups that the probe misses", of(awkward.opposed, share, noise=noise), samples=8000)
        yield Case("Groups that the probe misses", of(awkward.rare, share, noise=noise, groups=4), samples=8000)
    yield Case("Groups that the probe misses", of(awkward.rare, 0.006, noise=0.1), samples=20_000)
    # One direction of the noise holds about 1/300 of the variance.
    for samples, share in itertools.product((40, 256, 4000), (0.003, 0.015, 0.06, 0.3)):
        yield Case("Spikes over noise", of(awkward.spike, share), samples=samples)
        yield Case("Spikes over noise", of(awkward.signed_spike, share), samples=samples)
        yield Case("Sparse", of(awkward.one_hot, share), samples=samples)
    for samples in (8, 32, 1000):
        yield Case("Spikes over noise", of(awkward.spike, 0.05, groups=4), samples=samples)
        yield Case("Heavy tails", of(awkward.heavy_tails, 1), samples=samples)
        yield Case("Heavy tails", of(awkward.heavy_tails, 2.5, pair=True), samples=samples)
        yield Case("Sorted rows", of(awkward.turning, 1000), samples=samples)


def _methods() -> Iterator[Case]:
    """Every other way to a product, on the kinds of data that are hardest for it."""
    of = functools.partial
    hard = [
        of(awkward.rare, 0.02, noise=0.01),
        of(awkward.opposed, 0.05),
        of(awkward.spike, 0.2),
        of(awkward.sparse_rare, 0.03),
        of(awkward.one_hot, 0.05),
        of(awkward.heavy_tails, 1.5, pair=True),
        of(awkward.turning, 30),
    ]
    for build in hard:
        yield Case("hybrid and auto", build, method="hybrid", samples=80)
        yield Case("hybrid and auto", build, method="auto", samples=256)
        yield Case("select", build, method="select", samples=256)
    for build in hard[:3]:
        yield Case("Boosted", build, samples=256, repetitions=3)
    yield Case("Boosted", hard[3], method="hybrid", samples=100, repetitions=2)
    yield Case("Boosted", hard[1], method="select", samples=100, repetitions=5)
    lopsided = of(awkward.heavy_tails, 1, pair=True)
    for family in ("left", "right", "uniform"):
        yield Case("Other probabilities", lopsided, samples=100, probabilities=family)
    yield Case("Other probabilities", of(awkward.two_heavy_rows), samples=40, probabilities="uniform")
    yield Case("Other probabilities", hard[1], samples=100, probabilities="left", repetitions=3)
    for method in ("countsketch", "gaussian"):
        yield Case("Sketches", of(awkward.two_heavy_rows, rows=64), method=method, samples=40)
        yield Case("Sketches", of(awkward.rare, 0.02, rows=64), method=method, samples=400)
        yield Case("Sketches", of(awkward.heavy_tails, 1, pair=True, rows=64), method=method, samples=32, repetitions=3)
    for statistic, method in itertools.product(_STATISTICS, ("dkm", "hybrid")):
        yield Case("Column statistics", of(awkward.flags, 0.01), statistic, method=method, samples=256)
    for share, method in itertools.product((0.01, 0.02, 0.05), ("dkm", "hybrid")):
        yield Case("Drifting stores", of(awkward.drifting, share), "store", method=method, samples=256)


def _tolerances() -> Iterator[Case]:
    """The loop that draws until ``rtol`` is met. Its first attempt has 256 to 1,024 terms."""
    of = functools.partial
    for build in (of(awkward.rare, 0.01, noise=0.01), of(awkward.opposed, 0.05), of(awkward.spike, 0.3)):
        yield Case("rtol", build, rtol_of=350)
        yield Case("rtol", build, rtol_of=2000)
    yield Case("rtol", of(awkward.rare, 0.003, noise=0.01), rtol_of=1000)
    yield Case("rtol", of(awkward.sparse_rare, 0.01, rows=4096), method="hybrid", rtol_of=800)
    yield Case("rtol", of(awkward.turning, 30, rows=4096), method="hybrid", rtol_of=256)
    yield Case("rtol", of(awkward.drifting, 0.03), "store", method="hybrid", rtol_of=256)
    yield Case("rtol", of(awkward.flags, 0.01), "covariance", rtol_of=400)
    yield Case("rtol", of(awkward.spike, 0.3), repetitions=3, rtol_of=400)
    yield Case("rtol", of(awkward.opposed, 0.05), probabilities="uniform", rtol_of=2000)
    for method in ("select", "countsketch", "gaussian"):
        yield Case("rtol", of(awkward.spike, 0.3, rows=32), method=method, rtol=0.5)


def _in_one_pass() -> Iterator[Case]:
    """The pilot of "streamed" sees only 512 rows, so these have rare groups that it misses."""
    of, rows = functools.partial, 8192
    for share, rtol in itertools.product((0.0005, 0.002, 0.01), (0.003, 0.03)):
        yield Case("streamed", of(awkward.rare, share, noise=0.05, rows=rows), method="streamed", rtol=rtol)
    for build in (of(awkward.spike, 0.3, rows=rows), of(awkward.turning, 30, rows=rows)):
        yield Case("streamed", build, method="streamed", rtol=0.1)
    for pair in (False, True):
        yield Case("streamed", of(awkward.heavy_tails, 3, pair=pair, rows=rows), method="streamed", rtol=0.1)


def cases() -> list[Case]:
    return [*_sweeps(), *_methods(), *_tolerances(), *_in_one_pass()]


@dataclass(frozen=True, eq=False)
class Finding:
    case: Case
    ratios: Any  # deltas x seeds

    @property
    def runs(self) -> int:
        return int(self.ratios.shape[1])

    @property
    def misses(self) -> Any:
        return np.sum(self.ratios > 1, axis=1)

    @property
    def least_p_value(self) -> float:
        """The chance of this many misses if their rate were delta, at the delta where that chance is least."""
        return float(np.min(stats.binom.sf(self.misses - 1, self.runs, DELTAS)))

    @property
    def danger(self) -> float:
        """How far the worst tenth of the runs went, on the way from the median run to the bound at 1%.

        Misses are too rare to rank cases by, and an error that hardly varies can safely lie near its bound.
        """
        ratios = np.sort(self.ratios[1])
        median = float(np.median(ratios))
        return float(ratios[-max(1, self.runs // 10) :].mean() - median) / (1 - median) if median < 1 else math.inf


def _examined(case: Case, runs: int, first_seed: int) -> Finding:
    found = Finding(case, case.ratios(range(first_seed, first_seed + runs)))
    print(f"  {case}: {found.misses} of {found.runs}, {found.danger:.2f}", file=sys.stderr, flush=True)
    return found


def _worst(screened: list[Finding], kind: str) -> list[Case]:
    """The most dangerous case of each family first, so that one family does not take every place."""
    ranked = sorted((found for found in screened if found.case.kind == kind), key=lambda found: -found.danger)
    families = [found.case.family for found in ranked]
    order = sorted(range(len(ranked)), key=lambda place: families[:place].count(families[place]))
    return [ranked[place].case for place in order[: RERUN[kind]]]


def _rates(findings: list[Finding]) -> list[str]:
    rates = np.hstack([found.ratios > 1 for found in findings]).mean(axis=1)
    return [f"{rate:.2%}" for rate in rates]


def run(settings: Settings) -> str:
    started = time.process_time()
    firsts = itertools.count(0, 10**6)  # no two studies share a seed, so their misses are independent
    # A case with rtol takes a call for each delta, and often several attempts, so it gets fewer seeds.
    few = {"samples": math.ceil(settings.seeds / 8), "rtol": math.ceil(settings.seeds / 16)}
    many = {"samples": 4 * settings.seeds, "rtol": math.ceil(settings.seeds / 2)}
    screened = [_examined(case, few[case.kind], next(firsts)) for case in cases()]
    rerun = [_examined(case, many[kind], next(firsts)) for kind in RERUN for case in _worst(screened, kind)]

    level = LEVEL / (len(DELTAS) * (len(screened) + len(rerun)))
    failed = [str(found.case) for found in screened + rerun if found.least_p_value < level]
    by_family: dict[str, list[Finding]] = {}
    for found in screened:
        by_family.setdefault(found.case.family, []).append(found)
    at = [f"at {100 * delta:g}%" for delta in DELTAS]
    families = [[name, str(len(of)), f"{sum(f.runs for f in of):,}", *_rates(of)] for name, of in by_family.items()]
    worst = [[str(f.case), f"{f.runs:,}", *map(str, f.misses), f"{f.least_p_value:.2f}"] for f in rerun]
    return (
        f"{len(screened)} cases, in {(time.process_time() - started) / 60:.1f} minutes of processor time. Each count "
        f"of misses has a one-sided binomial test at the level {level:.1g}, which makes {LEVEL:.0%} for them all. "
        f"Cases that miss more often than delta: {'; '.join(failed) or 'none'}.\n\n"
        + harness.table(["family", "cases", "runs", *(f"missed {name}" for name in at)], families)
        + "\n\nThe worst cases, with fresh seeds:\n\n"
        + harness.table(["case", "runs", *(f"misses {name}" for name in at), "least p-value"], worst)
    )
