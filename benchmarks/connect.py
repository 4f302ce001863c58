"""The headline's Gram matrix from one DataFrame, on classic Spark and on Spark Connect."""

from __future__ import annotations

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Result, Settings
from sparkmm import machine

_METHODS: dict[str, dict[str, Any]] = {"exact": {"method": "exact"}, "1%": {"rtol": 0.01}}


def _timed(work: Path, repeats: int, on_connect: bool) -> dict[tuple[str, str], Result]:
    """In a process of its own, since one process cannot have both kinds of session. Both get the same Spark."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    where = {"spark.remote" if on_connect else "spark.master": f"local[{machine.cores()}]"}
    heap = f"{int(psutil.virtual_memory().total * 0.6) >> 20}m"
    spark = sparkmm.session(**where, **{"spark.driver.memory": heap, "spark.driver.maxResultSize": "4g"})
    truth = np.load(work / "truth.npy")

    def frames(path: Path) -> dict[str, Any]:
        scanned = spark.read.parquet(str(path))
        return {"only a scan": scanned, "a computed column": scanned.selectExpr("features.values")}

    for frame in frames(work / "vectors/part-00000.parquet").values():  # the workers start, and the JVM warms up
        sparkmm.gram(frame, method="exact")
    found = {}
    for kind, frame in frames(work / "vectors").items():
        for method, options in _METHODS.items():
            name = f"{'Connect' if on_connect else 'classic'}, {kind}, {method}"
            job = lambda seed, frame=frame, options=options: sparkmm.gram(frame, rng=seed, **options)  # noqa: E731
            found[kind, method] = harness.measure(name, repeats, job, truth)
    spark.stop()
    return found


def run(settings: Settings) -> str:
    x = workloads.patches(settings.rows)
    np.save(settings.work / "truth.npy", x.T @ x)
    workloads.write_vectors(x, settings.work / "vectors")
    del x
    results = []
    for on_connect in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(_timed, settings.work, settings.repeats, on_connect).result())
    lines = []
    for key, classic in results[0].items():
        connect = results[1][key]
        cells = [cell for result in (classic, connect) for cell in (f"{result.seconds:.3g}", result.method)]
        lines.append([*key, *cells, f"{connect.seconds / classic.seconds:.2f}", connect.error])
    header = ["DataFrame", "accuracy", "classic, s", "method", "Connect, s", "method", "ratio", "true error on Connect"]
    return harness.table(header, lines)
