"""The scope of a Spark job: what it broadcasts is freed, and its failure becomes a plain error."""

from __future__ import annotations

import contextlib
import re
import uuid
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

from sparkmm import errors
from sparkmm.engine import interrupts, leases, progress, session, startup
from sparkmm.errors import SparkError, SparkMMError

if TYPE_CHECKING:
    from pyspark import SparkContext

    from sparkmm.engine.source import Source

_reads: ContextVar[Reads | None] = ContextVar("sparkmm_reads", default=None)


@contextlib.contextmanager
def job(what: str) -> Iterator[SparkContext]:
    """Run Spark actions described by ``what``. An interrupt cancels them, and nobody else's."""
    sc = session.context()
    lease = leases.Lease()
    tag = f"sparkmm-{uuid.uuid4().hex}"
    description = sc.getLocalProperty("spark.job.description")
    sc.addJobTag(tag)
    sc.setLocalProperty("spark.job.description", f"sparkmm: {what}")
    try:
        with interrupts.cancelling(sc, tag) as interrupted, progress.showing(sc, tag, what), lease.collecting():
            startup.await_executors(sc, interrupted)
            leases.reclaim()
            yield sc
    except Exception as error:
        if type(error).__module__.split(".")[0] not in ("py4j", "pyspark"):
            raise
        raise explain(str(error), what) from None
    finally:
        with contextlib.suppress(Exception):  # the JVM may be gone
            sc.removeJobTag(tag)
            sc.setLocalProperty("spark.job.description", description)  # type: ignore[arg-type]
        lease.release()


def explain(trace: str, what: str) -> SparkMMError:
    """The error to show for a failure whose Java and Python stack traces are ``trace``."""
    if ours := re.search(r"^sparkmm\.errors\.(\w+): (.*)$", trace, re.MULTILINE):
        return getattr(errors, ours[1])(ours[2])
    if missing := re.search(r"No module named '(\w+)", trace):
        return SparkError(
            f"An executor's Python lacks the package {missing[1]}. Install it, with numpy, scipy and pyarrow, "
            "on every worker, or set spark.pyspark.python to an interpreter that has them."
        )
    remedies = {
        "PYTHON_VERSION_MISMATCH": "an executor's Python has another minor version than the driver's. Set "
        "spark.pyspark.python to an interpreter that matches.",
        "Cannot run program": "an executor cannot start Python. Set spark.pyspark.python to an interpreter that "
        "every worker has, with numpy, scipy and pyarrow.",
        "spark.driver.maxResultSize": "a result passed spark.driver.maxResultSize. Raise it, or write the "
        "result to a Parquet folder.",
        "OutOfMemoryError": "Java ran out of memory. Raise spark.executor.memory (in local mode, spark.driver.memory).",
        "FileNotFoundException": "an executor cannot see an input file. Put it on storage that every "
        "machine shares, at the same path.",
        "Checkpoint block": "an executor was lost with rows whose order was pinned. Make the matrix again, "
        "or give the DataFrame an id column (row=), which needs no pin.",
    }
    for sign, remedy in remedies.items():
        if sign in trace:
            return SparkError(f"Spark failed while {what}: {remedy}")
    in_python = re.findall(r"^(?!org\.|java\.|py4j\.)[\w.]+(?:Error|Exception): .*$", trace, re.MULTILINE)
    in_java = re.findall(r"^(?:Caused by)?: (.*)$", trace, re.MULTILINE)
    reason = (in_python or in_java or trace.strip().splitlines() or ["no reason was given"])[-1]
    return SparkError(f"Spark failed while {what}: {reason[:600]}")


class Reads:
    """How often each source has been read, and how many ``trips`` jobs have made to data of any kind."""

    def __init__(self) -> None:
        self.counts: weakref.WeakKeyDictionary[Source, int] = weakref.WeakKeyDictionary()
        self.trips = 0

    def of(self, source: Source) -> int:
        """A copy held the other way round stands in for its source, after the one read that made it."""
        flipped = source.kept().get("flipped")
        own = self.counts.get(source, 0)
        return own if flipped is None or flipped not in self.counts else max(own - 1, 0) + self.counts[flipped]


@contextlib.contextmanager
def counting_reads() -> Iterator[Reads]:
    reads = Reads()
    token = _reads.set(reads)
    try:
        yield reads
    finally:
        _reads.reset(token)


def record_read(source: Source) -> None:
    reads = _reads.get()
    if reads is not None:
        reads.counts[source] = reads.counts.get(source, 0) + 1


def record_trip() -> None:
    reads = _reads.get()
    if reads is not None:
        reads.trips += 1
