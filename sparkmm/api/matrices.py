"""The matrix that users hold, and how a call's argument becomes one."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparkmm import checks, engine, text
from sparkmm.algorithms import exact, top_k
from sparkmm.api import display
from sparkmm.distributed import (
    collecting,
    describing,
    first_read,
    gaps,
    indexing,
    observations,
    operands,
    pilots,
    unknowns,
)
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError, UsageError
from sparkmm.io import memory
from sparkmm.io.options import Options

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import csr_array

    from sparkmm.engine import DataFrame

EarlyWork: TypeAlias = Callable[[], first_read.Work | None]


class MatrixLike:
    """What a `Matrix` and a `Product` can both do."""

    _labelled: Labelled
    ndim = 2
    __array_priority__ = 100.0  # so that ``array @ self`` comes here, and does not collect the matrix

    @property
    def _view(self) -> View:
        return self._labelled.view

    @property
    def _axes(self) -> tuple[Axis, Axis]:
        return self._labelled.axes

    @property
    def shape(self) -> tuple[int, int]:
        return self._view.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type the values are stored in. It does not decide that of the arithmetic."""
        return self._view.source.packing.dtype

    @property
    def is_sparse(self) -> bool:
        return self._view.source.is_sparse

    @property
    def T(self) -> Matrix:
        """The transpose. Nothing moves, and the two share one cache and one set of norms."""
        return Matrix(self._labelled.T)

    @property
    def row_labels(self) -> NDArray[Any] | None:
        """The rows' names, or None where they are just positions."""
        return self._axes[0].labels

    @property
    def column_labels(self) -> NDArray[Any] | None:
        return self._axes[1].labels

    def to_numpy(self) -> NDArray[Any]:
        """A new dense array. One too large for the driver is refused before it is allocated."""
        return collecting.to_dense(self._view, self._labelled.has_unknowns)

    def to_scipy(self) -> csr_array:
        return collecting.to_sparse(unknowns.for_export(self._labelled).view)

    def to_pandas(self) -> pandas.DataFrame:
        """A dense table, with the labels as its index and columns."""
        import pandas

        shown = observations.as_table(self._labelled)
        values = collecting.to_dense(shown.view, shown.has_unknowns)
        rows, columns = (axis.index if axis.labels is None else axis.labels for axis in shown.axes)
        return pandas.DataFrame(values, rows, columns, copy=False)

    def to_dataframe(self) -> DataFrame:
        """A lazy Spark DataFrame: ``(index, values)`` if dense, ``(row, column, value)`` if sparse."""
        from sparkmm.io import exports

        return exports.to_dataframe(observations.for_export(unknowns.for_export(self._labelled)))

    def to_mllib(self) -> Any:
        """An MLlib IndexedRowMatrix if dense, or CoordinateMatrix if sparse. Labels are left behind."""
        from sparkmm.io import exports

        A = observations.for_export(unknowns.for_export(self._labelled))
        return engine.spark().to_mllib(exports.to_dataframe(A, labelled=False), A.shape, A.is_sparse)

    def top_k(self, k: int, *, diagonal: bool = True) -> DataFrame:
        """Each row's ``k`` largest entries, as a lazy Spark DataFrame of ``(row, column, value, rank)``.

        A distributed matrix is never formed whole. A large product is not formed at all: its operands are searched,
        as by `nearest`, and small ones are read during this call.
        Ties go to the earlier column, and neither a sparse matrix's zeros nor the gaps between ids are candidates.

        Parameters
        ----------
        diagonal : bool
            False passes over the entry whose column has the row's own index or label.
        """
        from sparkmm.io import exports

        return exports.to_dataframe(self._largest(k, diagonal)._labelled, ranked=True)

    def _largest(self, k: int, diagonal: bool) -> Matrix:
        self._require_known()
        return Matrix(top_k.largest(self._labelled, checks.whole_number("k", k), diagonal))

    def write(self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False) -> None:
        """Write the matrix, whole or not at all. The format follows the path's ending unless given.

        With ``format="table"``, ``path`` is the name of a table in Spark's catalogue.
        """
        from sparkmm.io import writing

        chosen = writing.format_of(os.fspath(path), format)[0]
        if self._labelled.has_unknowns and chosen == ("npy" if self.is_sparse else "npz"):
            raise UsageError(
                f"In .{chosen}, this matrix's unknown values would pass for zeros. Write .parquet or .csv."
            )
        shown = observations.for_format(unknowns.for_export(self._labelled), chosen)
        writing.write(shown, os.fspath(path), format, overwrite)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("A distributed matrix cannot be viewed as an array without a copy.")
        return np.asarray(self.to_numpy(), dtype)

    def __getitem__(self, key: Any) -> Matrix:
        """``A[rows]`` or ``A[rows, columns]``, as a lazy `Matrix` that always has two dimensions.

        Each key is a slice, a position or a list of them, a mask, or a label or a list of them. Numbers are positions
        and text is a label, so the row labelled 318 is ``A["318"]``. A slice between labels includes both its ends.
        In a grid with ids, the ids are the positions. Two lists give every row of the one with every column of the
        other, as in pandas.

        Rows that have ids or labels keep them as labels. Of a file, only the parts that hold the slice are read.

        Examples
        --------
        >>> import pandas, sparkmm
        >>> A = sparkmm.matrix(pandas.DataFrame({"x": [1.0, 2, 3], "y": [4.0, 5, 6]}, index=["a", "b", "c"]))
        >>> A[1:, "y"].to_pandas()
             y
        b  5.0
        c  6.0
        """
        return Matrix(indexing.sliced(self._labelled, key))

    __iter__ = None  # Python would otherwise go through the rows with __getitem__, at the cost of a pass for each

    def describe(self) -> pandas.DataFrame:
        """A table with a row for each column of the matrix, from one pass.

        It has the ``count`` of known values, and those that are ``missing`` and ``nonzero``. Of the known values it has
        the ``mean``, the ``variance`` and ``std`` with n − 1 as the divisor, ``min``, ``max``, ``norm_l1`` and
        ``norm_l2``.

        Examples
        --------
        >>> import sparkmm
        >>> sparkmm.matrix([[1, 0], [3, None]], missing="unknown").describe()[["count", "nonzero", "mean", "max"]]
           count  nonzero  mean  max
        0      2        2   2.0  3.0
        1      1        0   0.0  0.0
        """
        import pandas

        self._require_defined(allows_unknowns=True)
        A = observations.listed(self._labelled, rows=False)
        return pandas.DataFrame(describing.table(gaps.observed(A.view), A.has_unknowns), A.column_labels)

    def _require_known(self) -> None:
        if self._labelled.has_unknowns:
            raise DataError(unknowns.REFUSAL)

    def _require_defined(self, allows_unknowns: bool = False) -> None:
        if not allows_unknowns:
            self._require_known()
        if self._view.source.undefined is not None:
            raise DataError(self._view.source.undefined)

    def _times(self, right: View, transposed: bool) -> View:
        return exact.product(self._view if transposed else self._view.T, right)

    def _apply(self, other: Any, transposed: bool) -> Any:
        """``self @ other``, or ``other @ self`` computed as the transpose of ``self.T @ other.T``."""
        self._require_defined()
        is_array = isinstance(other, np.ndarray | list | tuple)
        right = labelled(other)
        is_vector = (np.ndim(other) if is_array else getattr(other, "ndim", 2)) == 1
        left = self._labelled.T if transposed else self._labelled
        both = operands.match(left, right.T if transposed and not is_vector else right)
        unchanged = both.a == left.view.T
        value = self._times(both.b, transposed) if unchanged else exact.product(both.a, both.b)
        result = Matrix(Labelled(gaps.opened(value, *both.present), both.axes))
        if is_vector and is_array:
            return result.to_numpy()[:, 0]
        result = result.T if transposed else result
        return result.to_numpy() if is_array else result

    def __matmul__(self, other: Any) -> Any:
        """The exact product: an array if ``other`` is a NumPy vector or matrix, else a `Matrix`."""
        return self._apply(other, transposed=False)

    def __rmatmul__(self, other: Any) -> Any:
        return self._apply(other, transposed=True)


