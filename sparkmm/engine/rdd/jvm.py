"""Calls that go beneath PySpark's public interface, to move data. The suite runs these on Spark 3.5 and 4.

They exist because PySpark pickles all that it caches or shuffles and cannot filter before Python,
and those copies cost more than the arithmetic. docs/architecture.md lists the other modules that make such calls.
"""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark import RDD, SparkContext
    from pyspark.sql import DataFrame, SparkSession


def _java(sc: SparkContext) -> Any:
    return sc._jvm


def raw(java_rdd: Any, sc: SparkContext) -> RDD[bytes]:
    """A JVM RDD of byte arrays, which reach Python as they are."""
    from pyspark import RDD
    from pyspark.serializers import NoOpSerializer

    return RDD(java_rdd, sc, NoOpSerializer())


def unpickled(rdd: RDD[bytes]) -> Any:
    """The JVM RDD of the byte strings that a fresh Python stage yields."""
    rdd._bypass_serializer = True  # type: ignore[attr-defined]
    return rdd._jrdd


def starts_in_jvm(rdd: RDD[Any]) -> bool:
    """Whether no Python function is yet applied to the RDD's items."""
    return not getattr(rdd, "_is_pipelinable", bool)()


def fewer(rdd: RDD[Any], tasks: int | None) -> RDD[Any]:
    """In at most ``tasks`` partitions. This is free only where the items start in the JVM."""
    return rdd.coalesce(tasks) if tasks is not None and rdd.getNumPartitions() > tasks else rdd


def persist(java_rdd: Any, sc: SparkContext) -> None:
    """Keep the arrays as heap objects, so that a scan copies nothing, and on disk when they do not fit."""
    java_rdd.persist(_java(sc).org.apache.spark.storage.StorageLevel.MEMORY_AND_DISK())


def zipped(left: Any, right: Any, sc: SparkContext, tasks: int | None) -> RDD[tuple[bytes, bytes]]:
    from pyspark import RDD
    from pyspark.serializers import NoOpSerializer, PairDeserializer

    pairs = left.zip(right)
    return RDD(
        pairs if tasks is None else pairs.coalesce(tasks),
        sc,
        PairDeserializer(NoOpSerializer(), NoOpSerializer()),
    )


def sorted_by_key(keys_and_values: list[RDD[bytes]], partitions: int) -> RDD[bytes]:
    """Shuffle alternating 8-byte keys and values. The JVM sorts and spills, so Python can stream."""
    sc = keys_and_values[0].context
    spark = _java(sc).org.apache.spark
    everything = functools.reduce(lambda a, b: a.union(b), map(unpickled, keys_and_values))
    pairs = spark.api.python.PairwiseRDD(everything.rdd()).asJavaPairRDD()
    return raw(pairs.repartitionAndSortWithinPartitions(spark.HashPartitioner(partitions)).values(), sc)


def private_session(spark: SparkSession, batch_rows: int) -> SparkSession:
    """A session on the same context, whose settings are ours to change."""
    private = spark.newSession()
    private.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", str(batch_rows))
    private.conf.set("spark.sql.execution.arrow.useLargeVarTypes", "false")
    private.conf.set("spark.sql.execution.arrow.compression.codec", "none")
    private.conf.set("spark.sql.adaptive.enabled", "false")
    return private


def moved(frame: DataFrame, private: SparkSession) -> DataFrame:
    """The rows of ``frame``, planned under its own session's settings, as a frame of ``private``."""
    from pyspark.sql import DataFrame

    rows = frame._jdf.queryExecution().toRdd()
    return DataFrame(private._jsparkSession.internalCreateDataFrame(rows, frame._jdf.schema(), False), private)


def binary_frame(java_rdd: Any, private: SparkSession) -> DataFrame:
    """A JVM RDD of byte arrays as a frame with the one column ``value``."""
    from pyspark.sql import DataFrame

    encoder = _java(private.sparkContext).org.apache.spark.sql.Encoders.BINARY()
    return DataFrame(private._jsparkSession.createDataset(java_rdd.rdd(), encoder).toDF(), private)


def arrow_batches(frame: DataFrame) -> RDD[bytes]:
    """Arrow record batches, without their schema. Unlike ``mapInArrow`` this gives an RDD, and needs no pandas."""
    return raw(frame._jdf.toArrowBatchRdd().toJavaRDD(), frame.sparkSession.sparkContext)


def checkpointed_rdd(frame: DataFrame) -> Any:
    """The RDD that holds the rows of a frame returned by ``localCheckpoint``."""
    return frame._jdf.queryExecution().analyzed().rdd()


def tasks_done(sc: SparkContext, tag: str) -> tuple[int, int]:
    """The tasks finished, and all there are, in the newest job that has ``tag``."""
    jobs = list(sc._jsc.sc().statusTracker().getJobIdsForTag(tag))
    if not jobs:
        return 0, 0
    job = sc._jsc.sc().statusStore().job(max(jobs))
    return job.numCompletedIndices(), job.numTasks()


