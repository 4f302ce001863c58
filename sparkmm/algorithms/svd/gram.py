"""The methods "exact" and "rounded": the eigenvectors of the Gram matrix of the short side."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from sparkmm import limits
from sparkmm.algorithms import exact
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.iterating import Route, Sweeper, allowed_excess, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import centring, collecting, summed_gram
from sparkmm.distributed.source import View
from sparkmm.errors import ProductOverflowError
from sparkmm.maths import subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.gram_totals import Recipe
from sparkmm.maths.iteration import Start
from sparkmm.maths.rounding import Measured

_GRAM_ROUNDING = 1e-13  # of the squared norm, in an eigenvalue of a Gram matrix in float64
_FINEST_ROUNDED = 1e-4  # a finer accuracy is not worth trying for in float32


def exactly(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    return _decompose(tall, k, asked, reason, rounding_seed=None)


def in_float32(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    return _decompose(tall, k, asked, reason, asked.seed)


def may_round(asked: RankRequest) -> bool:
    return (asked.tol or asked.rtol or asked.eps or 0.0) >= _FINEST_ROUNDED


def _gram(tall: Tall, rounding_seed: int | None) -> tuple[Floats, Measured | None]:
    """Zeros if it overflows. The means of dense rows come from the same pass."""
    rows = View(tall.uncentred)
    try:
        if exact.is_dense_gram(rows, rows) and tall.is_scaled:
            return _scaled_gram(tall, rounding_seed)
        if exact.is_dense_gram(rows, rows):
            summed = summed_gram.summed(rows.source, Recipe("moments" if tall.is_centred else "nothing", rounding_seed))
            return summed.gram, summed.error
        gram = collecting.to_dense(exact.product(View(tall.cheap), View(tall.cheap)))
    except ProductOverflowError:
        return np.zeros((rows.shape[1],) * 2), None
    if tall.excess is not None:
        gram -= np.outer(tall.excess, tall.excess)
    return gram, None


def _scaled_gram(tall: Tall, rounding_seed: int | None) -> tuple[Floats, Measured | None]:
    """In float64 it can be scaled afterwards, which saves the pass for the deviations, unless they are extreme."""
    if rounding_seed is None:
        with contextlib.suppress(ProductOverflowError):
            gram = summed_gram.summed(tall.uncentred, Recipe("moments")).gram
            deviations = centring.measure(tall.uncentred).deviations
            if deviations.min() > 1e-140:
                return gram / deviations / deviations[:, None], None
    summed = summed_gram.summed(tall.cheap, Recipe("nothing", rounding_seed))
    return summed.gram, summed.error


def _decompose(tall: Tall, k: int, asked: RankRequest, reason: str, rounding_seed: int | None) -> Found:
    width = tall.given.shape[1]
    limits.require_room(32.0 * width**2, "The Gram matrix and its work space", "Use the method 'randomized'.")
    return from_gram(*_gram(tall, rounding_seed), tall, k, asked, reason)


def from_gram(gram: Floats, error: Measured | None, tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """The Gram matrix's rounding hides singular values far under the largest. Those take more passes."""
    width, route = len(gram), Route("exact" if error is None else "rounded", reason)
    with np.errstate(over="ignore"):
        total = float(np.trace(gram))
    if not 1e-280 < total < 1e300:
        return iterate(Sweeper(tall), k, asked, route)
    gram /= total
    squares, vectors = subspace.top_eigenvectors(gram, subspace.sizes(k)[0])
    left = 1 - float(squares[:k].sum()) if k < width else 0.0
    blur, excess = _GRAM_ROUNDING, 0.0
    if error is not None:
        asked = replace(asked, delta=asked.delta / 2)  # the other half is for an iteration that may follow
        blur += error.bound(asked.delta) / total
        excess = 2 * math.sqrt(k) * blur
    values, norm = np.sqrt(squares[:k]), math.sqrt(total)
    errors = subspace.value_errors(values, blur, blur)
    is_accurate = squares[k - 1] >= 1e-5 and (k == width or left >= max(1e-9, 1e3 * excess))
    if asked.tol is not None:
        is_accurate = is_accurate and bool(np.all(errors <= asked.tol * (values - errors)))
    elif error is not None:
        is_accurate = is_accurate and excess <= allowed_excess(max(left - excess, 0.0), asked)
    if not is_accurate:
        clear = squares > blur  # the other vectors are rounding's choice, and random ones do better
        start = Start(vectors[:, clear], max(float(squares[-1]), blur) + blur)
        return iterate(Sweeper(tall, norm if error is None else 0.0), k, asked, route, start)
    kept, bound, residual = vectors[:, :k], math.sqrt(excess), norm * math.sqrt(left)
    return Found(norm * values, norm * errors, lambda: kept, route.method, reason, 0, norm, bound, residual)
