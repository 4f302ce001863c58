"""The scope of some queries: a bar follows them, an interrupt cancels them, and their failure becomes a plain error."""

from __future__ import annotations

import contextlib
import contextvars
import queue
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from sparkmm import text
from sparkmm.engine import progress, usage
from sparkmm.engine.connect import session
from sparkmm.engine.on_spark import failures
from sparkmm.errors import SparkError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# What the collector has dropped is freed by the next job, as a call to the server from the collector could deadlock.
abandoned: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
_scope: contextvars.ContextVar[contextlib.ExitStack | None] = contextvars.ContextVar("sparkmm_scope", default=None)
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_USUAL_BATCH_ROWS = 10_000
_limiting = threading.Lock()


class _Watch:
    """Told of every query of the session's, on the thread that made it."""

    def __init__(self) -> None:
        self._thread, self._tasks = threading.get_ident(), (0, 0)

    def __call__(self, stages: Any = None, **_: Any) -> None:
        if stages and threading.get_ident() == self._thread:
            self._tasks = sum(stage.num_completed_tasks for stage in stages), sum(stage.num_tasks for stage in stages)

    def state(self) -> tuple[float, str]:
        done, total = self._tasks
        return (done / total, f"{done:,} of {text.count(total, 'task')}") if total else (0, "running")


@contextlib.contextmanager
def asking(what: str) -> Iterator[SparkSession]:
    """For calls to the server that run no job."""
    spark = session.current()
    if not hasattr(spark, "registerProgressHandler"):
        raise SparkError("On Spark Connect, sparkmm needs PySpark 4.0 or later. Upgrade it, or use a classic session.")
    with failures.explained(what):
        yield spark


@contextlib.contextmanager
def job(what: str) -> Iterator[SparkSession]:
    usage.record_spark_job()
    with asking(what) as spark, _cancelling(spark), _showing(spark, what), contextlib.ExitStack() as scope:
        scope.callback(_scope.reset, _scope.set(scope))
        while not abandoned.empty():
            with contextlib.suppress(Exception):  # its session may have stopped, which frees everything
                abandoned.get_nowait()()
        yield spark


@contextlib.contextmanager
def _cancelling(spark: SparkSession) -> Iterator[None]:
    """A tag marks the queries of this thread alone."""
    tag = f"sparkmm-{uuid.uuid4().hex}"
    spark.addTag(tag)
    try:
        yield
    except KeyboardInterrupt:
        with contextlib.suppress(Exception):  # the server may be gone
            spark.interruptTag(tag)
        raise
    finally:
        spark.removeTag(tag)


@contextlib.contextmanager
def _showing(spark: SparkSession, what: str) -> Iterator[None]:
    watch: Any = _Watch()
    with progress.showing(what, watch.state) as is_drawn, contextlib.ExitStack() as stack:
        if is_drawn:
            spark.registerProgressHandler(watch)
            stack.callback(spark.removeProgressHandler, watch)
        yield


def allowed(request: Callable[[], object]) -> bool:
    """Make a request that only saves time, and that a managed server may forbid."""
    try:
        request()
    except Exception as error:
        if not failures.is_sparks(error):
            raise
        return False
    return True


def limit_batches(spark: SparkSession, rows: int) -> None:
    """Until the job ends, have Spark hand Python so many rows at a time. Its own 10,000 may take gigabytes.

    The setting is the whole session's. So one job holds it at a time, and the others make do with its value.
    """
    scope = _scope.get()
    if scope is None or rows >= _USUAL_BATCH_ROWS or not _limiting.acquire(blocking=False):
        return
    scope.callback(_limiting.release)
    before = session.setting(spark, _BATCH_ROWS)
    if allowed(lambda: spark.conf.set(_BATCH_ROWS, str(rows))):
        restore = spark.conf.unset if before is None else lambda name: spark.conf.set(name, before)
        scope.callback(allowed, lambda: restore(_BATCH_ROWS))
