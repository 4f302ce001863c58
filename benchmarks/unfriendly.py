"""Workloads on which sampling gains little or nothing. There ``auto`` should cost little more than ``exact``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Result, Settings
from sparkmm import text


def _ratings(rows: int) -> Any:
    users, items, values = workloads.power_law(64 * rows, 2 * rows, 20_000)
    return sparse.csr_array((values, (users, items)))


def _workloads(rows: int) -> dict[str, Callable[[], list[Any]]]:
    return {
        "Fourier features of GloVe": lambda: [workloads.fourier_features(rows)],
        "AᵀB, patches and their neighbours": lambda: [workloads.patches(rows), workloads.patches(rows, shift=26)],
        "AᵀB, unrelated patches": lambda: [workloads.patches(rows), workloads.patches(rows, seed=1)],
        "Narrow patches": lambda: [workloads.patches(32 * rows, side=4)],
        "Power-law sparse": lambda: [_ratings(rows)],
        "Gaussian noise": lambda: [np.random.default_rng(0).normal(size=(rows, 2048))],
    }


def _compare(arrays: list[Any], settings: Settings) -> tuple[Result, Result]:
    """Every call is a first call, on a newly cached matrix."""
    truth = arrays[0].T @ arrays[-1]
    exact, auto = Result("exact"), Result("auto")
    # An array in the driver's memory would let the driver fetch its rows for nothing.
    paths = [settings.work / f"{i}.parquet" for i in range(len(arrays))]
    for path, array in zip(paths, arrays, strict=True):
        if not sparse.issparse(array):
            sparkmm.matrix(array).write(path, overwrite=True)
    for seed in range(settings.repeats):
        inputs = zip(paths, arrays, strict=True)
        cached = [(sparkmm.matrix(x) if sparse.issparse(x) else sparkmm.read(path)).cache() for path, x in inputs]
        for result in (exact, auto) if seed % 2 else (auto, exact):  # exact keeps nothing that auto could use
            options: dict[str, Any] = {"method": result.name, "rng": seed}
            harness.run_once(result, lambda M=cached, o=options: sparkmm.multiply(M[0].T, M[-1], **o), truth)  # type: ignore[misc]
        for matrix in cached:
            matrix.unpersist()
    return exact, auto


def run(settings: Settings) -> str:
    harness.start_spark()
    lines = []
    for name, make in _workloads(settings.rows // 4).items():
        arrays = make()
        exact, auto = _compare(arrays, settings)
        chose = auto.method if auto.method in ("exact", "rounded") else f"{auto.method}, {auto.samples:,} terms"
        times = [f"{result.seconds:.3g}" for result in (exact, auto)]
        lines.append(
            [name, text.shape(arrays[0].shape), *times, f"{auto.seconds / exact.seconds:.2f}", chose, auto.error]
        )
    return harness.table(["workload", "shape", "exact s", "auto s", "auto / exact", "auto chose", "true error"], lines)
