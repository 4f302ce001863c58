"""Each column's count, moments, extremes and sizes, summed block by block."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkmm.maths import blocks, missing, norms
from sparkmm.maths.blocks import Data, Floats
from sparkmm.maths.moments import Moments


@dataclass(frozen=True, eq=False)
class ColumnTotals:
    """Of the values that are stored and known. An absent value is not counted."""

    moments: Moments
    nonzero: Floats
    least: Floats
    greatest: Floats
    absolute: Floats  # the sum of the absolute values

    @staticmethod
    def of_nothing(width: int) -> ColumnTotals:
        zeros = np.zeros(width)
        return ColumnTotals(Moments.of_zeros(zeros), zeros, zeros + np.inf, zeros - np.inf, zeros)

    @staticmethod
    def of_dense(data: Data) -> ColumnTotals:
        """NaN is an unknown value."""
        known, least, greatest = ~np.isnan(data), np.fmin.reduce(data), np.fmax.reduce(data)
        counts = known.sum(axis=0).astype(np.float64)
        pivot = np.nan_to_num(data[np.argmax(known, axis=0), np.arange(data.shape[1])].astype(np.float64))
        deviations = np.where(known, data - pivot, 0.0)
        offset = deviations.sum(axis=0) / np.maximum(counts, 1)
        deviations -= known * offset
        moments = Moments(len(data), counts, pivot, offset, norms.row_norms(deviations.T))
        sizes = np.where(known, np.abs(data), 0)
        return ColumnTotals(moments, np.count_nonzero(sizes, axis=0), least, greatest, sizes.sum(axis=0, dtype=float))

    @staticmethod
    def of_sparse(data: Data, has_unknowns: bool) -> ColumnTotals:
        data = blocks.as_float64(missing.known_entries(data) if has_unknowns else data)
        width, columns, values = data.shape[1], data.indices, data.data
        least, greatest = np.full(width, np.inf), np.full(width, -np.inf)
        np.minimum.at(least, columns, values)
        np.maximum.at(greatest, columns, values)
        nonzero, absolute = (
            np.bincount(columns, weights, width).astype(float) for weights in (values != 0, np.abs(values))
        )
        return ColumnTotals(Moments.of_sparse(data), nonzero, least, greatest, absolute)

    def merge(self, other: ColumnTotals) -> ColumnTotals:
        return ColumnTotals(
            self.moments.merge(other.moments),
            self.nonzero + other.nonzero,
            np.fmin(self.least, other.least),
            np.fmax(self.greatest, other.greatest),
            self.absolute + other.absolute,
        )

    def with_zeros(self, count: int) -> ColumnTotals:
        """Of ``count`` rows, in which every value that was not counted is a zero."""
        absent = count - self.moments.counts
        extreme, zeros = np.where(absent > 0, 0.0, np.nan), np.zeros(len(absent))
        return self.merge(ColumnTotals(Moments.of_zeros(absent), zeros, extreme, extreme, zeros))
