"""The hybrid estimate for a range of a store's rows. Its exact part comes from the summaries, and the rest is drawn."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms.outcome import Accuracy
from sparkmm.distributed.source import Source, View, resources_for
from sparkmm.maths import blocks, bounds, deflation, kernels, norms, sampling
from sparkmm.maths.blocks import Data, Floats, Ints
from sparkmm.maths.bounds import Spread
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.evidence import Evidence, Shape
from sparkmm.maths.moments import Centring, Moments

_SAFE = 1e-100, 1e100  # the summaries hold squares, so a column's size must lie between these
_MOST_SAMPLE_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class Estimated:
    values: Floats
    accuracy: Accuracy
    sample: Data  # the drawn rows, deflated and weighted, in the units of the scaling


class Range:
    """What the summaries say of a source. `of` makes one."""

    def __init__(self, source: Source) -> None:
        assert source.summarised is not None
        self.source, self.summarised = source, source.summarised
        self.fit, self.summary = self.summarised.sections.fit, self.summarised.summary
        self.columns = slice(None) if self.summarised.columns is None else self.summarised.columns
        self._whole_centring = Centring.of(self.summary.moments, source.count)

    @staticmethod
    def of(view: View) -> Range | None:
        """None unless the view is such a range, with a whole section. Otherwise this reads the range's two ends."""
        source, summarised = view.source, view.source.summarised
        if view.transposed or summarised is None or not summarised.whole_sections or not source.width:
            return None
        if 8.0 * max(source.width, summarised.sections.fit.width) ** 2 > resources_for(source).summary_bytes:
            return None
        source.note_read()
        with np.errstate(all="ignore"):
            found = Range(source)
        sizes = np.abs([found._whole_centring.spread, found._whole_centring.mean])
        return found if np.all((sizes[0] == 0) | (sizes[0] > _SAFE[0])) and np.all(sizes < _SAFE[1]) else None

    @property
    def centring(self) -> Centring:
        whole = self._whole_centring
        shift, rest, spread = (values[self.columns] for values in (whole.shift, whole.rest, whole.spread))
        # A row that is not all zeros may be so in the chosen columns, so this suits `Learnt.centring` only with all.
        return Centring(whole.count, whole.zero_rows, shift, rest, spread)

    def lengths(self, is_centred: bool) -> Floats:
        """The norm of each column, after any centring."""
        found = self.centring
        return found.spread if is_centred else np.hypot(found.spread, found.mean * math.sqrt(found.count))

    def beyond_scatter(self, is_centred: bool) -> Floats:
        """For dense rows: the one term by which the wanted matrix passes the scatter of the rows that are not zeros."""
        own = self.summary.moments
        if is_centred:
            return own.link(Moments.of_zeros(self.source.count - own.counts))
        return math.sqrt(own.rows) * (own.pivot + own.offset)

    def exactly(self, is_centred: bool) -> Floats:
        """The Gram matrix of the rows, less their mean if ``is_centred``, where the fit `is_whole`."""
        term = self.beyond_scatter(is_centred)
        return kernels.mirror((self.summary.image + np.outer(term, term))[self.columns][:, self.columns])


