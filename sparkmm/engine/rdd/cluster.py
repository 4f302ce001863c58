"""What Spark has to offer. Asking starts nothing where the answer is simply this machine."""

from __future__ import annotations

import time
import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sparkmm import limits, machine
from sparkmm.engine import speeds
from sparkmm.engine.interface import Rates, Resources
from sparkmm.engine.on_spark import growth
from sparkmm.engine.rdd import jobs, jvm, session, startup

if TYPE_CHECKING:
    from pyspark import SparkContext

# Executors come and go, but a plan asks hundreds of times, and each answer is a call to the JVM.
_FRESH_SECONDS = 1.0


@dataclass(frozen=True)
class _Settings:
    cores: int
    is_local: bool
    max_result_bytes: int
    driver_heap: int
    most_cores: int = 0  # that dynamic allocation may bring


_seen: weakref.WeakKeyDictionary[SparkContext, tuple[float, bool, _Settings]] = weakref.WeakKeyDictionary()
_executor_speeds: weakref.WeakKeyDictionary[SparkContext, speeds.Speeds] = weakref.WeakKeyDictionary()


def _settings() -> _Settings:
    if session.would_start_default():
        return _Settings(machine.cores(), True, session.default_result_bytes(), session.default_heap_bytes())
    sc = session.context()
    when, was_settled, found = _seen.get(sc, (0.0, False, None))
    settled = startup.settled(sc)
    if found is None or settled != was_settled or time.monotonic() - when > _FRESH_SECONDS:
        allowed = jvm.size_setting(sc, "spark.driver.maxResultSize", "1g") or 2**62
        most_cores = 0 if session.is_local(sc) else growth.most_cores(sc.getConf().get)
        found = _Settings(sc.defaultParallelism, session.is_local(sc), allowed, jvm.driver_heap(sc), most_cores)
        _seen[sc] = time.monotonic(), settled, found
    return found


def resources() -> Resources:
    found = _settings()
    result_bytes = int(min(0.9 * found.max_result_bytes, found.driver_heap / 4))
    summaries = limits.streamed_summary_bytes(result_bytes)
    return Resources(found.cores, found.is_local, result_bytes, *summaries)


def tasks_for(nbytes: float, most_each: float) -> int:
    return growth.tasks_for(resources().cores, _settings().most_cores, nbytes, most_each)


def _speeds() -> speeds.Speeds:
    """One executor stands for all of them. The driver keeps the record of its kind of machine."""
    if speeds.given() or _settings().is_local:
        return speeds.of_this_machine()
    if session.context() not in _executor_speeds:
        with jobs.job("measuring an executor's speed") as sc:
            machine_id, measured = sc.parallelize([0], 1).map(lambda _: (speeds.identity(), speeds.measure())).first()
        _executor_speeds[sc] = speeds.saved_for(machine_id, lambda: measured)
    return _executor_speeds[session.context()]


def rates(may_run_a_job: bool) -> Rates:
    found = _speeds() if may_run_a_job else speeds.of_this_machine()
    return Rates(found, job_seconds=0.15, cache_pace=0.65, shuffle_pace=5.0, collect_pace=6.0)
