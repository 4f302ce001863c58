"""MLlib's products, driven in the JVM so that no row passes through Python while the clock runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sparkmm


def _jvm() -> Any:
    return sparkmm.session().sparkContext._jvm


def require_native_blas() -> str:
    name = _jvm().dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()
    maps = Path(f"/proc/{_jvm().java.lang.ProcessHandle.current().pid()}/maps")
    if name != "JNIBLAS" or (maps.exists() and "openblas" not in maps.read_text()):
        raise SystemExit(
            f"MLlib is using {name} without OpenBLAS, which would flatter sparkmm. "
            "Install it (Debian: libopenblas0-pthread)."
        )
    return f"{name} on OpenBLAS"


def require_native_arpack() -> str:
    name = _jvm().dev.ludovic.netlib.arpack.ARPACK.getInstance().getClass().getSimpleName()
    if name != "JNIARPACK":
        raise SystemExit(f"MLlib is using {name}, which would flatter sparkmm. Install ARPACK (Debian: libarpack2).")
    return name


def require_native_lapack() -> str:
    name = _jvm().dev.ludovic.netlib.lapack.LAPACK.getInstance().getClass().getSimpleName()
    if name != "JNILAPACK":
        raise SystemExit(f"MLlib is using {name}, which would flatter sparkmm. Install OpenBLAS, which has LAPACK.")
    return name


def _of_vectors(frame: Any) -> Any:
    from pyspark.mllib.linalg.distributed import RowMatrix

    wrapped = RowMatrix(frame)  # frees its Java object when it goes, so a second one is made over the same rows
    return _jvm().org.apache.spark.mllib.linalg.distributed.RowMatrix(wrapped._java_matrix_wrapper._java_model.rows())


def row_matrix(folder: Path) -> Any:
    from pyspark.mllib.linalg import VectorUDT
    from pyspark.sql.types import StructType

    return _of_vectors(sparkmm.session().read.schema(StructType().add("features", VectorUDT())).parquet(str(folder)))


def from_arrays(frame: Any, column: str) -> Any:
    from pyspark.ml.functions import array_to_vector
    from pyspark.mllib.util import MLUtils

    return _of_vectors(
        MLUtils.convertVectorColumnsFromML(frame.select(array_to_vector(frame[column]).alias("features")))
    )


def from_sparse(x: Any) -> Any:
    """A cached RowMatrix."""
    from pyspark.mllib.linalg import SparseVector

    x, spark = x.sorted_indices(), sparkmm.session()
    spans = zip(x.indptr[:-1], x.indptr[1:], strict=True)
    vectors = [(SparseVector(x.shape[1], x.indices[low:high], x.data[low:high]),) for low, high in spans]
    rows = _of_vectors(spark.createDataFrame(spark.sparkContext.parallelize(vectors), ["features"]))
    rows.rows().cache().count()
    return rows


def _later(matrix: Any) -> Callable[[], Any]:
    from pyspark.mllib.common import _java2py

    return lambda: _java2py(sparkmm.session().sparkContext, matrix).toArray()  # type: ignore[union-attr]


def gramian(rows: Any) -> Callable[[], Any]:
    return _later(rows.computeGramianMatrix())


def covariance(rows: Any) -> Callable[[], Any]:
    return _later(rows.computeCovariance())


def triangle(rows: Any) -> Callable[[], Any]:
    """Like ours, its Q is lazy, so it is not asked for."""
    return _later(rows.tallSkinnyQR(False).R())


def labelled_frame(folder: Path) -> Any:
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    schema = StructType().add("features", VectorUDT()).add("label", "double")
    return sparkmm.session().read.schema(schema).parquet(str(folder))


def normal_equations(frame: Any) -> Any:
    """The coefficients, with no intercept. The summary that the model has is lazy."""
    from pyspark.ml.regression import LinearRegression

    return LinearRegression(solver="normal", fitIntercept=False).fit(frame).coefficients.toArray()


def principal_axes(rows: Any, k: int) -> Callable[[], Any]:
    columns = _later(rows.computePrincipalComponents(k))
    return lambda: columns().T


def singular_values(rows: Any, k: int) -> Callable[[], Any]:
    return _later(rows.computeSVD(k, False, 1e-9).s())


def right_vectors(rows: Any, k: int) -> Callable[[], Any]:
    """With MLlib's defaults. Like ours, its long factor is lazy, so it is not asked for."""
    return _later(rows.computeSVD(k, False, 1e-9).V())


def column_similarities(rows: Any, threshold: float) -> Callable[[], Any]:
    """DIMSUM's estimates are only counted. Those of at least the threshold are fetched later, with i < j."""
    from pyspark.sql import DataFrame

    estimates = rows.columnSimilarities(threshold)
    estimates.entries().count()

    def fetched() -> Any:
        entries = _jvm().org.apache.spark.mllib.api.python.PythonMLLibAPI().getMatrixEntries(estimates)
        return DataFrame(entries, sparkmm.session()).where(f"value >= {threshold}").toPandas()

    return fetched


def block_matrix(path: Path, block_rows: int, block_columns: int) -> Any:
    """A cached BlockMatrix of a .npy file. MLlib's own toBlockMatrix takes far longer than the product."""
    from pyspark.mllib.common import _to_java_object_rdd
    from pyspark.mllib.linalg import DenseMatrix

    sc = sparkmm.session().sparkContext
    rows, columns = np.load(path, mmap_mode="r").shape
    places = [(i, j) for i in range(-(-rows // block_rows)) for j in range(-(-columns // block_columns))]
    keys = sc.parallelize(places, max(sc.defaultParallelism, rows // 8192))

    def cut(part: Iterator[tuple[int, int]]) -> Iterator[Any]:
        x = np.load(path, mmap_mode="r")
        for i, j in part:
            block = x[i * block_rows : (i + 1) * block_rows, j * block_columns : (j + 1) * block_columns]
            yield DenseMatrix(block.shape[0], block.shape[1], block.ravel(order="F"))

    mllib = _jvm().org.apache.spark.mllib
    java_keys = mllib.api.python.SerDe.asTupleRDD(_to_java_object_rdd(keys).rdd()).toJavaRDD()
    blocks = java_keys.zip(_to_java_object_rdd(keys.mapPartitions(cut)))  # type: ignore[arg-type]
    matrix = mllib.linalg.distributed.BlockMatrix(blocks.rdd(), block_rows, block_columns, rows, columns).cache()
    matrix.blocks().count()
    return matrix


def block_product(matrix: Any, splits: int) -> Callable[[], Any]:
    return _later(matrix.transpose().multiply(matrix, splits).toLocalMatrix())


def square_product(left: Path, right: Path, block_side: int) -> Callable[[], Any]:
    a, b = (block_matrix(path, block_side, block_side) for path in (left, right))
    product = a.multiply(b).toLocalMatrix()
    for matrix in (a, b):
        matrix.blocks().unpersist(True)
    return _later(product)
