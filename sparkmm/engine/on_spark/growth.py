"""Under dynamic allocation, Spark asks for more executors only while tasks are waiting. So some must wait."""

from __future__ import annotations

import math
from collections.abc import Callable

from sparkmm.engine.interface import whole_waves

UNLIMITED = 2**12
_LEAST_TASK_BYTES = 2**27  # less would not be worth an executor, or the task's partial result


def most_cores(setting: Callable[[str], str | None]) -> int:
    """The cores that an application can grow to. It is 0 if it cannot grow, or if the user has fixed the tasks."""
    if str(setting("spark.dynamicAllocation.enabled")).lower() != "true" or setting("spark.default.parallelism"):
        return 0
    executors, cores_each = setting("spark.dynamicAllocation.maxExecutors"), setting("spark.executor.cores")
    # Where an executor's cores are not set, it may take all those of its machine.
    by_executors = int(executors or UNLIMITED) * int(cores_each or 16)
    return min(UNLIMITED, by_executors, int(setting("spark.cores.max") or UNLIMITED))


def tasks_for(cores: int, most: int, nbytes: float, most_each: float) -> int:
    """At least whole waves on the ``cores`` that are present, and if the work is large, a task for each of ``most``."""
    return max(whole_waves(cores, nbytes, most_each), min(most, math.ceil(nbytes / _LEAST_TASK_BYTES)))