class RangeSample:
    """For the Gram matrix of a `Range`, less its mean if ``is_centred``, with each column over its divisor.

    The sample is drawn and measured under one of the store's scalings. ``multipliers`` take it to the result's units,
    so that no entry of its error grows by more than ``growth``.
    """

    def __init__(self, rows: Range, is_centred: bool, divisor: Floats) -> None:
        self.rows, self._is_centred = rows, is_centred
        live = rows.lengths(is_centred) > 0
        each = [scaling.scale[rows.columns] / divisor for scaling in rows.fit.scalings]
        # A constant column has nothing to estimate, so it must not decide the growth.
        each = [np.where(live, own, own[live].min() if live.any() else 1.0) for own in each]
        self._number = int(np.argmin(rows.summary.totals * [own.max() ** 2 for own in each]))
        self._scaling, self.multipliers = rows.fit.scalings[self._number], each[self._number]
        self.growth, self.weight = float(self.multipliers.max()) ** 2, float(rows.summary.totals[self._number])
        self.diagonal = (rows.lengths(is_centred) / divisor) ** 2

    @property
    def draw_size(self) -> float:
        """The most that one draw can be, in the result's units."""
        return self.growth * self.weight

    @property
    def most_held(self) -> int:
        """How many drawn rows the driver may hold."""
        return int(_MOST_SAMPLE_BYTES // (8 * self.rows.fit.width))

    @property
    def most_worthwhile(self) -> int:
        """The driver sums a sample alone, while every core shares a pass."""
        low, high = self.rows.summarised.ranks
        return min(self.most_held, (high - low) // max(4, 2 * resources_for(self.rows.source).cores))

    @functools.cached_property
    def exact_terms(self) -> tuple[Floats, Floats]:
        """Rows ``a`` and ``b``, with ``aᵀb`` all that the sample does not estimate, in the units of the scaling.

        The last of them corrects the sample, and lies outside the store's directions as the sample does.
        """
        rows, scale, basis = self.rows, self._scaling.scale, self._scaling.basis
        own = rows.summary.moments
        if rows.source.is_sparse:
            sums = own.counts * (own.pivot + own.offset)
            excess = sums[None, :][: self._is_centred] / math.sqrt(rows.source.count)
            return excess, -excess
        image = rows.summary.image[:, rows.fit.columns_of(self._number)] / scale[:, None]
        left, right = Deflation(basis, basis, image, image).terms()
        # The drawn rows are taken about the store's centre, and not about their own mean.
        mean = ((own.pivot - rows.fit.centre) + own.offset) / scale
        excess = math.sqrt(own.rows) * deflation.residual(mean[None, :], basis)
        beyond = rows.beyond_scatter(self._is_centred) / scale
        return np.vstack([left, beyond, excess]), np.vstack([right, beyond, -excess])

    def in_result_units(self, terms: Data) -> Data:
        return norms.scale_columns(terms[:, self.rows.columns], self.multipliers)

    @functools.cached_property
    def least_norm(self) -> float:
        """About the least that the result's norm can be."""
        left, right = (self.in_result_units(terms[:-1]) for terms in self.exact_terms)
        size = norms.frobenius(self.diagonal) or 1.0
        return size * math.sqrt(max(1.0, float(np.vdot(left @ left.T / size, right @ right.T / size))))

    @functools.cached_property
    def known_directions(self) -> Floats:
        """Orthonormal columns, along which the estimate has no error."""
        basis = self._scaling.basis
        if self.rows.summarised.columns is not None:
            return np.zeros((len(self.multipliers), 0))
        return np.linalg.qr(basis / self.multipliers[:, None])[0]

    def drawn(self, size: int, seed: int, attempt: int) -> tuple[Data, Ints]:
        """The drawn rows, deflated and weighted, in the units of the scaling. Also which of them were drawn first."""
        draws = sampling.draw(self.rows.summarised.picker(self._number), size, 1, seed, attempt)
        rows = self._deflated(self.rows.summarised.rows_at(draws.ids))
        return norms.scale_rows(rows, np.sqrt(draws.of(0))), draws.probe

    def estimate(self, size: int, seed: int, attempt: int, delta: float) -> Estimated:
        sample, first = self.drawn(size, seed, attempt)
        probe = norms.divide_rows(sample[first], norms.row_norms(sample[first]))
        drawn_norm = norms.frobenius(sample @ sample.T if sample.shape[0] < sample.shape[1] else sample.T @ sample)
        shape = Shape.of(blocks.dense(probe @ probe.T) ** 2)
        evidence = Evidence(size, 1, drawn_norm / self.weight, shape, symmetric=True)

        rows, (left, right) = self.in_result_units(sample), map(self.in_result_units, self.exact_terms)
        if self.rows.source.is_sparse:
            values = kernels.mirror(blocks.dense(rows.T @ rows) + left.T @ right)
        else:
            values = kernels.symmetric_product(np.vstack([rows, left]), np.vstack([rows, right]))
        typical = bounds.error_estimate(self.weight, drawn_norm, size) * np.sum(self.multipliers**2) / sample.shape[1]
        proven = Spread(self.draw_size, self.draw_size).radius(size, delta)
        bound = min(self.draw_size * evidence.bound(delta), proven)
        return Estimated(values, Accuracy(float(typical), bound, proven, norms.frobenius(values), evidence), sample)

    def _deflated(self, rows: Data) -> Data:
        if self.rows.source.is_sparse:
            return blocks.as_float64(rows)
        rows = rows - self.rows.fit.centre
        rows /= self._scaling.scale
        return deflation.residual(rows, self._scaling.basis)
