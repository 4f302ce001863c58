"""A DataFrame's columns, known by position and by their Arrow types."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import Column, DataFrame

PLACE_BITS = 33  # a row's *mark*, from monotonically_increasing_id, has its place in these bits and its partition above
_MOST_FILTERED_BY_SPARK = 2**18


def by_position(frame: DataFrame) -> DataFrame:
    """Columns named c0, c1, ..., as the user's may repeat or hold dots, and ML vectors as plain structs."""
    from pyspark.sql import functions as F
    from pyspark.sql.types import UserDefinedType

    renamed = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    wrapped = [f"c{i}" for i, field in enumerate(frame.schema) if isinstance(field.dataType, UserDefinedType)]
    return renamed.withColumns({name: F.unwrap_udt(name) for name in wrapped}) if wrapped else renamed


def chosen(frame: DataFrame, columns: Sequence[int]) -> DataFrame:
    """Some columns of a frame that is `by_position`, named by their new positions."""
    return frame.selectExpr(*(f"c{column} as c{i}" for i, column in enumerate(columns)))


def arrow_types(frame: DataFrame) -> list[pa.DataType]:
    import pyarrow as pa
    from pyspark.sql.pandas.types import to_arrow_type

    def convert(kind: Any) -> pa.DataType:
        try:
            return to_arrow_type(kind)
        except Exception:  # only matters if the column is chosen, and then it is refused as not a number
            return pa.null()

    return [convert(field.dataType) for field in frame.schema]


def first_row(frame: DataFrame) -> pa.RecordBatch | None:
    import pyarrow as pa

    rows = frame.take(1)  # as Arrow batches, a limit would start every partition
    schema = pa.schema(zip(frame.columns, arrow_types(frame), strict=True))
    return pa.RecordBatch.from_pylist([rows[0].asDict(recursive=True)], schema) if rows else None


def long_array(values: Ints) -> Column:
    """An array literal. As one string it needs no job, no pandas and no call to the JVM for each number."""
    from pyspark.sql import functions as F

    return F.split(F.lit(",".join(map(str, values.tolist()))), ",").cast("array<long>")


def narrowed(frame: DataFrame, ids: int | None, wanted: Ints | None) -> DataFrame:
    """Only the rows whose column ``ids`` is in ``wanted``, if those are few enough to be written into the query."""
    from pyspark.sql import functions as F

    if ids is None or wanted is None or not 0 < len(wanted) <= _MOST_FILTERED_BY_SPARK:
        return frame
    asked = frame.sparkSession.range(0, 1, 1, 1).select(F.explode(long_array(wanted)).alias("asked"))
    return frame.join(F.broadcast(asked), F.col(f"c{ids}") == F.col("asked"), "left_semi")


def position(partitions: Ints, counts: Ints) -> Column:
    """Each row's position, from its column ``mark`` and the ``counts`` of rows in some ``partitions``."""
    from pyspark.sql import functions as F

    sizes = np.bincount(partitions, counts, 1).astype(np.int64)
    start = F.element_at(long_array(np.cumsum(sizes) - sizes), (F.shiftright("mark", PLACE_BITS) + 1).cast("int"))
    return start + F.col("mark").bitwiseAND(2**PLACE_BITS - 1)


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