def executors(sc: SparkContext) -> int:
    """How many have joined a cluster's application."""
    return sc._jsc.sc().getExecutorIds().size()


def prints_to_terminal(sc: SparkContext) -> bool:
    """Whether the JVM's standard input and output are a terminal."""
    console = _java(sc).java.lang.System.console()
    # Java 22 to 24 have a console even in a pipe, and with it this method.
    return console is not None and ("isTerminal" not in dir(console) or console.isTerminal())


def print_to_stderr(line: str) -> None:
    """To the standard error of the JVM that spark-submit started, whether or not it has a context yet."""
    from pyspark import SparkContext

    SparkContext._ensure_initialized()
    SparkContext._jvm.java.lang.System.err.println(line)  # type: ignore[union-attr]


class Collected:
    """Tells which RDDs the JVM's garbage collector has taken."""

    def __init__(self, sc: SparkContext) -> None:
        self._java, self._numbers, self._lock = _java(sc), itertools.count(), threading.Lock()
        self._queue, self._watched = self._java.java.lang.ref.ReferenceQueue(), self._java.java.util.HashMap()

    def watch(self, java_rdd: Any) -> int:
        with self._lock:
            number = next(self._numbers)
            self._watched[self._java.java.lang.ref.WeakReference(java_rdd.rdd(), self._queue)] = number
        return number

    def since_last_time(self) -> list[int]:
        with self._lock:
            return [self._watched.remove(reference) for reference in iter(self._queue.poll, None)]


def size_setting(sc: SparkContext, key: str, default: str) -> int:
    return sc._jsc.sc().conf().getSizeAsBytes(key, default)


def driver_heap(sc: SparkContext) -> int:
    return _java(sc).java.lang.Runtime.getRuntime().maxMemory()


def hadoop_settings(spark: SparkSession) -> Callable[[str], str | None]:
    """A session's own setting comes before its context's, as it does for ``spark.read``."""
    of_context = spark.sparkContext._jsc.hadoopConfiguration()
    return lambda name: (
        spark.conf.get(name, None) or of_context.get(name) or spark.conf.get(f"spark.hadoop.{name}", None)
    )


def submitted_hadoop_settings() -> Callable[[str], str | None]:
    """What the context of the JVM that spark-submit started will have, found without starting that context."""
    from pyspark import SparkContext

    SparkContext._ensure_initialized()
    spark = SparkContext._jvm.org.apache.spark  # type: ignore[union-attr]
    return spark.deploy.SparkHadoopUtil.get().newConfiguration(spark.SparkConf()).get


def qualified(sc: SparkContext, default: str, path: str) -> str:
    """The URI of ``path`` on the file system ``default``. A relative one is in the user's folder there."""
    system, _ = hadoop_path(sc, default)
    return system.makeQualified(_java(sc).org.apache.hadoop.fs.Path(path)).toString()


def scanned_format(frame: DataFrame) -> str | None:
    """The format of the files that a frame reads, such as "Parquet", if it does nothing but read them."""
    plan = frame._jdf.queryExecution().analyzed()
    if plan.nodeName() != "LogicalRelation" or plan.relation().getClass().getSimpleName() != "HadoopFsRelation":
        return None
    return plan.relation().fileFormat().toString()


def hadoop_path(sc: SparkContext, location: str) -> tuple[Any, Any]:
    """The Hadoop file system that ``location`` is on, and its path there."""
    path = _java(sc).org.apache.hadoop.fs.Path(location)
    return path.getFileSystem(_hadoop_conf(sc)), path


def _hadoop_conf(sc: SparkContext) -> Any:
    """With the session's own settings, such as keys that were given to ``spark.conf.set``."""
    from pyspark.sql import SparkSession

    spark = SparkSession.getActiveSession() or SparkSession._instantiatedSession
    return sc._jsc.hadoopConfiguration() if spark is None else spark._jsparkSession.sessionState().newHadoopConf()


def read_bytes(sc: SparkContext, stream: Any, count: int) -> bytes:
    return bytes(_java(sc).org.apache.commons.io.IOUtils.readFully(stream, count))


def rename_over(sc: SparkContext, origin: str, target: str) -> bool:
    """Replace a file in one step, if the file system has a way to. ``FileSystem.rename`` never replaces."""
    from py4j.protocol import Py4JJavaError

    hadoop = _java(sc).org.apache.hadoop.fs
    options = sc._gateway.new_array(getattr(hadoop, "Options$Rename"), 1)  # type: ignore[union-attr]
    options[0] = getattr(hadoop, "Options$Rename").OVERWRITE
    try:
        context = hadoop.FileContext.getFileContext(hadoop.Path(target).toUri(), _hadoop_conf(sc))
    except Py4JJavaError:
        return False
    context.rename(hadoop.Path(origin), hadoop.Path(target), options)
    return True
