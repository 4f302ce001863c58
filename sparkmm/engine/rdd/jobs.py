"""The scope of a Spark job: what it broadcasts is freed, and its failure becomes a plain error."""

from __future__ import annotations

import contextlib
import re
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sparkmm import errors
from sparkmm.engine import usage
from sparkmm.engine.rdd import interrupts, leases, session, startup, watching
from sparkmm.errors import SparkError, SparkMMError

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
        with interrupts.cancelling(sc, tag) as interrupted, watching.showing(sc, tag, what), lease.collecting():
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


@contextlib.contextmanager
def asking(what: str) -> Iterator[SparkContext]:
    """For calls to the driver's JVM that run no job, and so need not wait for executors."""
    sc = session.context()
    try:
        yield sc
    except Exception as error:
        if type(error).__module__.split(".")[0] not in ("py4j", "pyspark"):
            raise
        raise explain(str(error), what) from None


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
