"""Time a piece of work, watch its memory, and check its answer."""

from __future__ import annotations

import contextlib
import os
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

import sparkmm
from sparkmm.maths.norms import frobenius

SLOW_SECONDS = 30  # work this slow is run once


@dataclass(frozen=True)
class Settings:
    rows: int
    repeats: int
    work: Path
    seeds: int
    plot: str | None
    with_mllib: bool


def _share(error: float) -> str:
    return f"{error:.2%}" if error >= 1e-4 else f"{error:.0e}"


@dataclass
class Result:
    name: str
    times: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # true, relative, in the Frobenius norm
    worker_mb: float = 0.0  # the peak of the largest Python worker
    driver_mb: float = 0.0
    jvm_mb: float = 0.0
    method: str = ""
    samples: int = 0

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def spread(self) -> str:
        return f"{min(self.times):.3g} to {max(self.times):.3g} ({len(self.times)})"

    @property
    def error(self) -> str:
        """The worst of the runs."""
        return "" if not self.errors else "exact" if max(self.errors) < 1e-12 else _share(max(self.errors))


@contextlib.contextmanager
def _watching(result: Result) -> Iterator[None]:
    """Sample private resident memory. Pages of mapped files belong to the system's cache, and are left out."""
    me, done = psutil.Process(), threading.Event()

    def look() -> None:
        for process in [me, *me.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                memory = process.memory_info()
                kind = "driver_mb" if process == me else "jvm_mb" if process.name() == "java" else "worker_mb"
                setattr(result, kind, max(getattr(result, kind), (memory.rss - getattr(memory, "shared", 0)) / 1e6))

    def watch() -> None:
        while not done.wait(0.25):
            look()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        look()


def run_once(result: Result, work: Callable[[], Any], truth: Any = None) -> Any:
    """The clock runs until the whole answer is on the driver."""
    with _watching(result):
        started = time.perf_counter()
        answer = work()
        if isinstance(answer, sparkmm.Product):
            result.method, result.samples = answer.method, answer.samples
            answer = answer.to_scipy() if answer.is_sparse else answer.to_numpy()
        result.times.append(time.perf_counter() - started)
    if truth is not None:
        answer = answer() if callable(answer) else answer  # moving a JVM matrix to Python is not timed
        result.errors.append(frobenius(answer - truth) / frobenius(truth))
    print(f"  {result.name}: {result.times[-1]:.3g} s {result.error}", file=sys.stderr, flush=True)
    return answer


def measure(name: str, repeats: int, work: Callable[[int], Any], truth: Any = None) -> Result:
    """Run ``work(seed)`` for several seeds."""
    result = Result(name)
    for seed in range(repeats):
        run_once(result, lambda seed=seed: work(100 + seed), truth)  # type: ignore[misc]
        if result.times[0] > SLOW_SECONDS:
            break
    return result


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])


def ratio(value: float) -> str:
    return f"{value:.2g}x" if value < 1 else f"{value:.1f}x" if value < 100 else f"{value:,.0f}x"


def start_spark() -> Any:
    """One session serves sparkmm and MLlib, with one BLAS thread per task as Spark's guide advises."""
    # OpenBLAS's own threads would fight Spark's tasks. NumPy has loaded its copy already, and keeps every core.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    heap = int(psutil.virtual_memory().total * 0.6) >> 20
    return sparkmm.session(**{"spark.driver.memory": f"{heap}m", "spark.memory.fraction": 0.75})
