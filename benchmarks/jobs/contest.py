"""Several ways to do one job, run in turns so that a noisy machine slows them alike, with every answer checked."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

from threadpoolctl import threadpool_limits

from benchmarks import harness
from benchmarks.harness import Result, Settings
from sparkmm import machine


@dataclass(frozen=True)
class Entrant:
    """``work(seed)`` is timed. It gives the answer, a function that fetches the answer, or None if it is a floor."""

    name: str
    work: Callable[[int], Any]
    against: str | None = None  # the entrant whose time its own is divided by


def run(entrants: list[Entrant], error_of: Callable[[Any], float], settings: Settings) -> str:
    """A table of the times. ``error_of`` compares an answer with the truth. An answer that is 1% off ends the run."""
    entrants = [entrant for entrant in entrants if settings.with_mllib or not entrant.name.startswith("MLlib")]
    results = {entrant.name: Result(entrant.name) for entrant in entrants}
    for seed in range(settings.repeats):
        for entrant in entrants:
            result = results[entrant.name]
            if result.times and result.times[0] > harness.SLOW_SECONDS:
                continue
            started = time.perf_counter()
            answer = entrant.work(seed)
            result.times.append(time.perf_counter() - started)
            if answer is not None:
                result.errors.append(error_of(answer() if callable(answer) else answer))
            print(f"  {entrant.name}: {result.times[-1]:.3g} s {result.errors[-1:]}", file=sys.stderr, flush=True)
            if max(result.errors, default=0) > 0.01:
                raise SystemExit(f"{entrant.name} is off by {result.errors[-1]:.2%}.")
            del answer

    def line(entrant: Entrant) -> list[str]:
        result, peer = results[entrant.name], results.get(entrant.against or "")
        share = "" if peer is None else f"{result.seconds / peer.seconds:.2f} of {peer.name}"
        error = f"{max(result.errors):.0e}" if result.errors else ""
        return [entrant.name, f"{result.seconds:.3g}", result.spread, share, error]

    return harness.table(["work", "median s", "range (runs)", "time", "true error"], list(map(line, entrants)))


def process(folder: Path, *arguments: str) -> None:
    """Run Python as a user would, with every core for BLAS and with its compiled modules kept."""
    unwanted = "OPENBLAS_NUM_THREADS", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def locally() -> contextlib.AbstractContextManager[Any]:
    """sparkmm's local engine, although Spark is running for the other entrants."""
    return mock.patch.dict(os.environ, SPARKMM_ENGINE="local")


@contextlib.contextmanager
def with_dask() -> Iterator[None]:
    """A thread for each core, and one thread for BLAS in each, as Dask's guide advises."""
    import dask

    with dask.config.set(scheduler="threads", num_workers=machine.cores()), threadpool_limits(1, "blas"):
        yield
