"""Each column's mean and spread, summed block by block without cancellation, and the centring they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Block, Data, Floats


def without_zero_rows(block: Block) -> Block:
    """A row of zeros may be stored or absent. Leaving them all out makes the two alike."""
    if block.is_sparse:
        live = np.diff(np.append(0, np.cumsum(block.data.data != 0))[block.data.indptr]) > 0
    else:
        live = block.data[:, :1].any(axis=1)
        live[~live] = block.data[~live].any(axis=1)
    return block if live.all() else block.take(np.flatnonzero(live))


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the stored values in each column.

    The mean is ``pivot + offset``. The pivot is one of the values, so a large mean costs no digits and a
    constant column has a spread of exactly 0.
    """

    rows: int  # that are not all zeros
    counts: Floats
    pivot: Floats
    offset: Floats
    spread: Floats  # the norm of the deviations from the mean

    @staticmethod
    def of_zeros(counts: Floats) -> Moments:
        return Moments(0, counts, *np.zeros((3, len(counts))))

    @staticmethod
    def of(block: Block) -> Moments:
        block = without_zero_rows(block)
        data, width = block.data, block.width
        if not len(block):
            return Moments.of_zeros(np.zeros(width))
        return Moments.of_sparse(data) if block.is_sparse else Moments.of_dense(data, np.empty(data.shape))

    @staticmethod
    def of_sparse(data: Data) -> Moments:
        rows, width = data.shape
        columns, pivot = data.indices, np.zeros(width)
        pivot[columns] = data.data
        values, counts = data.data - pivot[columns], np.bincount(columns, minlength=width).astype(np.float64)
        offset = np.bincount(columns, values, width) / np.maximum(counts, 1)
        deviations = blocks.csr(values - offset[columns], columns, data.indptr, width)
        return Moments(rows, counts, pivot, offset, _column_norms(deviations))

    @staticmethod
    def of_dense(data: Data, deviations: Floats) -> Moments:
        """Of some rows, none of which is all zeros. Their ``deviations`` from the mean are written in that array."""
        count, pivot = len(data), data[0].astype(np.float64)
        deviations[...] = data
        deviations -= pivot
        offset = np.full(count, 1 / count) @ deviations
        deviations -= offset
        return Moments(count, np.full(len(pivot), float(count)), pivot, offset, _column_norms(deviations))

    def _gap(self, other: Moments) -> Floats:
        return (other.pivot - self.pivot) + (other.offset - self.offset)

    def link(self, other: Moments) -> Floats:
        """The one row that two sets of dense rows, each centred by itself, lack of being centred together.

        With it they have the Gram matrix of all the rows less their common mean (Chan, Golub and LeVeque).
        """
        return self._gap(other) * np.sqrt(self.counts * other.counts / np.maximum(self.counts + other.counts, 1))

    def with_rows(self, data: Data) -> tuple[Moments, Floats]:
        """These moments with some more dense rows, none all zeros, and the terms that those add to the centred ones."""
        terms = np.empty((len(data) + 1, data.shape[1]))
        own = Moments.of_dense(data, terms[:-1])
        terms[-1] = self.link(own)
        return self.merge(own), terms

    def merge(self, other: Moments) -> Moments:
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        gap = self._gap(other)
        own = share <= 0.5  # the mean moves least from that of the larger side
        return Moments(
            self.rows + other.rows,
            counts,
            np.where(own, self.pivot, other.pivot),
            np.where(own, self.offset + gap * share, other.offset - gap * (self.counts / np.maximum(counts, 1))),
            np.hypot(np.hypot(self.spread, other.spread), gap * np.sqrt(self.counts * share)),
        )


def column_sums(rows: Floats) -> Floats:
    """Three rows: the sum of each column, the sum of its squares, and the number of its values."""
    return np.stack([np.ones(len(rows)) @ rows, np.einsum("ij,ij->j", rows, rows), np.full(rows.shape[1], len(rows))])


def _column_norms(data: Data) -> Floats:
    return norms.column_norms(blocks.whole(data)).filled(data.shape[1])[:, 0]


@dataclass(frozen=True, eq=False)
class Centring:
    """The map from a row x to (x − shift − rest) / divisor, where ``shift + rest`` is the mean.

    A sparse matrix is shifted only in columns that are over half full, which at most doubles its entries.
    In the others the mean is under the standard deviation, so it can be taken out of a product afterwards
    with no cancellation.
    """

    count: int
    zero_rows: int
    shift: Floats
    rest: Floats
    spread: Floats
    divisor: Floats | None = None

    @staticmethod
    def of(stored: Moments, count: int) -> Centring:
        full = stored.merge(Moments.of_zeros(count - stored.counts))
        shift = np.where(stored.counts > count / 2, full.pivot + full.offset, 0.0)
        return Centring(count, count - stored.rows, shift, (full.pivot - shift) + full.offset, full.spread)

    @property
    def mean(self) -> Floats:
        return self.shift + self.rest

    @property
    def deviations(self) -> Floats:
        """Each column's standard deviation, with n as the divisor, or 1 if it is constant."""
        return np.where(self.spread > 0, self.spread / np.sqrt(float(self.count)), 1.0)

    def _divided(self, values: Floats) -> Floats:
        return values if self.divisor is None else np.divide(values, self.divisor, out=values)

    @property
    def remainder(self) -> Floats:
        """What `shifted` leaves to be subtracted from every row."""
        return self._divided(self.rest.copy())

    @property
    def excess(self) -> Floats:
        """The Gram matrix of the `shifted` rows passes that of the centred ones by this vector's outer product."""
        return np.sqrt(float(self.count)) * self.remainder

    def centred(self, block: Block) -> Iterator[Block]:
        """Dense, in pieces of the standard size."""
        step = blocks.rows_per_block(block.width, 8)
        for low in range(0, len(block), step):
            values = blocks.dense(block.data[low : low + step]) - self.shift
            values -= self.rest
            yield Block(block.index[low : low + step], self._divided(values))

    def shifted(self, block: Block) -> Iterator[Block]:
        """Sparse, and still holding the `remainder`."""
        data, full = blocks.as_float64(block.data), np.flatnonzero(self.shift)
        if len(full):
            pointers = len(full) * np.arange(len(block) + 1)
            shifts = np.tile(self.shift[full], len(block)), np.tile(full, len(block))
            data = sparse.csr_array(data - blocks.csr(*shifts, pointers, block.width))
        if self.divisor is not None:
            data = blocks.csr(data.data / self.divisor[data.indices], data.indices.copy(), data.indptr, block.width)
        yield Block(block.index, data)

    def weights(self, index: blocks.Ints) -> Floats:
        """The rows of zeros centre to one vector. It stands once, after the last row, times this weight."""
        return np.where(index == self.count, np.sqrt(float(self.zero_rows)), 1.0)
