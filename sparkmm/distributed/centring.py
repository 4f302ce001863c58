"""A matrix with its columns centred or scaled. Nothing is stored: each pass transforms the blocks it reads."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sparkmm import limits
from sparkmm.distributed import norm_pass, passes
from sparkmm.distributed.source import Centred, Shifted, Source, View, remember
from sparkmm.distributed.transformed import Transformed
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels, moments, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring, Moments
from sparkmm.maths.packing import packing_of


def measure(source: Source) -> Centring:
    """The columns' means and spreads, from one pass. Computed once, and kept."""
    width = source.width

    def add_up(part: Iterator[Block]) -> Moments:
        with np.errstate(all="ignore"):
            pieces = map(Moments.of, blocks.split_all(part))
            return functools.reduce(Moments.merge, pieces, Moments.of_zeros(np.zeros(width)))

    if source.learnt.centring is None:
        limits.require_room(100.0 * width, "The columns' means", "Read the matrix with relabel=True (--relabel).")
        stored = passes.fold(source, add_up, Moments.merge, nbytes=32 * width, what="measuring columns")
        with np.errstate(all="ignore"):
            keep(source, Centring.of(stored, source.count))
    assert source.learnt.centring is not None
    return source.learnt.centring


def keep(source: Source, found: Centring) -> None:
    """Record the means and spreads that some pass has found."""
    if not math.isfinite(norms.frobenius(found.spread)):
        raise DataError("A column's spread overflows float64 (about 1.8e308). Scale the matrix down.")
    source.learnt.centring = source.learnt.centring or found


def centred(source: Source, divisor: Floats | None = None) -> Centred:
    """``source`` less its column means, with each column over its ``divisor``."""
    centring = dataclasses.replace(measure(source), divisor=divisor)
    rows = cheap = _changed(source, centring, centring.centred, False, 8.0 * source.stored * (source.width + 1))
    rows.learnt.frobenius = norms.frobenius(centring.spread / (1.0 if divisor is None else divisor))
    if source.is_sparse:
        cheap = _changed(source, centring, centring.shifted, True, 2 * source.nbytes)
        cheap.learnt.census = source.learnt.census
    return Centred(source, centring, rows, cheap)


def _changed(
    source: Source, centring: Centring, function: Callable[[Block], Iterable[Block]], is_sparse: bool, nbytes: float
) -> Source:
    """``function`` of each block. The rows of zeros become one weighted row, after the last."""
    packing = packing_of(source.width, is_sparse)
    if not centring.zero_rows:
        return Transformed(source, function, packing, nbytes=nbytes)
    (zeros,) = function(packing.conform(blocks.whole(np.zeros((1, source.width)), source.count)))
    merged = Block(zeros.index, norms.scale_rows(zeros.data, centring.weights(zeros.index)))
    return Transformed(
        source, lambda block: function(moments.without_zero_rows(block)), packing, nbytes=nbytes, extra=merged
    )


def shifted(source: Source, shift: Floats, divisor: Floats) -> Shifted:
    """Each row of a dense ``source`` less ``shift``, over ``divisor``."""
    divides = bool(np.any(divisor != 1))

    def change(piece: Block) -> Block:
        values = piece.data.astype(np.float64)
        with np.errstate(over="ignore"):  # the pass finds an overflow in its totals
            values -= shift
            return Block(piece.index, np.divide(values, divisor, out=values) if divides else values)

    def in_pieces(block: Block) -> Iterator[Block]:
        step = blocks.rows_per_block(block.width, 8)
        return (change(block.take(slice(low, low + step))) for low in range(0, len(block), step))

    width = source.width
    rows = Transformed(source, in_pieces, packing_of(width, False), nbytes=8.0 * source.stored * (width + 1))
    rows.sums_columns = True
    return Shifted(rows, shift, divisor)


def column_sums(rows: Source) -> Floats:
    """The `moments.column_sums` of `shifted` rows. A pass that deflated them has left these."""
    width = rows.width

    def add_up(part: Iterator[Block]) -> Floats:
        with np.errstate(all="ignore"):
            return sum((moments.column_sums(block.data) for block in part), np.zeros((3, width)))

    if rows.learnt.column_sums is None:
        found: Floats = passes.fold(rows, add_up, np.add, nbytes=24 * width, what="measuring columns")
        rows.learnt.column_sums = found
    if not np.isfinite(rows.learnt.column_sums).all():
        raise kernels.overflow()
    return rows.learnt.column_sums


def find_norms(found: Centred) -> None:
    """Give a sparse matrix's centred rows their norms, at a cost that follows the non-zeros."""

    def lengths(block: Block, centring: Centring) -> Floats:
        less = centring.remainder
        size = norms.frobenius(less)
        own, taken = norms.row_norms(block.data), size * centring.weights(block.index)
        both = np.hypot(own, taken)
        unit = np.where(both > 0, both, 1.0)
        crossing = 2 * (block.data @ (less / (size or 1.0))) / unit * (taken / unit)
        return both * np.sqrt(np.maximum(1 - crossing, 1e-12))  # below that, rounding

    if found.cheap is not found.rows:
        remember(found.rows.learnt.norms, False, lambda: norm_pass.per_term(found.cheap, lengths, found.centring))


def unit_columns(view: View) -> View:
    """Each column over its norm. A sparse matrix stays sparse, however wide."""
    source = view.source

    def compute() -> View:
        nbytes = source.nbytes * 8 / source.packing.dtype.itemsize
        function: Callable[[Block], list[Block]] = _unit_rows
        if not view.transposed:
            function = functools.partial(_over_columns, passes.gather(norm_pass.term_norms(view.T)))
        scaled = Transformed(source, function, packing_of(source.width, source.is_sparse), nbytes=nbytes)
        scaled.learnt.census = source.learnt.census
        return View(scaled, view.transposed)

    return remember(source.learnt.unit_columns, view.transposed, compute)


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
