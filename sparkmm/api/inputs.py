"""The public ways to make a `Matrix`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from sparkmm.api.matrices import Matrix, labelled
from sparkmm.api.sketch import Sketch
from sparkmm.distributed import unknowns
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import UsageError
from sparkmm.io.options import Name, Options


def matrix(
    x: Any,
    *,
    layout: str | None = None,
    row: Name | None = None,
    column: Name | None = None,
    value: Name | None = None,
    columns: Sequence[Name] | Name | None = None,
    drop: Sequence[Name] | Name | None = None,
    names: Sequence[str] | None = None,
    shape: tuple[int, int] | None = None,
    relabel: bool = False,
    symmetric: bool = False,
    partitions: int | None = None,
    base: int | None = None,
    missing: str = "refuse",
) -> Matrix:
    """A `Matrix` from a NumPy, SciPy, pandas, Spark DataFrame, RDD or MLlib object.

    Parameters
    ----------
    x
        An RDD holds (index, vector) pairs; for one of columns, use ``matrix(rdd).T``. A vector is one column.
    layout : {"grid", "entries"}
        Whether a table has a matrix row, or one (row, column, value) entry, in each of its rows.
    row, column, value : names or positions
        A table's columns of row ids, column ids and values. Giving ``column`` means entries, and each
        counts 1 if ``row`` is given too but not ``value``. A grid's ids are by default in a column named
        ``index``, ``id`` or ``row``; with none, its rows are numbered in their present order.
    columns, drop : names, positions or ranges such as "0:784"
        A grid's columns to use, or to leave out. By default the one array or vector column, else all.
    names : list of str
        New names for a table's columns.
    shape : (rows, columns)
        Without it, a size that is inferred from ids stretches to match another operand.
    relabel : bool
        Treat integer ids like text ones: as labels, sorted, and numbered from 0.
    symmetric : bool
        Mirror each entry, as for an undirected edge list that gives every edge once.
    partitions : int
        For an array: work on Spark, in this many tasks. By default 16 MB or less stays in this process.
    base : {0, 1}
        The first id in a table of entries. With 1, as R, MATLAB and Julia count, id 1 is position 0.
    missing : {"refuse", "zero", "drop", "unknown"}
        What a NaN, a null or an empty cell means. "drop" leaves out its row, and takes a pass now. With "unknown",
        covariance and correlation are pairwise, PCA puts in the column's mean, and products refuse. An absent entry
        is then unknown too.

    Notes
    -----
    A grid's rows are observations. Statistics see only the rows that it has, unless ``shape`` is given.
    Rows that share a text name, or an id that was guessed from a column's name, stay apart. Rows that
    share an integer id in a column named with ``row`` add, with a warning.

    An array is copied unless it is read-only. An RDD is read once, and a DataFrame's ids are, to find
    the shape. Entries are shuffled once, and repeated ones add. float32 is stored as float32.

    Examples
    --------
    >>> import pandas, sparkmm
    >>> visits = pandas.DataFrame({"who": ["b", "a", "b"], "page": ["x", "y", "x"]})
    >>> sparkmm.matrix(visits, row="who", column="page").to_pandas()
         x    y
    a  0.0  1.0
    b  2.0  0.0
    """
    table = layout, row, column, value, columns, drop, names, shape, relabel, symmetric
    options = Options(*table, partitions=partitions, base=base, missing=missing)
    found = labelled(x, options, allows_unknowns=True)
    return x if isinstance(x, Matrix) else Matrix(unknowns.settled(found, missing))


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    layout: str | None = None,
    row: Name | None = None,
    column: Name | None = None,
    value: Name | None = None,
    columns: Sequence[Name] | Name | None = None,
    drop: Sequence[Name] | Name | None = None,
    names: Sequence[str] | None = None,
    shape: tuple[int, int] | None = None,
    relabel: bool = False,
    symmetric: bool = False,
    header: bool | None = None,
    skip: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    base: int | None = None,
    missing: str = "refuse",
) -> Matrix:
    """A `Matrix` from a file, folder, glob, store, saved sketch or table. The options not listed are `matrix`'s.

    How the file was saved is worked out from its content. Where that cannot be told, the error says
    which option to give. Each task reads its own part, except of a text file of 16 MB or less.

    Parameters
    ----------
    path
        A path or URI, as Spark would take it. Where there is no such file, it may name a table in Spark's catalogue.
    format : {"parquet", "csv", "tsv", "mtx", "libsvm", "npy", "npz", "10x", "h5", "store", "sketch", "table"}
        "10x" is a folder of 10x Genomics, and "h5" is one of its .h5 files or an .h5ad file, which need h5py.
    header : bool
        Whether a delimited file's first line of cells names the columns.
    skip : int
        Lines to pass over at the top of each delimited file.
    delimiter, decimal, encoding : str
        Such as ";", "," and "cp1252". The delimiter " " stands for any run of spaces and tabs.
        Whichever of "." and "," is not the decimal mark may separate thousands.
    base : {0, 1}
        The first id in a table of entries, by default 0. In a LIBSVM file it is by default 1, unless
        index 0 appears.
    """
    from sparkmm.io import reading

    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"read takes a path, not {type(path).__name__}. For an object, use sparkmm.matrix.")
    table = layout, row, column, value, columns, drop, names, shape, relabel, symmetric
    options = Options(
        *table,
        header=header,
        skip=skip,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        base=base,
        missing=missing,
    )
    found = reading.read(os.fspath(path), format, options)
    return Matrix(unknowns.settled(found, missing)) if isinstance(found, Labelled) else Sketch(found)


def prepare(A: Any, path: str | os.PathLike[str], *, append: bool = False, overwrite: bool = False) -> Matrix:
    """Write A as an indexed store, from which a query reads only the rows it drew, and return it.

    The store holds the rows, their norms, and summaries from which the Gram matrix, covariance, correlation and PCA of
    any range of rows take only a sample. Writing takes a pilot and one pass over A, and then one over the written rows.
    It either completes or leaves the path as it was. `read` opens it later.

    Parameters
    ----------
    A
        A `Matrix`, or anything that `matrix` accepts.
    path
        A folder or URI that every executor, or Spark's own connectors, can reach.
    append : bool
        Add A's rows after those of the store at ``path``, without rewriting them. If the new rows have drifted
        from the old ones, every row is read to summarise them again.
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
    store.write(labelled(A), os.fspath(path), append=append, overwrite=overwrite)
    return Matrix(store.read(os.fspath(path), Options()))


def upgrade(path: str | os.PathLike[str]) -> Matrix:
    """Bring the store at ``path`` to the newest format, so that its ranges can be queried quickly, and return it.

    It reads every row once, and rewrites none. It either completes or leaves the store as it was. Earlier releases
    cannot open the result. On a store of the newest format, it finds new directions and frees outdated summaries.

    Examples
    --------
    >>> import tempfile, numpy as np, sparkmm
    >>> folder = tempfile.TemporaryDirectory()
    >>> _ = sparkmm.prepare(np.ones((1000, 4)), folder.name)
    >>> sparkmm.upgrade(folder.name).shape
    (1000, 4)
    >>> folder.cleanup()
    """
    from sparkmm.io import store

    store.upgrade(os.fspath(path))
    return Matrix(store.read(os.fspath(path), Options()))
