"""A search for matrices on which an SVD misses its accuracy or its bounds more often than delta.

It screens many awkward matrices with one seed for each delta, and then runs each route's worst one with many
fresh seeds. It runs no Spark job.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse, stats

import sparkmm
from benchmarks import harness
from benchmarks.accuracy import on_driver
from benchmarks.harness import Settings
from sparkmm.algorithms.svd import auto

DELTAS = (0.1, 0.01, 0.001)
LEVEL = 0.01  # the chance that the whole search accuses a sound method
ITERATING = ("auto, iterating", "auto, piloted", "randomized")
ROUTES = (*ITERATING, "exact", "rounded", "linear", "constant")
CASES_PER_FAMILY = 12
_DENSE_SHAPE = (3200, 100)  # the least that leaves room for a pilot

Random = np.random.Generator


def one_hot(counts: Any) -> Any:
    """Sorted rows, ``counts[j]`` of which have a single 1 in column j."""
    columns = np.repeat(np.arange(len(counts)), counts)
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))


def _step(random: Random, k: int) -> Any:
    """About k categories are more frequent than the rest, by about as much as a 1% tolerance can hide."""
    width, frequent = k * random.integers(15, 60) + 40, max(1, round(k * random.choice([0.5, 1, 1, 2])))
    return one_hot(np.where(np.arange(width) < frequent, random.integers(6, 16), 5))


def _uneven_steps(random: Random, k: int) -> Any:
    width = k * random.integers(15, 60) + 40
    return one_hot(random.poisson(np.where(np.arange(width) < k, random.uniform(12, 30), 8)) + 1)


def _spikes(random: Random, k: int) -> Any:
    """A few values just above a background, which is anything from flat to evenly spread."""
    squares = random.uniform(1 - random.choice([0.01, 0.1, 1]), 1, random.integers(200, 1500))
    squares[: random.integers(1, k + 1)] = 1 + random.choice([0.03, 0.3, 1.5])
    return sparse.diags_array(np.sqrt(squares)).tocsr()


def _power_law(random: Random, k: int) -> Any:
    """Heavy-tailed entries, in columns of very uneven frequency."""
    weights = np.arange(1, 401) ** -random.uniform(0.3, 1.2)
    places = random.integers(1500, size=8000), random.choice(400, 8000, p=weights / weights.sum())
    return sparse.csr_array((1 + random.pareto(3, 8000), places), shape=(1500, 400))


def _giant_column(random: Random, k: int) -> Any:
    """Categories, beside a column on the scale of a timestamp."""
    giant = 10.0 ** random.integers(3, 10) * random.random((1500, 1))
    categories = sparse.csr_array((np.ones(1500), (np.arange(1500), random.zipf(1.3, 1500) % 250)), shape=(1500, 250))
    return sparse.hstack([sparse.csr_array(giant), categories], format="csr")


def _noise(random: Random, k: int) -> Any:
    return random.normal(size=_DENSE_SHAPE) + random.choice([0, 0, 1, 1000])


def _falling(random: Random) -> Any:
    return random.normal(size=_DENSE_SHAPE) * np.arange(1, _DENSE_SHAPE[1] + 1) ** -random.uniform(0.5, 1.2)


def _rare_groups(random: Random, k: int) -> Any:
    """A few rows, which an even sample misses, hold directions about as strong as the k-th of the others."""
    x, groups, rows = _falling(random), int(random.integers(1, k + 1)), int(random.integers(1, 4))
    strength = np.linalg.norm(x[:, k - 1]) * random.uniform(0.9, 2)
    x[:, -groups:] = x[: groups * rows] = 0
    x[: groups * rows, -groups:] = np.tile(np.eye(groups), (rows, 1)) * strength / math.sqrt(rows)
    return x


def _heavy_tails(random: Random, k: int) -> Any:
    return _falling(random) * random.standard_t(random.uniform(1.5, 3), _DENSE_SHAPE)


def _sorted_rows(random: Random, k: int) -> Any:
    """The strong columns change along the rows, and the last rows are the longest."""
    parts = np.array_split(_falling(random), random.integers(2, 9))
    return np.vstack([np.roll(part, 7 * i, axis=1) * 1.3**i for i, part in enumerate(parts)])


FAMILIES: dict[str, Callable[[Random, int], Any]] = {
    "one-hot, a step": _step,
    "one-hot, uneven": _uneven_steps,
    "spikes": _spikes,
    "sparse power law": _power_law,
    "a giant column": _giant_column,
    "noise": _noise,
    "rare groups": _rare_groups,
    "heavy tails": _heavy_tails,
    "sorted rows": _sorted_rows,
}


@contextlib.contextmanager
def _taking(route: str) -> Iterator[None]:
    """Make "auto" choose as it does for a large matrix. For these small ones it would choose "exact"."""
    with contextlib.ExitStack() as stack:
        if route.startswith("auto"):
            pilot = _DENSE_SHAPE[0] // 8 if route == "auto, piloted" else 0
            stack.enter_context(mock.patch.object(auto, "_gram_is_quicker", return_value=False))
            stack.enter_context(mock.patch.object(auto, "_pilot_size", return_value=pilot))
        yield


@dataclass(frozen=True)
class Trial:
    """One run. Its true error is given as a share of what was asked for, and of the bound that it comes nearest."""

    of_request: float
    of_bound: float
    passes: int

    @property
    def badness(self) -> float:
        """Over 1 for a miss. A bound that holds is not held against a run, however tight it is."""
        return max(self.of_request, self.of_bound if self.of_bound > 1 else 0.0)


def misses(trials: Iterable[Trial]) -> int:
    return sum(trial.badness > 1 for trial in trials)


class Case:
    """A matrix, a request, and the truth from LAPACK. With ``centred`` the call is `pca`."""

    def __init__(self, name: str, x: Any, k: int, centred: bool = False, **accuracy: float) -> None:
        self.name, self.x, self.k, self.centred, self.accuracy = name, x, k, centred, accuracy
        self.matrix = on_driver(x)
        rows = x.toarray() if sparse.issparse(x) else x
        self._triangle = np.linalg.qr(rows - centred * rows.mean(axis=0), mode="r")
        squares = np.linalg.svd(self._triangle, compute_uv=False) ** 2
        self._values = np.sqrt(squares[:k])
        self._total, self._best = float(squares.sum()), float(squares[k:].sum())

    def __str__(self) -> str:
        return f"{self.name}; {'PCA, ' * self.centred}k = {self.k}"

    def suits(self, route: str) -> bool:
        return route != "auto, piloted" or not sparse.issparse(self.x)

    def trial(self, route: str, delta: float, seed: int) -> Trial:
        method = route.split(",")[0]
        # The two sampling methods take only eps. These values give samples of some tens of thousands.
        sampled = {"linear": 0.05, "constant": 0.15}
        asked: dict[str, Any] = {"eps": sampled[method] * math.sqrt(self.k)} if method in sampled else self.accuracy
        with _taking(route):
            decompose = sparkmm.pca if self.centred else sparkmm.svd
            found = decompose(self.matrix, self.k, method=method, delta=delta, rng=seed, **asked)
        axes = found.Vt.to_numpy()
        squared_residual = float(np.sum((self._triangle - self._triangle @ axes.T @ axes) ** 2))
        rounding = 1e-14 * math.sqrt(self._total * self._best)
        excess = max(0.0, squared_residual - self._best - rounding)
        truth = self._values[: len(found.s)]
        errors = np.maximum(np.abs(found.s - truth) - 1e-13 * truth[0], 0)
        of_bound = max(excess / (found.excess_bound**2 + rounding), float(np.max(errors / found.value_errors)))
        if "tol" in asked:
            return Trial(float(np.max(errors / truth)) / asked["tol"], of_bound, found.passes)
        allowed = asked["eps"] * self._total if "eps" in asked else self._best * ((1 + asked["rtol"]) ** 2 - 1)
        return Trial(excess / allowed, of_bound, found.passes)

    def trials(self, route: str, delta: float, seeds: Iterable[int]) -> list[Trial]:
        return [self.trial(route, delta, seed) for seed in seeds]


def drawn_case(family: str, number: int) -> Case:
    """The same case for the same arguments. Every third one is a PCA, and every second one asks for a ``tol``."""
    random = np.random.default_rng([list(FAMILIES).index(family), number])
    k = int(random.choice([1, 2, 5, 10, 20]))
    accuracy = [{"rtol": 0.01}, {"rtol": 0.01}, {"rtol": 0.05}, {"rtol": 1e-3}, {"rtol": 1e-5}, {"eps": 2e-3}]
    x, asked = FAMILIES[family](random, k), accuracy[random.integers(len(accuracy))]
    asked = {"tol": 0.01 if number % 4 == 3 else 1e-3} if number % 2 else asked
    return Case(f"{family} ({number})", x, k, number % 3 == 2, **asked)


def _screen() -> tuple[dict[tuple[str, float], list[Trial]], dict[str, Case]]:
    """A trial of every case by route and delta, and each route's worst case."""
    screened: dict[tuple[str, float], list[Trial]] = {(route, delta): [] for route in ROUTES for delta in DELTAS}
    worst: dict[str, tuple[float, Case]] = {}
    seeds = itertools.count()
    for family in FAMILIES:
        print(f"  {family}", file=sys.stderr, flush=True)
        for number in range(CASES_PER_FAMILY):
            case = drawn_case(family, number)
            for route, delta in itertools.product(filter(case.suits, ROUTES), DELTAS):
                screened[route, delta].append(trial := case.trial(route, delta, next(seeds)))
                if route not in worst or trial.badness > worst[route][0]:
                    worst[route] = trial.badness, case
    return screened, {route: case for route, (_, case) in worst.items()}


