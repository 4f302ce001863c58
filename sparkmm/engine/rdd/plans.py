"""What a DataFrame's plan shows of how its rows may be read. PySpark has no public view of it, so this asks the JVM."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sparkmm.engine.on_spark.steps import PICK_BY_PLACE, READS_THE_CLOCK, ROW_BY_ROW
from sparkmm.engine.spark_interface import Scan, Split

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Delta's format is a subclass of the first, and its files change from one reading to the next.
_PARQUET = "org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat"
_ORC = "org.apache.spark.sql.execution.datasources.orc.OrcFileFormat"
_MOST_SPLITS = 2048  # each takes a few calls to the JVM


def items(sequence: Any) -> list[Any]:
    """Of a Scala sequence."""
    return [sequence.apply(i) for i in range(sequence.size())]


def class_name(thing: Any) -> str:
    return str(thing.getClass().getName()).rpartition(".")[2]


def analyzed(frame: DataFrame) -> Any:
    return frame._jdf.queryExecution().analyzed()


def _steps(node: Any) -> Iterator[Any]:
    yield node
    for child in items(node.children()):
        yield from _steps(child)


def has_settled_rows(frame: DataFrame) -> bool:
    plan = analyzed(frame)
    return plan.deterministic() and not any(step.nodeName() in PICK_BY_PLACE for step in _steps(plan))


def _file_format(node: Any) -> str | None:
    """The class that reads the files, if the step is a scan of files."""
    if node.nodeName() != "LogicalRelation" or class_name(node.relation()) != "HadoopFsRelation":
        return None
    return node.relation().fileFormat().getClass().getName()


def is_quick_to_reread(frame: DataFrame) -> bool:
    """Text does not qualify, as which of its lines count as malformed depends on the columns that are asked for."""
    plan = frame._jdf.queryExecution().optimizedPlan()  # in which a Python function is a step of its own
    is_plain = all(step.nodeName() in ROW_BY_ROW or _file_format(step) in (_PARQUET, _ORC) for step in _steps(plan))
    return is_plain and plan.deterministic() and not READS_THE_CLOCK.search(analyzed(frame).toString())


def scan_of(frame: DataFrame) -> tuple[Scan, bool] | None:
    """The scan, and whether it is filtered. The optimised plan has no views, and shows a cached frame as such."""
    plan = frame._jdf.queryExecution().optimizedPlan()
    is_projection = plan.nodeName() == "Project"
    below = plan.child() if is_projection else plan
    is_filtered = below.nodeName() == "Filter"
    leaf = below.child() if is_filtered else below
    if not plan.deterministic():
        return None
    if _file_format(leaf) != _PARQUET or any("parquet.field.id" in field.metadata for field in frame.schema):
        return None
    relation = leaf.relation()
    if relation.bucketSpec().isDefined():
        return None
    names = list(frame.columns)
    if is_projection:
        chosen = [column.child() if column.nodeName() == "Alias" else column for column in items(plan.projectList())]
        if any(column.nodeName() != "AttributeReference" for column in chosen):
            return None
        names = [column.name() for column in chosen]
    stored = set(relation.dataSchema().fieldNames()) - set(relation.partitionSchema().fieldNames())
    if "_metadata" in {*stored, *frame.columns}:  # it would hide Spark's own column of that name
        return None
    splits = _splits(frame._jdf.queryExecution().toRdd())
    return (Scan(splits, [name if name in stored else None for name in names]), is_filtered) if splits else None


def _splits(rdd: Any) -> list[Split]:
    """None of them if there are too many, or if the rows do not come straight from the files."""
    while class_name(rdd) != "FileScanRDD":
        dependencies = items(rdd.dependencies())
        if len(dependencies) != 1 or class_name(dependencies[0]) != "OneToOneDependency":
            return []
        rdd = dependencies[0].rdd()
    found: list[Split] = []
    for partition in rdd.partitions():
        for part in partition.files():
            found.append(Split(part.urlEncodedPath(), start := part.start(), start + part.length(), part.fileSize()))
            if len(found) > _MOST_SPLITS:
                return []
    return found
