"""Wait for a new application's executors.

On a standalone cluster they join after the context has started, and until then Spark reports two cores. Work that is
cut up in that moment would leave the rest of the cluster idle. YARN and Kubernetes wait by themselves.
"""

from __future__ import annotations

import time
import warnings
from typing import TYPE_CHECKING

from sparkmm.engine import jvm

if TYPE_CHECKING:
    from pyspark import SparkContext

PATIENCE = 60.0  # seconds, from the context's start
# They start together. So all have come after a lull of a second, or of this share of the time that the others took.
_LULL = 0.15


def await_executors(sc: SparkContext) -> None:
    """Return once executors have stopped arriving. An application that asks for them on demand is not held up."""
    if not str(sc.master).startswith(("spark://", "local-cluster")):
        return
    setting, started = sc.getConf().get, sc.startTime / 1000
    if str(setting("spark.dynamicAllocation.enabled")).lower() == "true":
        return
    most = int(setting("spark.cores.max") or 2**31)
    seen, latest = 0, 0.0
    while (age := time.time() - started) < PATIENCE:
        if (count := jvm.executors(sc)) != seen:
            seen, latest = count, age
        if seen and (sc.defaultParallelism >= most or age - latest > max(1, _LULL * latest)):
            return
        time.sleep(0.1)
    if not jvm.executors(sc):  # Spark says so too, at a log level that our quiet settings hide
        warnings.warn(
            "The cluster has not given this application an executor, and its work will wait for one. Either other "
            "applications hold every core, or no worker has room for spark.executor.memory "
            f"({setting('spark.executor.memory') or '1g'}) and spark.executor.cores. The master's page shows which.",
            stacklevel=2,
        )
