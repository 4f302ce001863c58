"""Which engine runs a stream. This is the only place that decides."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from sparkmm import checks, limits, text
from sparkmm.engine import sessions
from sparkmm.engine.connect import session as connect
from sparkmm.engine.connect.engine import ConnectEngine
from sparkmm.engine.interface import Engine, Resources
from sparkmm.engine.local import LocalEngine
from sparkmm.engine.rdd import session
from sparkmm.engine.rdd.engine import RddEngine
from sparkmm.engine.spark_interface import SparkEngine
from sparkmm.engine.streams import Placement
from sparkmm.errors import SparkError, TooLargeError, UsageError

CHOICES = ("auto", "local", "spark")

_RESIDENT, _LOCAL = LocalEngine(streaming=False), LocalEngine(streaming=True)
_RDD, _CONNECT = RddEngine(), ConnectEngine()
_chosen_by_flag: str | None = None


def spark() -> SparkEngine:
    """The engine for Spark's own objects. Asking for it starts nothing."""
    return _CONNECT if sessions.is_on_connect() else _RDD


def for_paths() -> SparkEngine:
    """The engine whose meaning a path has. Work that is kept in this process does not use a server's storage."""
    return _RDD if _choice() == "local" else spark()


@contextlib.contextmanager
def for_command(master: str | None, choice: str | None) -> Iterator[None]:
    """Apply a command's ``--master`` and ``--engine``, which come before the environment's setting."""
    global _chosen_by_flag
    if choice == "local" and (master is not None or session.is_submitted()):
        asker = "spark-submit" if master is None else "--master"
        raise UsageError(f"{asker} asks for Spark, and --engine local for none. Use one of them.")
    _chosen_by_flag = "spark" if master is not None else choice
    try:
        with session.for_command(None if connect.is_url(master) else master), connect.for_command(master):
            yield
    finally:
        _chosen_by_flag = None


def _choice() -> str:
    choice = _chosen_by_flag or checks.one_of("SPARKMM_ENGINE", os.environ.get("SPARKMM_ENGINE") or "auto", CHOICES)
    return "spark" if session.is_submitted() else choice


def engine_for(placement: Placement) -> Engine:
    choice = _choice()
    if placement == Placement.RESIDENT:
        return _RESIDENT
    if placement >= Placement.SPILLS or choice == "spark":
        return spark()
    if choice == "auto" and (placement == Placement.PARTITIONED or session.is_expected() or spark() is _CONNECT):
        return spark()
    return _LOCAL


def is_local(placement: Placement) -> bool:
    return isinstance(engine_for(placement), LocalEngine)


def resources(placement: Placement) -> Resources:
    return engine_for(placement).resources()


def started(placement: Placement, what: str) -> Engine:
    """`engine_for`, for work that is about to run. If only its size calls for Spark, a failure to start says so."""
    if placement == Placement.SPILLS and is_local(Placement.ANYWHERE):
        cause = (
            f"The step of {what} needs more memory than the local engine may take: "
            f"{text.size(limits.local_shuffle_bytes())} to move rows about, and {text.size(limits.driver_bytes())} "
            "for caches. Both follow SPARKMM_DRIVER_BYTES."
        )
        if _choice() == "local":
            raise TooLargeError(f"{cause} Raise that, or let Spark spill to disk: SPARKMM_ENGINE=auto (--engine auto).")
        try:
            spark().start()
        except SparkError as error:
            raise SparkError(f"{cause} Spark can spill to disk, but it did not start. {error}") from None
    return engine_for(placement)
