"""The public covariance, correlation and cosine similarity."""

from __future__ import annotations

from typing import Any

from sparkmm import checks
from sparkmm.algorithms import product, request
from sparkmm.algorithms.request import Probabilities, Repetitions, Request
from sparkmm.algorithms.statistics import kinds
from sparkmm.algorithms.statistics.statistic import Statistic
from sparkmm.algorithms.statistics.with_unknowns import PairwiseStatistic
from sparkmm.api.product_result import Product
from sparkmm.api.sketch import unsketched
from sparkmm.maths.streams import Rng


def covariance(
    A: Any,
    *,
    ddof: int = 1,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """The covariance of A's columns, as ``numpy.cov(A, rowvar=False, ddof=ddof)``.

    The options are those of `multiply`, and the accuracy is that of the matrix returned. The means and the
    variances on the diagonal are always exact. For dense rows they come from the product's own pass, and otherwise
    from one more, which the `Matrix` keeps. A grid's observations are the rows that it has, whatever their ids. In a
    matrix of entries, or under a declared shape, a missing row counts as zeros. A sparse matrix is never stored as a
    dense one, though the result is dense.

    If A was read with ``missing="unknown"``, each pair of columns is over the rows in which both are known, as in
    pandas. That is always exact, and is NaN for a pair with too few such rows.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.covariance([[1, 5], [2, 3], [3, 1]]).to_numpy().round(12)
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    asked = request.of_call(locals())
    return Product(statistic("covariance", A, asked, ddof).run())


def correlation(
    A: Any,
    *,
    kind: str = "pearson",
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """Pearson's correlation of A's columns, as ``numpy.corrcoef(A, rowvar=False)``. See `covariance`.

    As in NumPy, a constant column gives a row and a column of NaN, which the error bars leave out.

    With ``kind="spearman"`` it is that of the values' ranks, in which ties share their average rank. Ranking
    transposes the matrix and back, and a task holds one whole column at a time.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.correlation([[1, 5, 7], [2, 3, 7], [3, 1, 7]]).to_numpy().round(12)
    array([[ 1., -1., nan],
           [-1.,  1., nan],
           [nan, nan, nan]])
    """
    asked = request.of_call(locals())
    return Product(statistic("correlation", A, asked, kind=kind).run())


def cosine_similarity(
    A: Any,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """The cosines between A's columns; for its rows, pass ``A.T``. A column of zeros gives zeros.

    The options are those of `multiply`, and the accuracy is that of the matrix returned. The columns' norms
    are exact, and found as `covariance` finds the means. A sparse matrix gives a sparse result.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.cosine_similarity([[3, 1], [4, 0]]).to_numpy().round(12)
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    asked = request.of_call(locals())
    return Product(statistic("cosine", A, asked).run())


def statistic(name: str, A: Any, asked: Request, ddof: int = 1, kind: str = "pearson") -> Statistic | PairwiseStatistic:
    ddof = checks.whole_number("ddof", ddof, least=0)
    of_ranks = checks.one_of("kind", kind, kinds.CORRELATIONS) == "spearman"
    work = None if of_ranks else lambda: product.early_work(asked, kinds.columns_for(name))
    rows, opening_passes = unsketched(A, name, work, allows_unknowns=name != "cosine")
    if rows.has_unknowns:
        return PairwiseStatistic(name, rows, asked, ddof, of_ranks)
    return Statistic(name, rows, asked, ddof, opening_passes, of_ranks)
