"""The scope of a Spark job: what it broadcasts is freed, and its failure becomes a plain error."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sparkmm.engine import usage
from sparkmm.engine.on_spark import failures
from sparkmm.engine.rdd import interrupts, leases, session, startup, watching

if TYPE_CHECKING:
    from pyspark import SparkContext


@contextlib.contextmanager
def job(what: str) -> Iterator[SparkContext]:
    """Run Spark actions described by ``what``. An interrupt cancels them, and nobody else's."""
    sc = session.context()
    usage.record_spark_job()
    lease = leases.Lease()
    tag = f"sparkmm-{uuid.uuid4().hex}"
    description = sc.getLocalProperty("spark.job.description")
    sc.addJobTag(tag)
    sc.setLocalProperty("spark.job.description", f"sparkmm: {what}")
    try:
        with (
            failures.explained(what),
            interrupts.cancelling(sc, tag) as interrupted,
            watching.showing(sc, tag, what),
            lease.collecting(),
        ):
            startup.await_executors(sc, interrupted)
            leases.reclaim()
            yield sc
    finally:
        with contextlib.suppress(Exception):  # the JVM may be gone
            sc.removeJobTag(tag)
            sc.setLocalProperty("spark.job.description", description)  # type: ignore[arg-type]
        lease.release()


@contextlib.contextmanager
def asking(what: str) -> Iterator[SparkContext]:
    """For calls to the driver's JVM that run no job, and so need not wait for executors."""
    sc = session.context()
    with failures.explained(what):
        yield sc
