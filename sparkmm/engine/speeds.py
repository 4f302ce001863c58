"""How fast a machine's cores are. That is measured once and saved, so that a plan, and with it a seed, repeats."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import json
import math
import os
import platform
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparkmm.errors import UsageError
from sparkmm.maths import blas

_TRIALS = 8
_TERMS, _SIDE = 250, 600
_REFERENCE_SCAN_SECONDS = 4e-9  # for each value of a running sum


@dataclass(frozen=True)
class Speeds:
    """Of one core."""

    gflops: float  # of BLAS in float64
    float32_gflops: float
    slowness: float  # how many times as long as on the reference machine it takes to decode, copy and scan


REFERENCE = Speeds(32.0, 64.0, 1.0)  # the machine in docs/benchmarks.md


def _seconds(work: Callable[[], object]) -> float:
    """The processor time of this thread, which a busy machine changes far less than the time on the clock."""
    started = time.thread_time(), time.perf_counter()
    work()
    return time.thread_time() - started[0] or time.perf_counter() - started[1]


def _coarse(value: float) -> float:
    """The nearest power of √2, so that measuring a machine again usually gives the same number."""
    return 2 ** (round(2 * math.log2(value)) / 2)


def _one_thread() -> contextlib.AbstractContextManager[object]:
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # an executor need not have it, and there Spark has limited the threads already
        return contextlib.nullcontext()
    return threadpool_limits(1, "blas")


def measure() -> Speeds:
    """This takes about a tenth of a second. The kinds of work take turns, so that a disturbance meets them all."""

    def multiplying(dtype: type[np.floating]) -> Callable[[], None]:
        rows, total = np.ones((_TERMS, _SIDE), dtype), np.zeros((_SIDE, _SIDE), dtype)
        return lambda: blas.add_product(total, rows, rows)

    values, sums = np.ones(2**19), np.empty(2**19)
    works = [multiplying(np.float64), multiplying(np.float32), lambda: np.cumsum(values, out=sums)]
    with _one_thread():
        double, single, scan = np.min([list(map(_seconds, works)) for _ in range(_TRIALS)], axis=0).tolist()
    gflops = _coarse(2e-9 * _TERMS * _SIDE**2 / double)
    gain = min(2.0, _coarse(double / single))  # a short trial can show more, which long products do not keep up
    found = gflops, gflops * gain, _coarse(scan / len(values) / _REFERENCE_SCAN_SECONDS)
    return Speeds(*(round(number, 3) for number in found))


@functools.cache
def identity() -> str:
    """What decides the speeds: the processor, and the library that brings BLAS."""
    import scipy

    model = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as facts:
        model += " ".join(re.findall(r"^(?:model name|model|cpu family|CPU part)\s*:(.*)$", facts.read(2048), re.M))
    return hashlib.sha256(f"{model} {scipy.__version__}".encode()).hexdigest()[:16]


def given() -> Speeds | None:
    setting = os.environ.get("SPARKMM_SPEEDS")
    if not setting:
        return None
    with contextlib.suppress(ValueError, TypeError):
        return _checked(*map(float, setting.split(",")))
    raise UsageError(f"SPARKMM_SPEEDS must be three positive numbers, such as 32,64,1, not {setting!r}.")


def _checked(*numbers: float) -> Speeds:
    if not all(0 < number < math.inf for number in numbers):
        raise ValueError(numbers)
    return Speeds(*numbers)


def _load(path: Path) -> Speeds:
    saved = json.loads(path.read_text())
    return _checked(*(saved[field.name] for field in dataclasses.fields(Speeds)))


def saved_for(machine: str, measure_it: Callable[[], Speeds]) -> Speeds:
    """The speeds on record for a machine's `identity`. If there are none, they are measured and recorded.

    Where nothing can be recorded, the next run would measure other numbers, so the reference machine's are used.
    """
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sparkmm")
        path = folder / f"speeds-{machine}.json"
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            return _load(path)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            draft = Path(drafts, path.name)
            draft.write_text(json.dumps(dataclasses.asdict(measure_it())))
            with contextlib.suppress(FileNotFoundError, ValueError, TypeError, KeyError):
                return _load(path)  # another process was quicker
            draft.replace(path)
        return _load(path)
    except (OSError, RuntimeError):  # the second is Python's for a user who has no home folder
        return REFERENCE


@functools.cache
def _saved_for_this_machine() -> Speeds:
    return saved_for(identity(), measure)


def of_this_machine() -> Speeds:
    return given() or _saved_for_this_machine()
