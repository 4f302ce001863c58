"""Block Krylov iteration: a pass at a time, until the result is proven to be as accurate as was asked."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from sparkmm import limits
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import norm_pass
from sparkmm.maths import iteration, norms, streams, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.iteration import Iteration, Start
from sparkmm.maths.krylov import Gains, Ritz

_MOST_SWEEPS = 100
_SPARSE_ROUNDING = 2e-15  # of the squared norm, in what a sparse matrix has outside a subspace


@dataclass(frozen=True)
class Route:
    """How an iteration came to run, as its result will say."""

    method: str
    reason: str
    samples: int = 0

    def result(self, found: Ritz, scale: float, gains: Gains) -> Found:
        """``found`` and ``gains`` are those of the matrix over ``scale``."""
        values, vectors = found.values[: found.k], found.vectors(found.k)
        left = found.least_residual if found.is_whole else found.residual
        norm, residual = scale * math.hypot(norms.frobenius(values), left), scale * left
        gains = gains.at_most(left**2 if found.is_whole else 1.0)
        errors = subspace.value_errors(values, 0.0, gains.each + found.doubt) + 10 * subspace.NULL
        how = self.method, self.reason, self.samples
        return Found(scale * values, scale * errors, lambda: vectors, *how, norm, math.sqrt(gains.excess), residual)


class Sweeper:
    """Passes over a matrix at unit norm. If ``scale``, its norm, is not known yet, the first pass finds it."""

    def __init__(self, tall: Tall, scale: float = 0.0) -> None:
        self.tall = tall
        self.scale: float = scale or tall.view.source.learnt.frobenius or 0.0

    def __call__(self, basis: Floats) -> subspace.Sweep:
        if not self.scale:
            swept = self.tall.sweep(basis, 1.0)
            if 1e-200 < swept.squared_norm < 1e200:
                self.scale = math.sqrt(swept.squared_norm)
                return swept.over(self.scale)
            self.scale = norm_pass.frobenius(self.tall.view.source) or 1.0  # its squares were out of range
        return self.tall.sweep(basis, self.scale)


def allowed_excess(squared_residual: float, asked: RankRequest) -> float:
    """The excess that would meet ``rtol`` or ``eps``, for a matrix of unit norm."""
    allowed = asked.eps if asked.rtol is None else squared_residual * (1 - (1 + asked.rtol) ** -2)
    assert allowed is not None
    return allowed


def meets(found: Ritz, gains: Gains, asked: RankRequest) -> bool:
    if found.is_whole:
        return True
    if asked.tol is None:
        return gains.excess <= max(allowed_excess(found.least_residual**2, asked), found.resolution)
    allowed = subspace.allowed_gains(found.values[: found.k] ** 2, asked.tol)
    return bool(np.all(gains.each <= np.maximum(allowed, found.resolution)))


def iterate(sweeper: Sweeper, k: int, asked: RankRequest, route: Route, start: Start | None = None) -> Found:
    """Make passes until the bounds meet the request."""
    source = sweeper.tall.cheap
    most_blocks = iteration.blocks_to_keep(source.width, k, limits.driver_bytes())
    steps = Iteration(sweeper, k, most_blocks, _SPARSE_ROUNDING if source.is_sparse else 0.0).passes(
        start or Start(np.zeros((source.width, 0))), asked.delta, streams.stream(asked.seed, streams.Stage.SUBSPACE)
    )
    history: list[float] = []
    for found, gains in steps:
        history.append(excess := gains.excess)
        # The exact method aims for rounding, and settles for less where that is slow to prove.
        aim = (2e-12 if len(history) < 3 else 1e-4) * found.least_residual**2 if route.method == "exact" else math.inf
        if found.is_whole or (excess <= aim and meets(found, gains, asked)):
            break
        stalled = len(history) > 3 * most_blocks and excess > 0.9 * history[-1 - 2 * most_blocks]
        if stalled or len(history) == _MOST_SWEEPS:
            cramped = most_blocks < iteration.blocks_to_keep(source.width, k, 2.0**62)
            warnings.warn(
                f"The SVD has not proven the accuracy asked for in {len(history)} passes. value_errors and "
                "excess_bound say what it has proven."
                + cramped
                * " A larger SPARKMM_DRIVER_BYTES would let it keep more vectors.",
                stacklevel=2,
            )
            break
    return route.result(found, sweeper.scale, gains)
