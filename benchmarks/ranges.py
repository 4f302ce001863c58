"""The covariance of a random half of a store's rows, against NumPy, and at ten times the rows."""

from __future__ import annotations

import functools
import shutil
from pathlib import Path
from typing import Any

import numpy as np

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Result, Settings, ratio, run_once
from sparkmm.maths.norms import frobenius

_GROWTH = 10
_TUNED_ROWS = 2048


def _tuned(rows: Any) -> Any:
    """It centres a block at a time, and so never copies the matrix."""
    mean, total = rows.mean(axis=0), np.zeros((rows.shape[1],) * 2)
    for low in range(0, len(rows), _TUNED_ROWS):
        block = rows[low : low + _TUNED_ROWS] - mean
        total += block.T @ block
    return total / (len(rows) - 1)


def _half(store: Path, count: int, seed: int) -> tuple[slice, Any]:
    """The clock includes opening the store."""
    start = int(np.random.default_rng(seed).integers(count // 2))
    rows = slice(start, start + count // 2)
    return rows, lambda: sparkmm.covariance(sparkmm.read(store)[rows], rng=seed)


def _of_width(side: int, count: int, settings: Settings) -> str:
    store, x = settings.work / "store", workloads.patches(count, side)
    width = x.shape[1]
    names = "np.cov, in memory", "NumPy by blocks, in memory", f"a store of {count:,} rows", "its PCA, k = 10"
    plain, tuned, small, axes = map(Result, names)
    large, preparing = Result(f"a store of {_GROWTH * count:,} rows"), Result(f"preparing or appending {count:,} rows")
    run_once(preparing, functools.partial(sparkmm.prepare, x, store))
    for seed in range(5 * settings.repeats):
        rows, query = _half(store, count, seed)
        truth = None
        if seed < settings.repeats:
            truth = run_once(plain, functools.partial(np.cov, x[rows], rowvar=False))
            run_once(tuned, functools.partial(_tuned, x[rows]), truth)
            found = run_once(axes, lambda: sparkmm.pca(sparkmm.read(store)[rows], 10, rng=seed))  # noqa: B023
            true_values = np.sqrt(np.linalg.eigvalsh(truth)[:-11:-1] * (count // 2 - 1))
            axes.errors.append(float(np.max(np.abs(found.s / true_values - 1))))
            axes.method, axes.samples = found.method, found.samples
        run_once(small, query, truth)

    for part in range(1, _GROWTH):
        del x
        x = workloads.patches(count, side, seed=part)
        run_once(preparing, functools.partial(sparkmm.prepare, x, store, append=True))
    del x
    for seed in range(5 * settings.repeats):
        rows, query = _half(store, _GROWTH * count, seed)
        answer = run_once(large, query)
    every_row = sparkmm.read(store)[rows]
    every_row._view.source.summarised = None  # so that the truth comes from the rows themselves
    truth = sparkmm.covariance(every_row, method="exact").to_numpy()
    large.errors.append(frobenius(answer - truth) / frobenius(truth))
    shutil.rmtree(store)

    def line(result: Result) -> list[str]:
        terms = f"{result.samples:,}" if result.method == "hybrid" else ""
        return [result.name, f"{result.seconds:.3g}", result.spread, result.method, terms, result.error]

    lines = [line(result) for result in (plain, tuned, small, large, axes, preparing)]
    return (
        f"{width:,} columns:\n\n"
        + harness.table(["work", "median s", "range (runs)", "method", "samples", "true error"], lines)
        + f"\n\nThe store is {ratio(plain.seconds / small.seconds)} as fast as np.cov, and "
        f"{ratio(tuned.seconds / small.seconds)} as fast as NumPy by blocks. At {_GROWTH} times the rows it takes "
        f"{large.seconds / small.seconds:.2f} times as long."
    )


def run(settings: Settings) -> str:
    return "\n\n".join([_of_width(26, settings.rows, settings), _of_width(4, 4 * settings.rows, settings)])
