"""Tables by name, on whichever kind of session is in use."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sparkmm.engine import choosing
from sparkmm.engine.on_spark import failures, tables

if TYPE_CHECKING:
    from sparkmm.engine.spark_interface import DataFrame


def has_table(name: str) -> bool:
    with failures.explained(f"looking for the table {name}"):
        return tables.exists(choosing.spark().session(), name)


def load_table(name: str) -> tuple[DataFrame, str | None]:
    """Its rows, and its description if sparkmm saved it."""
    with failures.explained(f"opening the table {name}"):
        spark = choosing.spark().session()
        return spark.table(name), tables.description_of(spark, name)


def save_table(frame: DataFrame, name: str, description: str) -> None:
    with choosing.spark().job(f"writing the table {name}"):
        tables.save(frame, name, description)
