"""How often the bounds are missed on random ranges of a store, also of one whose rows drift."""

from __future__ import annotations

import shutil
from collections import defaultdict
from typing import Any

import numpy as np

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Settings
from sparkmm.maths.norms import frobenius

_SIDE, _PARTS, _PART_ROWS, _STEP, _COMPONENTS = 12, 8, 2**15, 2**10, 5
_DELTAS = 0.1, 0.01


def _part(number: int, drifts: bool) -> Any:
    """Drifting patches have their pixels in another order, another brightness, and another scale in each column."""
    x, rng = workloads.patches(_PART_ROWS, _SIDE, seed=number), np.random.default_rng(number)
    if not drifts:
        return x
    return x[:, rng.permutation(x.shape[1])] * rng.uniform(0.7, 1.4, x.shape[1]) * 1.2**number + 0.1 * number


class _Truth:
    """The exact answers, from running totals of the Gram matrix."""

    def __init__(self, x: Any) -> None:
        self._x, blocks = x, x.reshape(-1, _STEP, x.shape[1])
        self._totals = np.cumsum([np.zeros((x.shape[1],) * 2), *(block.T @ block for block in blocks)], axis=0)
        self._sums = np.cumsum([np.zeros(x.shape[1]), *blocks.sum(axis=1)], axis=0)

    def _before(self, stop: int) -> tuple[Any, Any]:
        rest = self._x[stop - stop % _STEP : stop]
        return self._totals[stop // _STEP] + rest.T @ rest, self._sums[stop // _STEP] + rest.sum(axis=0)

    def of(self, start: int, stop: int) -> dict[str, Any]:
        gram, sums = (late - early for early, late in zip(self._before(start), self._before(stop), strict=True))
        scatter = gram - np.outer(sums, sums) / (stop - start)
        lengths = np.sqrt(np.diag(scatter))
        return {
            "gram": gram,
            "covariance": scatter / (stop - start - 1),
            "correlation": scatter / np.outer(lengths, lengths),
            "pca": np.sqrt(np.linalg.eigvalsh(scatter)[::-1][:_COMPONENTS]),
        }


def _miss(call: str, rows: sparkmm.Matrix, truth: Any, delta: float, seed: int) -> tuple[float, float, int] | None:
    """The error over its bound and over the tolerance, and the samples. None if it did not come from the summaries."""
    if call == "pca":
        axes = sparkmm.pca(rows, _COMPONENTS, delta=delta, rng=seed)
        errors = np.abs(axes.s - truth)
        shares = float(np.max(errors / axes.value_errors)), float(np.max(errors / truth)) / 1e-3
        return (*shares, axes.samples) if "summaries" in axes.reason else None
    found = getattr(sparkmm, call)(rows, delta=delta, rng=seed)
    error = frobenius(found.to_numpy() - truth)
    is_sampled = "summaries" in found.reason
    return (error / found.error_bound, error / frobenius(truth) / 0.01, found.samples) if is_sampled else None


def run(settings: Settings) -> str:
    lines, store, count = [], settings.work / "store", _PARTS * _PART_ROWS
    for drifts in (False, True):
        parts = [_part(number, drifts) for number in range(_PARTS)]
        for number, part in enumerate(parts):
            S = sparkmm.prepare(part, store, append=number > 0)
        truth, rng = _Truth(np.vstack(parts)), np.random.default_rng(0)
        results = defaultdict(list)
        for seed in range(settings.seeds):
            length = int(rng.integers(count // 8, count))
            start = int(rng.integers(count - length))
            rows = S[start : start + length]
            for call, expected in truth.of(start, start + length).items():
                for delta in _DELTAS if call == "covariance" else _DELTAS[1:]:
                    results[call, delta].append(_miss(call, rows, expected, delta, seed))
        shutil.rmtree(store)
        for (call, delta), found in results.items():
            over_bound, over_tolerance, samples = np.array([each for each in found if each]).reshape(-1, 3).T
            counts = len(samples), np.sum(over_bound > 1), np.sum(over_tolerance > 1)
            middles = [f"{np.median(over_bound):.2f}", f"{np.median(samples):,.0f}"] if len(samples) else ["", ""]
            lines.append(["drifting" if drifts else "steady", call, f"{delta:.0%}", *map(str, counts), *middles])
    header = ["store", "call", "δ", "sampled", "bound missed", "accuracy missed", "error / bound", "samples"]
    return f"{settings.seeds} ranges of each store.\n\n" + harness.table(header, lines)
