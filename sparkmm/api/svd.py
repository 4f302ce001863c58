"""The public SVD, PCA and norms."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from sparkmm.algorithms import request
from sparkmm.algorithms.spectral_norm import spectral_norm
from sparkmm.algorithms.svd import decomposing
from sparkmm.api.pca_result import PCA
from sparkmm.api.sketch import unsketched
from sparkmm.api.svd_result import SVD
from sparkmm.distributed import gaps, norm_pass
from sparkmm.errors import UsageError
from sparkmm.maths.streams import Rng


def svd(
    A: Any,
    k: int,
    *,
    tol: float | None = None,
    method: str = "auto",
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | tuple[int, int] | None = None,
    delta: float = 0.01,
    ord: str | int = "fro",
    rng: Rng = None,
) -> SVD:
    """The ``k`` largest singular values of A, and their vectors.

    Parameters
    ----------
    A : m x n
        A `Matrix`, or anything that `matrix` accepts. Tall or wide, dense or sparse.
    tol : float
        Keep each singular value within this share of the true one. With no other accuracy option, it is 0.001.
    method : {"auto", "randomized", "exact", "rounded", "linear", "constant"}
        "randomized" iterates, a pass at a time. "exact" decomposes the Gram matrix of the short side, in one pass,
        and "rounded" sums that in float32. "auto" takes the quickest of those. "linear" (two passes) and
        "constant" (three) decompose a sample, and their factors are only nearly orthonormal.
    rtol : float
        Instead keep the residual within this share of the best rank-k one, which says little of each value.
    eps : float
        Instead keep residual² within eps·‖A‖² of the best. For "constant" it also sets the cut-off γ, under
        which singular values are dropped, so that the rank may be less than ``k``.
    samples : int, or a pair for "constant"
        Draws along the long side, and then across it. For "linear" and "constant" the default is 50·k, and at
        least 1,024. "randomized" starts from them, and then meets ``rtol=0.01`` unless told another accuracy.
    delta : float
        The allowed chance that the accuracy, ``value_errors`` or ``excess_bound`` is missed.
    ord : {"fro", 2}
        The norm that ``eps`` is meant in, for "linear" and "constant".

    Notes
    -----
    A task holds a few blocks, and about 3·k vectors as long as the short side. "exact" holds the Gram matrix.
    The driver keeps such a block of vectors from each pass, as memory allows.
    The norms that sampling needs are kept, so a second call, or one on a store, makes a pass fewer.

    Examples
    --------
    >>> import numpy as np, sparkmm
    >>> found = sparkmm.svd(np.diag([3.0, 2.0, 1.0]), k=2)
    >>> found.s.round(12), round(found.residual, 12), found.U.shape, found.Vt.shape
    (array([3., 2.]), 1.0, (3, 2), (2, 3))
    """
    asked = request.parse_rank(
        k, method=method, tol=tol, rtol=rtol, eps=eps, samples=samples, delta=delta, ord=ord, rng=rng
    )
    A, opening_passes = unsketched(A, "decomposition", lambda: decomposing.early_work(asked, "nothing"))
    return SVD(A, decomposing.svd(A.view, k, asked, opening_passes))


def pca(
    A: Any,
    k: int,
    *,
    scale: bool = False,
    tol: float | None = None,
    method: str = "auto",
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | tuple[int, int] | None = None,
    delta: float = 0.01,
    ord: str | int = "fro",
    rng: Rng = None,
) -> PCA:
    """The ``k`` principal components of A, whose rows are the observations. The options are those of `svd`.

    The means come from the pass that sums a dense Gram matrix, and otherwise take one more, which the `Matrix`
    keeps. The centred matrix is never stored, and a sparse one is multiplied as it is.
    The observations are the rows that a grid has, whatever their ids.

    With ``scale=True`` each column is divided by its standard deviation, as by scikit-learn's StandardScaler, so that
    its units do not matter. If A was read with ``missing="unknown"``, an unknown value is taken to be its column's
    mean, with a warning. On a store, or a range of its rows, "auto" reads only a sample where that meets the accuracy.

    Examples
    --------
    >>> import sparkmm
    >>> found = sparkmm.pca([[0, 0], [3, 4], [6, 8]], k=1)
    >>> found.Vt.to_numpy().round(12), found.explained_variance.round(12), found.transform([9, 12]).round(12)
    (array([[0.6, 0.8]]), array([25.]), array([10.]))
    """
    asked = request.parse_rank(
        k, method=method, tol=tol, rtol=rtol, eps=eps, samples=samples, delta=delta, ord=ord, rng=rng
    )
    if not isinstance(scale, bool | np.bool_):
        raise UsageError(f"scale must be True or False, not {scale!r}.")
    work = functools.partial(decomposing.early_work, asked, "moments", scale)
    A, opening_passes = unsketched(A, "decomposition", work, allows_unknowns=True)
    found = PCA(A, decomposing.pca(A, k, asked, opening_passes, scale))
    if found._imputation is not None:
        warnings.warn(f"For this PCA, {found._imputation}. That understates their columns' variance.", stacklevel=2)
    return found


def norm(A: Any, ord: str | int = "fro") -> float:
    """A's Frobenius norm, or with ``ord=2`` its spectral norm: the largest singular value.

    The first takes one pass, and is kept. The second is iterated to about seven digits or better, a pass at a
    time, so cache a large matrix first.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.norm([[3, 0], [0, 4]]), round(sparkmm.norm([[3, 0], [0, 4]], 2), 9)
    (5.0, 4.0)
    """
    measure = norm_pass.frobenius if request.norm_order(ord) == "fro" else spectral_norm
    return measure(gaps.observed(unsketched(A, "norm")[0].view).source)
