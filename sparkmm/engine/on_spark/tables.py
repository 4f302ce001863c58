"""Tables in Spark's catalogue. A matrix's shape and labels are kept in the metadata of its table's first column."""

from __future__ import annotations

import contextlib
import uuid
from typing import TYPE_CHECKING

from sparkmm.engine.on_spark import failures

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_KEY, _NAME_KEY = "sparkmm", "sparkmm.table"


def _short(name: str) -> str:
    return name.rpartition(".")[2].strip("`").lower()


def description_of(spark: SparkSession, name: str) -> str | None:
    """What `save` was given. A column keeps its metadata in a filtered view or copy, for which that is not true."""
    saved = next((field.metadata or {} for field in spark.table(name).schema), {})
    if saved.get(_NAME_KEY) != _short(name) or spark.catalog.getTable(name).tableType in ("VIEW", "TEMPORARY"):
        return None
    return saved.get(_KEY)


def exists(spark: SparkSession, name: str) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return bool(spark.catalog.tableExists(name))
    except AnalysisException:  # it is not even the name of a table
        return False


def save(frame: DataFrame, name: str, description: str) -> None:
    """An earlier table of that name stays whole until the new one is."""
    from pyspark.errors import AnalysisException

    spark, frame = (
        frame.sparkSession,
        frame.withMetadata(frame.columns[0], {_KEY: description, _NAME_KEY: _short(name)}),
    )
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
    except BaseException:
        with contextlib.suppress(Exception):
            spark.sql("DROP TABLE IF EXISTS IDENTIFIER(:name)", {"name": draft})
        raise
    with failures.explained(f"putting the finished table {draft} in the place of {name}"):
        spark.sql("DROP TABLE IDENTIFIER(:name)", {"name": name})
        # Spark 3.5 takes no parameter here. Both names have been parsed as those of tables that exist.
        spark.sql(f"ALTER TABLE {draft} RENAME TO {name}")
