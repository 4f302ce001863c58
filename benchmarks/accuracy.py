"""Whether the error bars can be trusted, over many seeds on real matrices. It runs no Spark job."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
from scipy import stats

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Settings
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import View
from sparkmm.maths.norms import frobenius

DELTA = 0.01


def on_driver(x: Any) -> sparkmm.Matrix:
    """The matrix, kept off Spark whatever its size. The tests show that Spark gives the same results."""
    source = sparkmm.matrix(x)._view.source
    assert isinstance(source, MemorySource)
    return sparkmm.Matrix(Labelled(View(MemorySource(source.block, source.count, resident=True))))


class Study:
    """One matrix's Gram matrix, estimated with seeds 0, 1, 2 and so on. Errors and bounds are relative."""

    def __init__(self, X: sparkmm.Matrix, truth: Any, seeds: int, **options: Any) -> None:
        found = []
        for seed in range(seeds):
            P = sparkmm.gram(X, delta=DELTA, rng=seed, **options)
            error = frobenius((P.to_scipy() if P.is_sparse else P.to_numpy()) - truth)
            found.append((error, P.error_bound))
        self.errors, self.bounds = np.array(found).T / frobenius(truth)
        self.rms = float(np.sqrt(np.mean(self.errors**2)))
        self.sampled = int(np.count_nonzero(self.bounds))

    def misses(self, limit: Any) -> int:
        return int(np.sum(self.errors > limit + 1e-12))

    @property
    def slack(self) -> float:
        """The median bound over the root-mean-square error."""
        return float(np.median(self.bounds)) / self.rms


def run(settings: Settings) -> str:
    fixed, to_tolerance = [], []
    for name, x in (workloads.real_matrices() | {"Rare directions": workloads.rare_directions()}).items():
        print(f"  {name}", file=sys.stderr, flush=True)
        X, truth = on_driver(x), x.T.astype(float) @ x.astype(float)
        seeds = math.ceil(settings.seeds / (5 if name == "wiki-Vote" else 1))  # its estimates are slow to compare
        both = [Study(X, truth, seeds, method=method, samples=1000) for method in ("dkm", "hybrid")]
        fixed.append(
            [
                name,
                str(seeds),
                *(f"{study.rms:.2g}" if study.sampled else "exact" for study in both),
                *(str(study.misses(study.bounds)) for study in both),
                *(f"{study.slack:.2f}" if study.sampled and study.rms > 1e-12 else "" for study in both),
            ]
        )
        seeds = math.ceil(seeds / 4)  # a tolerance takes several attempts, and larger samples
        line = [name, str(seeds)]
        for method, rtol in [("hybrid", 0.01), ("hybrid", 0.05), ("dkm", 0.1)]:
            study = Study(X, truth, seeds, method=method, rtol=rtol)
            line.append(f"{study.misses(rtol)}, {study.misses(study.bounds)}" if study.sampled else "exact")
        to_tolerance.append(line)
    header = [f"{method} {what}" for what in ("error", "misses", "bound / error") for method in ("dkm", "hybrid")]
    return (
        f"delta={DELTA}. Of {settings.seeds} runs, {settings.seeds * DELTA:g} may miss on average, and more "
        f"than {stats.binom.isf(0.01, settings.seeds, DELTA):.0f} would show a higher rate at the 1% level.\n\n"
        "With 1,000 terms: the RMS relative error, misses of `error_bound`, and its median over that error.\n\n"
        + harness.table(["matrix", "runs", *header], fixed)
        + "\n\nWith `rtol`: misses of `rtol`, then of `error_bound`.\n\n"
        + harness.table(["matrix", "runs", "hybrid, 1%", "hybrid, 5%", "dkm, 10%"], to_tolerance)
    )
