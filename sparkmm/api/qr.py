"""The public QR decomposition and least squares."""

from __future__ import annotations

import functools
import math
import numbers
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparkmm import text
from sparkmm.algorithms import lstsq as fitting
from sparkmm.algorithms import qr as decomposing
from sparkmm.api.matrices import Matrix
from sparkmm.api.sketch import unsketched
from sparkmm.distributed import gaps, memory, observations, reads, shared_rows, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View, engine_used
from sparkmm.errors import DataError, UsageError

if TYPE_CHECKING:
    import pandas


class _Deferred(Matrix):
    """A dense matrix that takes work even to describe, which is put off until more than its shape is wanted."""

    def __init__(self, make: Callable[[], Labelled], shape: tuple[int, int]) -> None:
        self._make, self._shape = make, shape

    @functools.cached_property
    def _labelled(self) -> Labelled:  # type: ignore[override]
        return self._make()

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def __repr__(self) -> str:
        return super().__repr__() if "_labelled" in vars(self) else f"<Matrix {text.shape(self.shape)}: dense float64>"


@dataclass(frozen=True, eq=False, repr=False)
class QR:
    """A = Q·R. It unpacks as ``Q, R = qr(A)``.

    Attributes
    ----------
    Q : Matrix
        m x min(m, n), with orthonormal columns and A's row labels. It is computed from A whenever it is used.
    R : Matrix
        Upper triangular, with no negative value on its diagonal, and with A's column labels.
    passes : int
        How often the call went to the data.
    engine : str
        Where the work ran: "spark", or "local" if all of it stayed in this process.
    """

    Q: Matrix
    R: Matrix
    passes: int
    engine: str

    def __iter__(self) -> Iterator[Matrix]:
        return iter((self.Q, self.R))

    def write(self, path: str | os.PathLike[str], *, format: str = "parquet", overwrite: bool = False) -> None:
        """Write a folder with a file for each of Q and R, whole or not at all."""
        from sparkmm.io import bundles

        bundles.check(os.fspath(path), overwrite)
        parts = {name: observations.for_format(part._labelled, format) for name, part in zip("QR", self, strict=True)}
        bundles.write(parts, os.fspath(path), format, overwrite)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A QR cannot be pickled. Use write(), or to_numpy() on Q and R.")

    def __repr__(self) -> str:
        shape = self.Q.shape[0], self.R.shape[1]
        return f"<QR of {text.shape(shape)}: {text.count(self.passes, 'pass', 'passes')}>"


def _require_values(shape: tuple[int, int], name: str) -> None:
    if not min(shape):
        raise DataError(f"{name} is {text.shape(shape)}, and so has no values.")


def qr(A: Any) -> QR:
    """The reduced QR decomposition of A.

    R takes one pass, in which a task holds n x n values. Q is lazy and distributed. It is orthonormal to about 1e-13
    whatever A's condition or rank. If the condition number passes 25, the first use of Q takes one more pass.

    Examples
    --------
    >>> import sparkmm
    >>> Q, R = sparkmm.qr([[3, 3], [4, 4], [0, 2]])
    >>> R.to_numpy().round(12), Q.shape
    (array([[5., 5.],
           [0., 2.]]), (3, 2))
    """
    whole, opening_passes = unsketched(A, "QR decomposition")
    view, (rows, columns) = gaps.observed(whole.view), whole.view.present
    _require_values(view.shape, "The matrix")
    with reads.counting() as seen:
        source, left = shuffle.by_rows(view), None
        if source.count < source.width:
            left, triangle = decomposing.of_few_rows(source)
        else:
            decomposing.require_room(source.width, source, "the matrix")
            triangle = decomposing.reduced(source).finished(source.count)

    def make_q() -> Labelled:
        found = View(decomposing.orthonormal(source, triangle)) if left is None else memory.view_of(left)
        return Labelled(gaps.opened(found, rows, None), (whole.axes[0], Axis()))

    R = Matrix(Labelled(gaps.opened(memory.view_of(triangle), None, columns), (Axis(), whole.axes[1])))
    passes = opening_passes + max(1, view.source.times_read(seen))
    return QR(_Deferred(make_q, (whole.shape[0], len(triangle))), R, passes, engine_used(seen, view.source))


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquares:
    """The fit B ≈ A·x + intercept. Where B is a vector, x is one too, and the intercept and the residual are numbers.

    Attributes
    ----------
    x : array
        A row for each column of A, and a column for each of B. Among equally good fits, it has the least norm.
    intercept : array or float
        For each column of B. It is 0 unless one was asked for.
    residual : array or float
        The norm of each column of A·x + intercept − B. NumPy's ``residuals`` are the squares of these.
    rank : int
        That of A, less its column means if there is an intercept.
    observations : int
        How many rows it was fitted to.
    passes : int
        How often the call went to the data.
    engine : str
        Where the work ran: "spark", or "local" if all of it stayed in this process.
    """

    x: NDArray[np.float64]
    intercept: Any
    residual: Any
    rank: int
    observations: int
    passes: int
    engine: str
    _labels: tuple[Any, Any] = field(default=(None, None))

    def to_pandas(self) -> pandas.DataFrame:
        """`x`, with A's column labels as its index and B's as its columns."""
        import pandas

        return pandas.DataFrame(self.x.reshape(len(self.x), -1), *self._labels)

    def __repr__(self) -> str:
        size = f"{text.count(self.observations, 'observation')} of {text.count(len(self.x), 'column')}"
        return f"<LeastSquares: {size}, rank {self.rank}, residual {np.linalg.norm(self.residual):.6g}>"


