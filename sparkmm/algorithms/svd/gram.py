"""The method "exact": the eigenvectors of the Gram matrix of the short side."""

from __future__ import annotations

import math

import numpy as np

from sparkmm import limits
from sparkmm.algorithms import exact
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.iterating import Route, Sweeper, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import collecting
from sparkmm.distributed.source import View
from sparkmm.errors import ProductOverflowError
from sparkmm.maths import subspace
from sparkmm.maths.iteration import Start

_GRAM_ROUNDING = 1e-13  # of the squared norm, in an eigenvalue of the Gram matrix


def decompose(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """One pass for the Gram matrix. Its rounding hides singular values far under the largest: those take more."""
    view = View(tall.cheap)
    limits.require_room(32.0 * view.shape[1] ** 2, "The Gram matrix and its work space", "Use the method 'randomized'.")
    try:
        gram = collecting.to_dense(exact.product(view, view))
    except ProductOverflowError:
        gram = np.zeros((view.shape[1],) * 2)
    if tall.centred is not None and view.source.is_sparse:
        less = tall.centred.centring.excess
        gram -= np.outer(less, less)
    with np.errstate(over="ignore"):
        total = float(np.trace(gram))
    if not 1e-280 < total < 1e300:
        return iterate(Sweeper(tall), k, asked, Route("exact", reason))
    squares, vectors = subspace.top_eigenvectors(gram / total, subspace.sizes(k)[0])
    left = 1 - float(squares[:k].sum()) if k < len(gram) else 0.0
    if squares[k - 1] < 1e-5 or (k < len(gram) and left < 1e-9):
        clear = squares > _GRAM_ROUNDING  # the other vectors are rounding's choice, and random ones do better
        start = Start(vectors[:, clear], max(float(squares[-1]), _GRAM_ROUNDING) + _GRAM_ROUNDING)
        return iterate(Sweeper(tall, math.sqrt(total)), k, asked, Route("exact", reason), start)
    norm, kept = math.sqrt(total), vectors[:, :k]
    return Found(norm * np.sqrt(squares[:k]), lambda: kept, "exact", reason, 0, norm, 0.0, norm * math.sqrt(left))
