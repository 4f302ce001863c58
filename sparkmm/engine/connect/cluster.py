"""What the server has to offer, as far as it will say."""

from __future__ import annotations

import re
import time
import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sparkmm import limits
from sparkmm.engine import speeds
from sparkmm.engine.connect import jobs, pipelines, plans, session
from sparkmm.engine.interface import Rates, Resources
from sparkmm.engine.on_spark import growth

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_FRESH_SECONDS = 20.0  # executors come and go, but a plan asks hundreds of times
_USUAL_CORES = 8


@dataclass(frozen=True)
class _Settings:
    most_cores: int
    result_bytes: int


_settings: weakref.WeakKeyDictionary[SparkSession, _Settings] = weakref.WeakKeyDictionary()
_cores: weakref.WeakKeyDictionary[SparkSession, tuple[float, int]] = weakref.WeakKeyDictionary()
_executor_speeds: weakref.WeakKeyDictionary[SparkSession, speeds.Speeds] = weakref.WeakKeyDictionary()


def _size(setting: str | None, default: int) -> int:
    found = re.fullmatch(r"(\d+)\s*([kmgt]?)b?", (setting or "").strip().lower())
    return default if found is None else int(found[1]) * 1024 ** " kmgt".index(found[2] or " ")


def _settings_of(spark: SparkSession) -> _Settings:
    if spark not in _settings:
        allowed = _size(session.setting(spark, "spark.driver.maxResultSize"), 2**30) or 2**62
        heap = _size(session.setting(spark, "spark.driver.memory"), 2**30)
        # A server that does not even name its master is a managed one, and those grow on demand.
        is_managed = session.setting(spark, "spark.master") is None
        most_cores = growth.UNLIMITED if is_managed else growth.most_cores(lambda name: session.setting(spark, name))
        _settings[spark] = _Settings(most_cores, int(min(0.9 * allowed, heap / 4)))
    return _settings[spark]


def _cores_of(spark: SparkSession) -> int:
    """Spark cuts a range into a partition for each core."""
    when, cores = _cores.get(spark, (-_FRESH_SECONDS, 0))
    if not cores or time.monotonic() - when > _FRESH_SECONDS:
        found = re.search(r"splits=(\d+)", plans.explained(spark, "SELECT * FROM range(1)"))
        _cores[spark] = time.monotonic(), (cores := int(found[1]) if found else _USUAL_CORES)
    return cores


def resources() -> Resources:
    with jobs.asking("asking for the server's settings") as spark:
        result_bytes = _settings_of(spark).result_bytes
        return Resources(_cores_of(spark), False, result_bytes, *limits.streamed_summary_bytes(result_bytes))


def tasks_for(nbytes: float, most_each: float) -> int:
    cores = resources().cores
    return growth.tasks_for(cores, _settings_of(session.current()).most_cores, nbytes, most_each)


def _speeds() -> speeds.Speeds:
    """One executor stands for all of them. The client keeps the record of its kind of machine."""
    if session.current() not in _executor_speeds:
        with jobs.job("measuring an executor's speed") as spark:
            measuring = pipelines.of_shares([[]]).then(lambda *_: [(speeds.identity(), speeds.measure())])
            ((machine_id, measured),) = measuring.collected()
        _executor_speeds[spark] = speeds.saved_for(machine_id, lambda: measured)
    return _executor_speeds[session.current()]


def rates(may_run_a_job: bool) -> Rates:
    found = _speeds() if may_run_a_job and not speeds.given() else speeds.of_this_machine()
    return Rates(found, job_seconds=0.3, cache_pace=3.0, shuffle_pace=8.0, collect_pace=6.0)