class Matrix(MatrixLike):
    """A matrix as indexed blocks of its rows or columns. `matrix`, `read` and `prepare` make one."""

    def __init__(self, labelled: Labelled) -> None:
        self._labelled = labelled

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._labelled.notes

    def cache(self) -> Matrix:
        """Load the blocks into memory now, and return this matrix.

        On Spark the executors hold them, and spill to disk. Without Spark this process holds them, or starts Spark if
        they would pass SPARKMM_DRIVER_BYTES.
        """
        pilots.cache(gaps.to_cache(self._view.source))
        return self

    def unpersist(self) -> Matrix:
        """Free the cache. Dropping the last reference to the matrix does so too."""
        gaps.to_cache(self._view.source).unpersist()
        return self

    def __reduce__(self) -> Any:
        raise TypeError("A Matrix cannot be pickled or used inside a Spark task. Use to_numpy() or write().")

    def _repr_html_(self) -> str:
        return display.matrix(type(self).__name__, self._labelled)

    def __repr__(self) -> str:
        kind = "sparse" if self.is_sparse else "dense"
        cached = ", cached" if gaps.to_cache(self._view.source).cache is not None else ""
        return f"<Matrix {text.shape(self.shape)}: {kind} {self.dtype}{cached}>"


def labelled(x: Any, options: Options | None = None, allows_unknowns: bool = False) -> Labelled:
    """The data behind anything that `sparkmm.matrix` accepts."""
    options = options or Options()
    if isinstance(x, MatrixLike):
        options.allow_none("a Matrix")
        x._require_defined(allows_unknowns)
        return x._labelled
    if sparse.issparse(x):
        return memory.from_sparse(x, options)
    if isinstance(x, np.ndarray | list | tuple):
        return memory.from_dense(x, options)
    if isinstance(x, str | os.PathLike):
        raise UsageError(f"{os.fspath(x)!r} looks like a path. Open it with sparkmm.read.")
    from sparkmm.io import objects

    return objects.read(x, options)


def is_rdd(x: Any) -> bool:
    return "pyspark" in sys.modules and isinstance(x, sys.modules["pyspark"].RDD)


def opened(x: Any, work: EarlyWork | None = None, allows_unknowns: bool = False) -> tuple[Labelled, int]:
    """`labelled`, and the passes that it took. The read that finds a Spark object's shape also does the ``work``."""
    with engine.recording() as usage:
        if work is not None and any(kind.__module__.startswith("pyspark.") for kind in type(x).__mro__):
            from sparkmm.io import objects

            return objects.read(x, Options(), work), usage.trips
        return labelled(x, allows_unknowns=allows_unknowns), usage.trips


def both_opened(A: Any, B: Any) -> tuple[Labelled, Labelled, int]:
    """Two operands, and the most passes that opening either took.

    One object given twice becomes one matrix, whose norms and rows are then found once.
    """
    right, right_passes = opened(B)
    if A is B:
        return right, right, right_passes
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray) and A.T.__array_interface__ == B.__array_interface__:
        return right.T, right, right_passes
    left, left_passes = opened(A)
    return left, right, max(left_passes, right_passes)
