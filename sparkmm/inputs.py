"""The public ways to make a `Matrix`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from scipy import sparse

from sparkmm.engine import session
from sparkmm.errors import UsageError
from sparkmm.io import memory
from sparkmm.io.options import Name, Options
from sparkmm.matrices import Matrix, MatrixLike


def matrix(
    x: Any,
    *,
    row: Name | None = None,
    columns: Sequence[Name] | Name | None = None,
    drop: Sequence[Name] | Name | None = None,
    shape: tuple[int, int] | None = None,
    partitions: int | None = None,
) -> Matrix:
    """A `Matrix` from a NumPy array, a SciPy sparse matrix, a Spark DataFrame or an RDD of (index, vector).

    Parameters
    ----------
    x
        A vector is taken as one column. For an RDD of columns, use ``matrix(rdd).T``.
    row : str or int
        The DataFrame's column of row ids. By default an integer column named ``index``, ``id`` or
        ``row``; with none, the rows are pinned in their present order.
    columns, drop : names or positions
        The columns to use, or to leave out. By default the one array or vector column, else all.
    shape : (rows, columns)
        Without it, the number of rows is inferred from the ids, and stretches to match another operand.
    partitions : int
        For data in memory: work on Spark, in this many tasks. By default 16 MB or less stays on the driver.

    Notes
    -----
    An array is copied unless it is read-only. An RDD is read once, and a DataFrame's ids are, to find
    the shape. float32 is stored as float32.

    Examples
    --------
    >>> import sparkmm
    >>> rows = sparkmm.session().sparkContext.parallelize([(0, [1.0, 2.0]), (2, [3.0, 4.0])])
    >>> sparkmm.matrix(rows).to_numpy()
    array([[1., 2.],
           [0., 0.],
           [3., 4.]])
    """
    options = Options(row=row, columns=columns, drop=drop, shape=shape, partitions=partitions)
    if isinstance(x, MatrixLike):
        options.allow("a Matrix")
        return x if isinstance(x, Matrix) else Matrix(x._view, x._axes)
    if sparse.issparse(x):
        return memory.from_sparse(x, options)
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(x).__mro__}
    if any(kind.startswith("pyspark.sql.connect") for kind in kinds):
        raise session.needs_classic()
    if "pyspark.sql.dataframe.DataFrame" in kinds:
        from sparkmm.io import dataframes, grids

        options.allow("a DataFrame", "row", "columns", "drop", "shape")
        return grids.read(dataframes.FrameTable(x), options)
    if kinds & {"pyspark.rdd.RDD", "pyspark.core.rdd.RDD"}:
        from sparkmm.io import rdds

        return rdds.read(x, options)
    if isinstance(x, str | os.PathLike):
        raise UsageError(f"{os.fspath(x)!r} looks like a path. Open it with sparkmm.read.")
    if isinstance(x, list | tuple) or hasattr(x, "__array__"):
        return memory.from_dense(x, options)
    raise UsageError(
        f"Cannot make a matrix from {type(x).__name__}. Pass a NumPy array, a SciPy sparse matrix, "
        "a Spark DataFrame or an RDD."
    )


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    row: Name | None = None,
    columns: Sequence[Name] | Name | None = None,
    drop: Sequence[Name] | Name | None = None,
    shape: tuple[int, int] | None = None,
) -> Matrix:
    """A `Matrix` from a Parquet or .npy file, a folder or glob of them, or a store.

    The executors read the data when it is used. The other options are those of `matrix`.

    Parameters
    ----------
    path
        A path or URI.
    format : {"parquet", "npy", "store"}
        By default it is recognised from the files.
    """
    from sparkmm.io import reading

    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"read takes a path, not {type(path).__name__}. For an object, use sparkmm.matrix.")
    return reading.read(os.fspath(path), format, Options(row=row, columns=columns, drop=drop, shape=shape))


def prepare(A: Any, path: str | os.PathLike[str], *, append: bool = False, overwrite: bool = False) -> Matrix:
    """Write A as an indexed store, from which a query reads only the rows it drew, and return it.

    The store holds the rows, their norms and the deflation summary of the Gram matrix. Writing takes a
    pilot and one pass, and either completes or leaves the path as it was. `read` opens it later.

    Parameters
    ----------
    A
        A `Matrix`, or anything that `matrix` accepts.
    path
        A folder or URI that the driver and every executor can reach.
    append : bool
        Add A's rows after those of the store at ``path``, without rewriting them.
    overwrite : bool
        Replace the store at ``path``.

    Examples
    --------
    >>> import tempfile, numpy as np, sparkmm
    >>> folder = tempfile.TemporaryDirectory()
    >>> sparkmm.prepare(np.ones((1000, 4)), folder.name).shape
    (1000, 4)
    >>> sparkmm.prepare(np.ones((500, 4)), folder.name, append=True).shape
    (1500, 4)
    >>> folder.cleanup()
    """
    from sparkmm.io import store

    if append and overwrite:
        raise UsageError("Give append or overwrite, not both.")
    store.write(matrix(A), os.fspath(path), append=append, overwrite=overwrite)
    return store.read(os.fspath(path), Options())
