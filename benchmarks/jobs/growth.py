"""How the time of a first answer from Parquet, and the memory of a task, follow the number of rows."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Result, Settings

_FILES, _RANK = 20, 50


def _values(path: Path, seed: int) -> Any:
    return sparkmm.pca(sparkmm.read(path), _RANK, rng=seed).explained_variance


def run(settings: Settings) -> str:
    x = workloads.embeddings(workloads.GLOVE_WORDS * settings.rows // workloads.HEADLINE_ROWS)
    sizes, truths = {"small": len(x) // 10, "large": len(x)}, {}
    for name, count in sizes.items():
        (settings.work / name).mkdir()
        pieces = np.array_split(x[:count], _FILES * count // len(x))
        for number, rows in enumerate(pieces):
            pq.write_table(
                pa.table({"embedding": workloads.as_lists(rows)}), settings.work / name / f"{number}.parquet"
            )
        mean = x[:count].mean(axis=0, dtype=np.float64)
        gram = sum(rows.T @ rows for rows in (piece.astype(np.float64) for piece in pieces))
        covariance = (gram - count * np.outer(mean, mean)) / (count - 1)
        truths[name] = gram, covariance, np.linalg.eigvalsh(covariance)[::-1][:_RANK]
    del x, pieces
    harness.start_spark()
    jobs: dict[str, Callable[[Path, int], Any]] = {
        "Gram matrix": lambda path, seed: sparkmm.gram(sparkmm.read(path), rng=seed),
        "covariance": lambda path, seed: sparkmm.covariance(sparkmm.read(path), rng=seed),
        "PCA": _values,
    }
    for job in jobs.values():  # a worker keeps the memory that it has once used, so each starts from the same
        job(settings.work / "small", 0)
    lines = []
    # All the small runs come first, so that what the large ones take cannot be counted for them.
    results = {(name, job): Result(f"{job}, {name}") for name in sizes for job in jobs}
    for (name, job_name), result in results.items():
        truth = truths[name][list(jobs).index(job_name)]
        for seed in range(settings.repeats):
            harness.run_once(result, lambda n=name, j=job_name, s=seed: jobs[j](settings.work / n, s), truth)  # type: ignore[misc]
    for job_name in jobs:
        small, large = results["small", job_name], results["large", job_name]
        cells = [cell for result in (small, large) for cell in (f"{result.seconds:.3g}", f"{result.worker_mb:,.0f}")]
        lines.append([job_name, *cells, f"{large.seconds / small.seconds:.1f}x", large.error])
    header = [f"{count:,} rows: {what}" for count in sizes.values() for what in ("median s", "worker MB")]
    return harness.table(["job, on Spark", *header, "growth in time", "true error"], lines)
