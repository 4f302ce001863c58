"""Tables in Spark's catalogue. A matrix's shape and labels are kept in the metadata of its table's first column."""

from __future__ import annotations

import contextlib
import uuid
from typing import TYPE_CHECKING

from sparkmm.engine.on_spark import failures

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_KEY = "sparkmm"


def description_of(frame: DataFrame) -> str | None:
    """What `save` was given. It holds only for the whole table, though a column keeps it through a filter."""
    return next((field.metadata[_KEY] for field in frame.schema.fields[:1] if _KEY in (field.metadata or {})), None)


def exists(spark: SparkSession, name: str) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return bool(spark.catalog.tableExists(name))
    except AnalysisException:  # it is not even the name of a table
        return False


def save(frame: DataFrame, name: str, description: str) -> None:
    """An earlier table of that name stays whole until the new one is."""
    from pyspark.errors import AnalysisException

    spark, frame = frame.sparkSession, frame.withMetadata(frame.columns[0], {_KEY: description})
    if not exists(spark, name):
        frame.write.saveAsTable(name)
        return
    try:
        frame.writeTo(name).replace()  # in one step, as Delta and Iceberg can
        return
    except AnalysisException as error:
        if "UNSUPPORTED_FEATURE" not in str(error):
            raise
    ending = f"_draft_{uuid.uuid4().hex[:8]}"
    draft = f"{name[:-1]}{ending}`" if name.endswith("`") else name + ending
    try:
        frame.write.saveAsTable(draft)
        spark.sql("DROP TABLE IDENTIFIER(:name)", {"name": name})
    except BaseException:
        with contextlib.suppress(Exception):
            spark.sql("DROP TABLE IF EXISTS IDENTIFIER(:name)", {"name": draft})
        raise
    with failures.explained(f"renaming the finished table {draft} to {name}"):
        spark.sql("ALTER TABLE IDENTIFIER(:draft) RENAME TO IDENTIFIER(:name)", {"draft": draft, "name": name})
