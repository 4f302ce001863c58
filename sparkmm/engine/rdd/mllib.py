"""MLlib's distributed matrices, reached through DataFrames so that their rows stay in the JVM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sparkmm.engine.rdd import jobs, ordering, session
from sparkmm.engine.spark_interface import RowOrder

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_GETTERS = {
    "IndexedRowMatrix": "getIndexedRows",
    "CoordinateMatrix": "getMatrixEntries",
    "BlockMatrix": "getMatrixBlocks",
}


def to_frame(x: Any, kind: str) -> tuple[DataFrame, tuple[int, int] | None]:
    from pyspark.mllib.common import callMLlibFunc
    from pyspark.mllib.linalg import VectorUDT
    from pyspark.sql.types import StructType

    with jobs.job(f"opening the {kind}"):
        if kind == "RowMatrix":  # MLlib offers no frame of these
            rows = x.rows.map(lambda vector: (vector,))
            return session.session().createDataFrame(rows, StructType().add("vector", VectorUDT())), None
        return callMLlibFunc(_GETTERS[kind], x._java_matrix_wrapper._java_model), (x.numRows(), x.numCols())


def row_order(row_matrix: Any) -> RowOrder | None:
    with jobs.job("looking at the row order"):
        return ordering.of_rdd(row_matrix._java_matrix_wrapper._java_model.rows())


def from_frame(frame: DataFrame, shape: tuple[int, int], is_sparse: bool) -> Any:
    from pyspark.ml.functions import array_to_vector
    from pyspark.mllib.common import callMLlibFunc
    from pyspark.mllib.linalg.distributed import CoordinateMatrix, IndexedRowMatrix
    from pyspark.mllib.util import MLUtils

    with jobs.job("making an MLlib matrix"):
        if is_sparse:
            entries = frame.selectExpr("row", "column", "cast(value as double)")
            return CoordinateMatrix(callMLlibFunc("createCoordinateMatrix", entries, *shape))
        rows = MLUtils.convertVectorColumnsFromML(
            frame.select("index", array_to_vector(frame["values"]).alias("vector"))
        )
        return IndexedRowMatrix(callMLlibFunc("createIndexedRowMatrix", rows, *shape))
