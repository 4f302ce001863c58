"""Whole commands on the local engine, in processes that cannot find Java: their time, and their peak memory."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas

from benchmarks import harness, workloads
from benchmarks.harness import Settings
from sparkmm import text
from sparkmm.maths.norms import frobenius

RANK = 20
_SMALL_SHAPE = 10_000, 50  # 4 MB
# A child inherits its parent's record of peak memory, so a small process in between starts the command and reports.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _run(line: str, folder: Path) -> tuple[float, float]:
    """The seconds that a command takes, and the most megabytes that it has in memory."""
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    command = [sys.executable, "-S", "-c", _MEASURE, sys.executable, "-m", "sparkmm", *line.split()]
    started = time.perf_counter()
    peak = subprocess.check_output(command, cwd=folder, env=environment | {"JAVA_HOME": str(folder)})
    return time.perf_counter() - started, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def _errors(x: np.ndarray, folder: Path) -> list[float]:
    """Of the four large results: the products' relative errors, the residual's excess, and the share of wrong ranks."""
    gram, means = x.T @ x, x.mean(axis=0)
    covariance = (gram - len(x) * np.outer(means, means)) / (len(x) - 1)
    found = [
        frobenius(np.load(folder / name) - truth) / frobenius(truth)
        for name, truth in [("g.npy", gram), ("c.npy", covariance)]
    ]
    vectors = pandas.read_parquet(folder / "factors/Vt.parquet").sort_values("index")["values"]
    Vt = np.stack(vectors)
    found.append(np.sqrt((np.trace(gram) - np.vdot(Vt, Vt @ gram)) / np.linalg.eigvalsh(gram)[:-RANK].sum()) - 1)
    best = pandas.read_csv(folder / "top.csv").sort_values(["row", "value"])["value"].to_numpy().reshape(-1, 10)
    return [*found, float(np.mean(~np.isclose(best, np.sort(gram, axis=1)[:, -10:], rtol=1e-9)))]


def run(settings: Settings) -> str:
    folder, x = settings.work, workloads.patches(settings.rows // 2)
    workloads.write_vectors(x, folder / "large")
    np.save(folder / "small.npy", np.random.default_rng(0).random(_SMALL_SHAPE))
    small = ["--help", "gram small.npy"]
    large = [
        "gram large -o g.npy",
        "covariance large -o c.npy",
        f"svd large -k {RANK} -o factors",
        "gram large --top-k 10 -o top.csv",
    ]
    runs: dict[str, list[tuple[float, float]]] = {line: [] for line in small + large}
    for line in small * (5 * settings.repeats):
        runs[line].append(_run(line, folder))
    for line in large * settings.repeats:
        runs[line].append(_run(f"{line} --overwrite", folder))
    errors = ["", "", *(f"{error:.2%}" for error in _errors(x, folder))]
    seconds = {line: statistics.median(took for took, _ in found) for line, found in runs.items()}
    lines = [
        [f"`sparkmm {line}`", f"{seconds[line]:.3g}", f"{max(peak for _, peak in found):,.0f}", error]
        for (line, found), error in zip(runs.items(), errors, strict=True)
    ]
    size = sum(file.stat().st_size for file in (folder / "large").iterdir())
    return (
        f"small.npy is {text.shape(_SMALL_SHAPE)}. large is {text.shape(x.shape)}: {text.size(x.nbytes)} of values, in "
        f"{text.size(size)} of Parquet.\n\n"
        + harness.table(["command", "median s", "peak MB", "true error"], lines)
        + f"\n\nThe small Gram matrix takes {seconds[small[1]] / seconds[small[0]]:.2f} times as long as --help."
    )
