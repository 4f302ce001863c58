"""How a store's query time follows its number of rows."""

from __future__ import annotations

import shutil

import numpy as np

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Result, Settings


def run(settings: Settings) -> str:
    harness.start_spark()
    lines = []
    for side, rows in [(26, settings.rows // 10), (4, settings.rows * 4)]:
        stores, truths = [settings.work / "small", settings.work / "large"], []
        for store, count in zip(stores, (rows, 10 * rows), strict=True):
            x = workloads.patches(count, side)
            truths.append(x.T @ x)
            np.save(settings.work / "rows.npy", x)
            del x
            sparkmm.prepare(sparkmm.read(settings.work / "rows.npy"), store)
        small, large = results = Result("small"), Result("large")
        for seed in range(5 * settings.repeats):
            for result, store, truth in zip(results, stores, truths, strict=True):
                harness.run_once(result, lambda s=store, seed=seed: sparkmm.gram(sparkmm.read(s), rng=seed), truth)  # type: ignore[misc]
        for store in stores:
            shutil.rmtree(store)
        times = [f"{result.seconds:.3g}" for result in results]
        growth = f"{large.seconds / small.seconds:.2f}x"
        lines.append([f"{3 * side**2:,}", f"{rows:,}", times[0], f"{10 * rows:,}", times[1], growth, large.error])
    return harness.table(["columns", "rows", "median s", "rows", "median s", "growth", "true error"], lines)
