"""Wait for a new application's executors.

On a standalone cluster they join after the context has started, and until then Spark reports two cores. Work that is
cut up in that moment would leave the rest of the cluster idle. YARN and Kubernetes wait by themselves.
"""

from __future__ import annotations

import threading
import time
import warnings
import weakref
from typing import TYPE_CHECKING

from sparkmm.engine import progress
from sparkmm.engine.rdd import jvm

if TYPE_CHECKING:
    from pyspark import SparkContext

PATIENCE = 60.0  # seconds from the context's start, after which executors are overdue

_settled: weakref.WeakSet[SparkContext] = weakref.WeakSet()


def settled(sc: SparkContext) -> bool:
    """Whether there is no wait left to make."""
    return sc in _settled or not str(sc.master).startswith(("spark://", "local-cluster"))


def await_executors(sc: SparkContext, interrupted: threading.Event) -> None:
    """Return once executors have stopped arriving. An application that asks for them on demand is not held up."""
    if settled(sc):
        return
    if str(sc.getConf().get("spark.dynamicAllocation.enabled")).lower() != "true":
        _wait(sc, interrupted)
    _settled.add(sc)


def _wait(sc: SparkContext, interrupted: threading.Event) -> None:
    started, most = sc.startTime / 1000, int(sc.getConf().get("spark.cores.max") or 2**31)
    seen, warned = jvm.executors(sc), False
    enough = min(time.time() - started + 1, PATIENCE)
    while True:
        age = time.time() - started
        if (count := jvm.executors(sc)) != seen:
            # They start together, and the slower they are to start, the further apart they arrive.
            seen, enough = count, age + min(max(0.15 * age, 1), 5)
        if seen and (age > enough or sc.defaultParallelism >= most):
            return
        if not seen and not warned and age > PATIENCE:
            _warn(sc)
            warned = True
        if interrupted.wait(0.1):
            raise KeyboardInterrupt


def _warn(sc: SparkContext) -> None:
    """Spark says so too, at a log level that our quiet settings hide."""
    progress.make_way()
    warnings.warn(
        "Still waiting for an executor. Either other applications hold every core, or no worker has room for "
        f"spark.executor.memory ({sc.getConf().get('spark.executor.memory') or '1g'}) and spark.executor.cores. "
        "The master's web page shows which.",
        stacklevel=2,
    )
