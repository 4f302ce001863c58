"""A matrix with its columns centred or scaled. Nothing is stored: each pass transforms the blocks it reads."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sparkmm.engine import folding, limits, normpass
from sparkmm.engine.source import Source, View, packing_of, remember
from sparkmm.engine.transformed import Transformed
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels, moments, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring, Moments


def measure(source: Source) -> Centring:
    """The columns' means and spreads, from one pass. Computed once, and kept."""
    width = source.width

    def add_up(part: Iterator[Block]) -> Moments:
        with np.errstate(all="ignore"):
            pieces = map(Moments.of, blocks.split_all(part))
            return functools.reduce(Moments.merge, pieces, Moments.of_zeros(np.zeros(width)))

    def compute() -> Centring:
        limits.require_room(100.0 * width, "The columns' means", "Read the matrix with relabel=True (--relabel).")
        stored = folding.fold(source, add_up, Moments.merge, nbytes=32 * width, what="measuring columns")
        with np.errstate(all="ignore"):
            found = Centring.of(stored, source.count)
        if not math.isfinite(norms.frobenius(found.spread)):
            raise DataError("A column's spread overflows float64 (about 1.8e308). Scale the matrix down.")
        return found

    return remember(source.kept(), "centring", compute)


class Centred:
    """``source`` less its column means, over ``divisor``.

    The rows of zeros are merged into one, after the last, which leaves the Gram matrix as it is.

    Attributes
    ----------
    rows : the centred rows, dense
    cheap : ``rows`` for a dense source. For a sparse one, sparse rows that still hold ``centring.remainder``.
    """

    def __init__(self, source: Source, divisor: Floats | None = None) -> None:
        self.source = source
        self.centring = centring = dataclasses.replace(measure(source), divisor=divisor)
        self.rows = self._made(centring.centred, False, 8.0 * source.stored * (source.width + 1))
        self.cheap = self._made(centring.shifted, True, 2 * source.nbytes) if source.is_sparse else self.rows
        self.cheap.census = source.census if source.is_sparse else None
        self.rows.kept()["frobenius"] = norms.frobenius(centring.spread / (1.0 if divisor is None else divisor))

    def _made(self, function: Callable[[Block], Iterable[Block]], is_sparse: bool, nbytes: float) -> Source:
        source, centring, packing = self.source, self.centring, packing_of(self.source.width, is_sparse)
        if not centring.zero_rows:
            return Transformed(source, function, packing, nbytes=nbytes)
        (zeros,) = function(packing.conform(blocks.whole(np.zeros((1, source.width)), source.count)))
        merged = Block(zeros.index, norms.scale_rows(zeros.data, centring.weights(zeros.index)))
        return Transformed(
            source, lambda block: function(moments.without_zero_rows(block)), packing, nbytes=nbytes, extra=merged
        )

    def find_norms(self) -> None:
        """Give a sparse matrix's centred ``rows`` their norms, at a cost that follows the non-zeros."""

        def lengths(block: Block, centring: Centring) -> Floats:
            less = centring.remainder
            size = norms.frobenius(less)
            own, taken = norms.row_norms(block.data), size * centring.weights(block.index)
            both = np.hypot(own, taken)
            unit = np.where(both > 0, both, 1.0)
            crossing = 2 * (block.data @ (less / (size or 1.0))) / unit * (taken / unit)
            return both * np.sqrt(np.maximum(1 - crossing, 1e-12))  # below that, rounding

        if self.cheap is not self.rows:
            remember(self.rows.kept(), ("norms", False), lambda: normpass.per_term(self.cheap, lengths, self.centring))


def unit_columns(view: View) -> View:
    """Each column over its norm. A sparse matrix stays sparse, however wide."""
    source = view.source

    def compute() -> View:
        nbytes = source.nbytes * 8 / source.packing.dtype.itemsize
        function: Callable[[Block], list[Block]] = _unit_rows
        if not view.transposed:
            function = functools.partial(_over_columns, folding.gather(normpass.term_norms(view.T)))
        scaled = Transformed(source, function, packing_of(source.width, source.is_sparse), nbytes=nbytes)
        scaled.census = source.census
        return View(scaled, view.transposed)

    return remember(source.kept(), ("unit columns", view.transposed), compute)


def _unit_rows(block: Block) -> list[Block]:
    return [Block(block.index, norms.divide_rows(block.data, norms.row_norms(block.data)))]


def _over_columns(lengths: Block, block: Block) -> list[Block]:
    data, divisors = block.data, np.append(np.where(lengths.data[:, 0] > 0, lengths.data[:, 0], 1.0), 1.0)
    if not np.isfinite(divisors).all():
        raise kernels.overflow()
    if not block.is_sparse:
        return [Block(block.index, data / divisors[:-1])]
    values = data.data / divisors[np.searchsorted(lengths.index, data.indices)]
    return [Block(block.index, blocks.csr(values, data.indices.copy(), data.indptr, block.width))]
