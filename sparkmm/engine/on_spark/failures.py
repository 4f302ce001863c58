"""A failure of Spark's becomes a plain error, with a remedy where one is known."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

from sparkmm import errors
from sparkmm.errors import SparkError, SparkMMError


def is_sparks(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in ("py4j", "pyspark", "grpc")


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_sparks(error):
            raise
        raise explain(str(error), what) from None


def explain(trace: str, what: str) -> SparkMMError:
    """The error to show for a failure whose Java and Python stack traces are ``trace``."""
    if ours := re.search(r"^\s*sparkmm\.errors\.(\w+): (.*)$", trace, re.MULTILINE):
        return getattr(errors, ours[1])(ours[2])
    if missing := re.search(r"No module named '(\w+)", trace):
        return SparkError(
            f"An executor's Python lacks the package {missing[1]}. Install it, with numpy, scipy and pyarrow, "
            "on every worker, or set spark.pyspark.python to an interpreter that has them."
        )
    remedies = {
        "PYTHON_VERSION_MISMATCH": "an executor's Python has another minor version than the driver's. Set "
        "spark.pyspark.python to an interpreter that matches, or on Spark Connect use the server's version here.",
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
    if "JVM stacktrace:" in trace:  # from Spark Connect, which begins with the reason
        trace = trace.partition("JVM stacktrace:")[0].partition("\n\tat ")[0]
        trace = trace if "Traceback" in trace else trace.strip().partition("\n")[0]
    in_python = re.findall(r"^(?!org\.|java\.|py4j\.)[\w.]+(?:Error|Exception): .*$", trace, re.MULTILINE)
    in_java = re.findall(r"^(?:Caused by)?: (.*)$", trace, re.MULTILINE)
    reason = (in_python or in_java or trace.strip().splitlines() or ["no reason was given"])[-1]
    return SparkError(f"Spark failed while {what}: {reason[:600]}")
