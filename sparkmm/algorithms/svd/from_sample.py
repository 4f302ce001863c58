"""The PCA of a range of a store's rows, from its summaries and a sample.

The scatter matrix is K + R. The summaries give K exactly. R is what lies outside the store's directions, and a sample
proves a ceiling ρ on its norm. With P the projection away from those directions, 0 ≼ R ≼ ρ·P. So each true eigenvalue
lies between those of K and of K + ρ·P, which are close where ρ is under it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms import from_summaries
from sparkmm.algorithms.range_sample import Range, RangeSample
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.spectral_norm import spectral_norm
from sparkmm.algorithms.svd.iterating import allowed_excess
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import memory
from sparkmm.maths import kernels, subspace
from sparkmm.maths.blocks import Floats

_ROUNDING = 1e-13  # of the squared norm, in an eigenvalue
_TOLERANCE = 1e-3  # of the sample's spectral norm
_SIZES = 1024, 4096, 16384
SHARE_OF_DELTA = 0.9  # the rest is for the method that follows if the sample falls short


@dataclass(frozen=True, eq=False)
class _Enclosure:
    """K and P within a ``space`` that holds all of K. Everything is over the scatter matrix's trace."""

    space: Floats
    exact: Floats
    outside: Floats
    k: int

    @staticmethod
    def of(sample: RangeSample, total: float, k: int) -> _Enclosure:
        left, right = (sample.in_result_units(terms[:-1]) for terms in sample.exact_terms)
        known = sample.known_directions
        space = np.hstack([known, kernels.orthonormal_beyond(known, left.T)])
        exact = (left @ space).T @ (right @ space) / total
        return _Enclosure(space, exact, np.diag(np.arange(len(exact)) >= known.shape[1]).astype(float), k)

    def _leading(self, symmetric: Floats) -> Floats:
        return np.linalg.eigvalsh(symmetric)[::-1][: self.k].astype(np.float64)

    def found(self, rows: Floats, ceiling: float) -> tuple[Floats, Floats, Floats, float]:
        """The values, their errors, the vectors and the most excess. The ``rows`` of the sample refine them."""
        inside = rows @ self.space
        squares, vectors = subspace.top_eigenvectors(self.exact + inside.T @ inside, self.k)
        lowest = np.maximum(self._leading(self.exact), 0)
        highest = np.maximum(self._leading(self.exact + ceiling * self.outside), ceiling)
        squares = np.clip(squares, lowest, highest)
        errors = subspace.value_errors(np.sqrt(squares), squares - lowest + _ROUNDING, highest - squares + _ROUNDING)
        excess = float(highest.sum() - np.vdot(vectors, self.exact @ vectors))
        return np.sqrt(squares), errors, self.space @ vectors, max(excess, 0.0) + self.k * _ROUNDING


def _meets(values: Floats, errors: Floats, excess: float, asked: RankRequest) -> bool:
    if asked.tol is None:
        return excess <= allowed_excess(max(1 - float(np.sum((values + errors) ** 2)), 0.0), asked)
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
    total = float(sample.diagonal.sum())
    if not (total and sample.draw_size and k < sample.known_directions.shape[1]):
        return None
    enclosure, norm = _Enclosure.of(sample, total, k), math.sqrt(total)
    for attempt, size in enumerate(size for size in _SIZES if size <= sample.most_worthwhile):
        drawn = sample.drawn(size, asked.seed, attempt)[0]
        seen = (1 + _TOLERANCE) * spectral_norm(memory.view_of(drawn).source, _TOLERANCE) ** 2 / sample.weight
        share = subspace.share_ceiling(seen, size, SHARE_OF_DELTA * asked.delta / len(_SIZES))
        in_units = sample.in_result_units(drawn) / norm
        values, errors, vectors, excess = enclosure.found(in_units, share * sample.draw_size / total)
        if _meets(values, errors, excess, asked):
            how = "hybrid", from_summaries.SAMPLED, size
            return Found(norm * values, norm * errors, lambda: vectors, *how, norm, math.sqrt(excess))  # noqa: B023
        values, errors, _, excess = enclosure.found(in_units, seen / 2 * sample.draw_size / total)
        if not _meets(values, errors, excess, asked):  # no larger sample is likely to prove a ceiling that low
            break
    return None
