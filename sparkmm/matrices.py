"""The distributed matrix that users hold."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sparkmm import request, text, views
from sparkmm.engine import algebra, gaps, products
from sparkmm.engine.source import View
from sparkmm.errors import DataError

if TYPE_CHECKING:
    import pandas
    from pyspark.sql import DataFrame
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Axis:
    """What is known of the rows, or of the columns, besides their number."""

    labels: NDArray[Any] | None = None
    inferred: bool = False  # the size is the highest index seen, so it may stretch
    unordered: object = None  # set when the order is not known to be the user's: see `order.RowOrder`
    counted: bool = False  # a pandas index of 0, 1, 2...: it shows no labels, but matches integer ones
    base: int | None = None  # of LIBSVM indices: 0 where that is certain, 1 where it is a guess
    id_column: str | None = None  # the table's column that the ids or labels came from
    hides_gaps: bool = False  # a zero would pass for a result here, so a table of it lists only the ids in use


class MatrixLike:
    """What a `Matrix` and a `Product` can both do."""

    _view: View
    _axes: tuple[Axis, Axis]
    _is_ranking = False  # it holds each row's largest entries, in order
    ndim = 2
    __array_priority__ = 100.0  # so that ``array @ self`` comes here, and does not collect the matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self._view.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type the values are stored in. Arithmetic is always in float64."""
        return self._view.source.packing.dtype

    @property
    def is_sparse(self) -> bool:
        return self._view.source.is_sparse

    @property
    def T(self) -> Matrix:
        """The transpose. Nothing moves, and the two share one cache and one set of norms."""
        return Matrix(self._view.T, self._axes[::-1])

    @property
    def row_labels(self) -> NDArray[Any] | None:
        """The rows' names, or None where they are just positions."""
        return self._axes[0].labels

    @property
    def column_labels(self) -> NDArray[Any] | None:
        return self._axes[1].labels

    def to_numpy(self) -> NDArray[Any]:
        """A new dense array. One too large for the driver is refused before it is allocated."""
        return algebra.to_dense(self._view)

    def to_scipy(self) -> csr_array:
        return algebra.to_sparse(self._view)

    def to_pandas(self) -> pandas.DataFrame:
        """A dense table, with the labels as its index and columns."""
        import pandas

        from sparkmm import observations

        shown = observations.as_table(self)
        return pandas.DataFrame(shown.to_numpy(), shown.row_labels, shown.column_labels, copy=False)

    def to_dataframe(self) -> DataFrame:
        """A lazy Spark DataFrame: ``(index, values)`` if dense, ``(row, column, value)`` if sparse."""
        from sparkmm import observations
        from sparkmm.io import exports

        return exports.to_dataframe(observations.for_export(self))

    def to_mllib(self) -> Any:
        """An MLlib IndexedRowMatrix if dense, or CoordinateMatrix if sparse. Labels are left behind."""
        from sparkmm import observations
        from sparkmm.engine import mllib
        from sparkmm.io import exports

        A = observations.for_export(self)
        return mllib.from_frame(exports.to_dataframe(A, labelled=False), A.shape, A.is_sparse)

    def top_k(self, k: int, *, diagonal: bool = True) -> DataFrame:
        """Each row's ``k`` largest entries, as a lazy Spark DataFrame of ``(row, column, value, rank)``.

        A distributed matrix is never formed whole: each block is computed, cut down and dropped.
        Ties go to the earlier column, and neither a sparse matrix's zeros nor the gaps between ids are candidates.

        Parameters
        ----------
        diagonal : bool
            False passes over the entry whose column has the row's own index or label.
        """
        from sparkmm.io import exports

        return exports.to_dataframe(self._largest(k, diagonal), ranked=True)

    def _largest(self, k: int, diagonal: bool) -> Matrix:
        from sparkmm import observations, operands

        k = request.whole_number("k", k)
        present = self._view.present
        own = None
        if not diagonal and (any(present) or any(axis.labels is not None for axis in self._axes)):
            own = operands.own_columns(observations.listed(self))
        best = View(algebra.largest(gaps.observed(self._view), k, diagonal, own))
        ranking = Matrix(gaps.opened(best, *present), self._axes)
        ranking._is_ranking = True
        return ranking

    def write(self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False) -> None:
        """Write the matrix, whole or not at all. The format follows the path's ending unless given."""
        from sparkmm import observations
        from sparkmm.io import writing

        shown = observations.for_format(self, writing.format_of(os.fspath(path), format)[0])
        writing.write(shown, os.fspath(path), format, overwrite)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("A distributed matrix cannot be viewed as an array without a copy.")
        return np.asarray(self.to_numpy(), dtype)

    def _require_defined(self) -> None:
        if self._view.source.undefined is not None:
            raise DataError(self._view.source.undefined)

    def _times(self, right: View, transposed: bool) -> View:
        return products.product(self._view if transposed else self._view.T, right)

    def _apply(self, other: Any, transposed: bool) -> Any:
        """``self @ other``, or ``other @ self`` computed as the transpose of ``self.T @ other.T``."""
        from sparkmm import inputs, operands

        self._require_defined()
        is_array = isinstance(other, np.ndarray | list | tuple)
        right = inputs.matrix(other)
        is_vector = (np.ndim(other) if is_array else getattr(other, "ndim", 2)) == 1
        left = self.T if transposed else Matrix(self._view, self._axes)
        both = operands.match(left, right.T if transposed and not is_vector else right)
        unchanged = both.a == left._view.T
        value = self._times(both.b, transposed) if unchanged else products.product(both.a, both.b)
        result = Matrix(gaps.opened(value, *both.present), both.axes)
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

    def __init__(self, view: View, axes: tuple[Axis, Axis] = (Axis(), Axis()), notes: tuple[str, ...] = ()) -> None:
        self._view = view
        self._axes = axes
        self._notes = notes  # how the input was understood

    def cache(self) -> Matrix:
        """Load the blocks into the executors' memory now, spilling to disk, and return this matrix."""
        gaps.to_cache(self._view.source).persist()
        return self

    def unpersist(self) -> Matrix:
        """Free the cache. Dropping the last reference to the matrix does so too."""
        gaps.to_cache(self._view.source).unpersist()
        return self

    def __reduce__(self) -> Any:
        raise TypeError("A Matrix cannot be pickled or used inside a Spark task. Use to_numpy() or write().")

    def _repr_html_(self) -> str:
        return views.matrix(self, self._notes)

    def __repr__(self) -> str:
        kind = "sparse" if self.is_sparse else "dense"
        cached = ", cached" if gaps.to_cache(self._view.source).cache is not None else ""
        return f"<Matrix {text.shape(self.shape)}: {kind} {self.dtype}{cached}>"