def check_fit_options(ridge: Any, intercept: Any) -> None:
    if isinstance(ridge, bool) or not isinstance(ridge, numbers.Real) or not 0 <= float(ridge) < math.inf:
        raise UsageError(f"ridge must be a number of at least 0, not {ridge!r}.")
    if not isinstance(intercept, bool | np.bool_):
        raise UsageError(f"intercept must be True or False, not {intercept!r}.")


def lstsq(A: Any, B: Any, *, ridge: float = 0.0, intercept: bool = False) -> LeastSquares:
    """The x that makes ‖A·x + intercept − B‖² + ridge·‖x‖² least, from one pass and a QR decomposition.

    Parameters
    ----------
    A : m x n
        A `Matrix`, or anything that `matrix` accepts. It may have dependent columns, or fewer rows than columns.
    B : m, or m x p
        Rows are paired by id or label where both have them, and else by position. A row that only one has is left out,
        with a warning. To fit one column of a table to the others, pass ``T[:, :-1]`` and ``T[:, -1]``.
    ridge : float
        As ``alpha`` in scikit-learn's Ridge. The intercept is not penalised.
    intercept : bool
        Whether to fit a constant too.

    Notes
    -----
    A task holds (n + p)² values. The rank is judged with each column at unit length, so units do not change it.

    Examples
    --------
    >>> import sparkmm
    >>> found = sparkmm.lstsq([[0], [1], [2]], [1, 3, 5], intercept=True)
    >>> found.x.round(12), round(found.intercept, 12), found.rank
    (array([2.]), 1.0, 1)
    """
    check_fit_options(ridge, intercept)
    (left, left_passes), (right, right_passes) = (unsketched(x, "fit") for x in (A, B))
    left, right = (observations.listed(x, rows=False) for x in (left, right))
    _require_values(left.shape, "A")
    _require_values(right.shape, "B")
    with reads.counting() as seen:
        a, b = shared_rows.lined_up(left, right)
        found = fitting.fit(shuffle.by_rows(a), shuffle.by_rows(b), float(ridge), bool(intercept))
    solved, is_vector = found.solved, (np.ndim(B) if isinstance(B, list | tuple) else getattr(B, "ndim", 2)) == 1
    constant, residual = (float(each[0]) if is_vector else each for each in (found.intercept, solved.residual))
    return LeastSquares(
        x=solved.x[:, 0] if is_vector else solved.x,
        intercept=constant,
        residual=residual,
        rank=solved.rank,
        observations=max(a.shape[0], b.shape[0]),
        passes=max(left_passes, right_passes) + max(1, a.source.times_read(seen), b.source.times_read(seen)),
        engine=engine_used(seen, a.source, b.source),
        _labels=(left.column_labels, right.column_labels),
    )
