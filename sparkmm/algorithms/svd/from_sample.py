"""The PCA of a range of a store's rows, from its summaries and a sample.

The estimate of the scatter matrix is off by some E, which has a norm of at most b and is zero along the store's
directions. With P the projection away from those, −b·P ≼ E ≼ b·P. So each true eigenvalue lies between those of the
estimate less and plus b·P. The leading eigenvectors lie nearly within the directions, which makes that far tighter than
±b.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms import from_summaries
from sparkmm.algorithms.range_sample import Range, RangeSample
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.sampler import TRIAL_SAMPLES
from sparkmm.algorithms.svd.iterating import allowed_excess
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.maths import bounds, kernels, subspace
from sparkmm.maths.blocks import Floats

_ROUNDING = 1e-13  # of the squared norm, in an eigenvalue
_MOST_ATTEMPTS = 3
_HEADROOM = 1.15
SHARE_OF_DELTA = 0.9  # the rest is for the method that follows if the sample falls short


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """The leading eigenvalues and vectors of the estimate, over the true matrix's trace."""

    squares: Floats
    vectors: Floats
    known: Floats  # see `RangeSample.known_directions`
    k: int

    def enclosure(self, bound: float) -> tuple[Floats, Floats, float]:
        """How far each of the first k true values can lie below and above its own, and the most excess."""
        squares, k = self.squares, self.k
        # The estimate is at most its leading part, plus the last of those values on all the rest.
        space = np.hstack([self.vectors, kernels.orthonormal_beyond(self.vectors, self.known)])
        along = space.T @ self.known
        outside = np.eye(space.shape[1]) - along @ along.T
        upper = np.diag(np.append(squares, np.full(space.shape[1] - len(squares), squares[-1]))) + bound * outside
        highest = np.maximum(np.linalg.eigvalsh(upper)[::-1][:k], squares[-1] + bound)
        lowest = np.linalg.eigvalsh(np.diag(squares[:k]) - bound * outside[:k, :k])[::-1]
        below, above = (np.maximum(gap, 0) + _ROUNDING for gap in (squares[:k] - lowest, highest - squares[:k]))
        return below, above, float(below.sum() + above.sum())

    def meets(self, bound: float, asked: RankRequest) -> bool:
        below, above, excess = self.enclosure(bound)
        if asked.tol is None:
            return excess <= allowed_excess(max(1 - float(self.squares[: self.k].sum()) - excess, 0.0), asked)
        values = np.sqrt(self.squares[: self.k])
        errors = subspace.value_errors(values, below, above)
        return bool(np.all(errors <= asked.tol * (values - errors)))


def summarised_rows(tall: Tall) -> Range | None:
    """Where a PCA may use a store's summaries. The matrix then knows its means without a pass."""
    rows = Range.of(tall.given) if tall.is_centred else None
    if rows is not None and rows.summarised.columns is None:
        rows.source.learnt.centring = rows.source.learnt.centring or rows.centring
    return rows


def scatter(rows: Range, is_scaled: bool) -> Floats:
    """Where the summaries hold all of it."""
    deviations = rows.centring.deviations if is_scaled else np.ones(rows.source.width)
    return rows.exactly(is_centred=True) / np.outer(deviations, deviations)


def decompose(rows: Range, is_scaled: bool, k: int, asked: RankRequest) -> Found | None:
    """None if no sample that is worth drawing meets the request."""
    sample = RangeSample(rows, True, rows.centring.deviations if is_scaled else np.ones(rows.source.width))
    total, known, size = float(sample.diagonal.sum()), sample.known_directions, TRIAL_SAMPLES
    if not (total and sample.draw_size and k < known.shape[1]):
        return None
    for attempt in range(_MOST_ATTEMPTS):
        if size > sample.most_worthwhile:
            break
        delta = SHARE_OF_DELTA * asked.delta * bounds.share_of_delta(attempt, trial=True)
        found = sample.estimate(size, asked.seed, attempt, delta)
        spectrum = _Spectrum(*subspace.top_eigenvectors(found.values / total, known.shape[1]), known, k)
        if spectrum.meets(bound := found.accuracy.bound / total, asked):
            return _found(spectrum, bound, math.sqrt(total), size)
        shrinks = (2 ** (step / 4) for step in range(1, 40))
        shrink = next((factor for factor in shrinks if spectrum.meets(bound / factor, asked)), 2**10)
        size = math.ceil(size * (_HEADROOM * shrink) ** 2)
    return None


def _found(spectrum: _Spectrum, bound: float, norm: float, samples: int) -> Found:
    below, above, excess = spectrum.enclosure(bound)
    values, vectors = np.sqrt(spectrum.squares[: spectrum.k]), spectrum.vectors[:, : spectrum.k]
    errors = subspace.value_errors(values, below, above)
    how = "hybrid", from_summaries.SAMPLED, samples
    return Found(norm * values, norm * errors, lambda: vectors, *how, norm, math.sqrt(excess))