def run(settings: Settings) -> str:
    screened, worst = _screen()
    level, lines, failed = LEVEL / (2 * len(screened)), [], []
    for number, ((route, delta), of_all) in enumerate(screened.items()):
        print(f"  {route} at {delta:g}: {worst[route]}", file=sys.stderr, flush=True)
        # The routes that stop on a random bound get the most seeds.
        first, seeds = 10**6 + number * settings.seeds, settings.seeds * (6 if route in ITERATING else 1) // 10
        stages = [of_all, worst[route].trials(route, delta, range(first, first + seeds))]
        if any(misses(trials) > stats.binom.isf(level, len(trials), delta) for trials in stages):
            failed.append(f"{route} at {delta:g}")
        counts = [f"{misses(trials)} of {len(trials)}" for trials in stages]
        both = stages[0] + stages[1]
        nearest = [f"{max(t.of_request for t in both):.2f}", f"{max(t.of_bound for t in both):.2f}"]
        lines.append([route, f"{delta:g}", counts[0], str(worst[route]), counts[1], *nearest])
    header = ["route", "delta", "misses, all cases", "worst case", "its misses", "error / allowed", "error / bound"]
    verdict = f"Too many misses: {'; '.join(failed)}." if failed else "No route misses too often."
    return (
        f"{len(FAMILIES) * CASES_PER_FAMILY} matrices. A run misses if it passes the accuracy asked for or "
        "one of its bounds. The last two columns are the most in any run.\n\n"
        f"{harness.table(header, lines)}\n\n{verdict} Each count has a binomial test, at {LEVEL:.0%} for all together."
    )
