"""What a DataFrame's plan, or an RDD's lineage, shows of the order of its rows. None means that the order is known.

PySpark has no public view of either, so this module asks the JVM.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sparkmm.engine.on_spark import steps
from sparkmm.engine.rdd import jobs
from sparkmm.engine.rdd.plans import analyzed, class_name, items
from sparkmm.engine.spark_interface import RowOrder

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_MOST_SPLITS_EXAMINED = 256


def changes_between_readings(frame: DataFrame) -> bool:
    """Whether it computes something like ``rand`` or ``monotonically_increasing_id`` and also moves rows about.

    Such values follow a row's place, and Spark may place the rows differently for each choice of columns.
    """

    def moves_rows(node: Any) -> bool:
        children = items(node.children())
        return bool(children) and (node.nodeName() not in steps.KEEP_ORDER or any(map(moves_rows, children)))

    return not analyzed(frame).deterministic() and moves_rows(analyzed(frame))


def of_frame(frame: DataFrame) -> RowOrder | None:
    with jobs.job("looking at the row order"):
        if not analyzed(frame).deterministic():
            return steps.random_order()
        return _of_step(analyzed(frame), frame, is_last=True)


def _of_step(node: Any, frame: DataFrame, is_last: bool) -> RowOrder | None:
    """``is_last`` says that no later step joins partitions, so that this one has as many as ``frame``."""
    kind = node.nodeName()
    if kind in steps.KEEP_ORDER:
        return steps.worst(
            _of_step(child, frame, is_last and kind in steps.ROW_BY_ROW) for child in items(node.children())
        )
    if kind == "Sort":
        if getattr(node, "global")() or (is_last and frame._jdf.queryExecution().toRdd().getNumPartitions() == 1):
            return steps.sorted_order(functools.cache(functools.partial(_has_ties, node, frame)))
        return steps.worst([_of_step(node.child(), frame, is_last=False), steps.partly_sorted_order()])
    if kind in steps.LISTED_IN_ORDER:
        return None
    if kind == "LogicalRDD":
        return of_rdd(node.rdd())
    if kind in ("LogicalRelation", "DataSourceV2Relation"):
        return _of_table(node.relation() if kind == "LogicalRelation" else node.table())
    return steps.order_after(kind)


def _of_table(table: Any) -> RowOrder | None:
    from py4j.protocol import Py4JError

    try:
        files = len(table.inputFiles() if class_name(table) == "HadoopFsRelation" else table.fileIndex().inputFiles())
    except Py4JError:  # it is not made of files
        files = None
    return steps.order_of_source(files)


def _has_ties(sort: Any, frame: DataFrame) -> bool:
    from pyspark.errors import AnalysisException
    from pyspark.sql import DataFrame
    from pyspark.sql import functions as F

    spark = frame.sparkSession
    with jobs.job("looking for ties in the row order") as sc:
        sql = sc._jvm.org.apache.spark.sql  # type: ignore[union-attr]
        datasets = sql.Dataset if sc.version.startswith("3.") else sql.classic.Dataset
        rows = DataFrame(datasets.ofRows(spark._jsparkSession, sort.child()), spark)
        try:
            keys = [F.expr(order.child().sql()) for order in items(sort.order())]
            sizes = rows.groupBy(*keys).agg(F.count("*").alias("sparkmm rows"))
        except AnalysisException:  # a key that cannot be spelt in SQL, such as a Python function's value
            return True
        return not sizes.where(F.col("sparkmm rows") > 1).isEmpty()


def of_rdd(rdd: Any, under_python: bool = False) -> RowOrder | None:
    """``rdd`` is the JVM's. ``under_python`` says that Python code, which might sort the rows, comes after it."""
    dependencies = items(rdd.dependencies())
    if not dependencies:
        if class_name(rdd) in ("ParallelCollectionRDD", "EmptyRDD") or _reads_one_file(rdd):
            return None
        return RowOrder("it comes from several files, a database or a checkpoint", arbitrary=False)

    def of_parent(dependency: Any) -> RowOrder | None:
        if class_name(dependency) != "ShuffleDependency":
            return of_rdd(dependency.rdd(), under_python or class_name(rdd) == "PythonRDD")
        partitioner = class_name(dependency.partitioner())
        if partitioner == "RangePartitioner":
            return None
        if partitioner == "HashPartitioner" and not under_python:
            return RowOrder("it was shuffled, as toRowMatrix() does to a CoordinateMatrix", arbitrary=True)
        return RowOrder("it comes from an RDD that was shuffled, perhaps to sort it", arbitrary=False)

    return steps.worst(map(of_parent, dependencies))


def _reads_one_file(rdd: Any) -> bool:
    from py4j.protocol import Py4JError

    def paths() -> Iterator[str]:
        for partition in rdd.partitions():
            if class_name(rdd) == "FileScanRDD":
                yield from (split.urlEncodedPath() for split in partition.files())
            else:
                yield partition.inputSplit().value().getPath().toString()

    with contextlib.suppress(Py4JError):  # its partitions are not pieces of files
        return rdd.getNumPartitions() <= _MOST_SPLITS_EXAMINED and len(set(paths())) <= 1
    return False
