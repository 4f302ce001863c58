"""Moving rows between partitions: regrouping by index, and transposing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import memory, passes
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import Source, View
from sparkmm.engine import Stream
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.packing import Packing, packing_of

TILE_BYTES = 2 * blocks.BLOCK_BYTES
PACE = 3.0  # of reading what has been shuffled

# Some rows, and the columns that their data fills: None for all of them.
Piece: TypeAlias = tuple[Block, Ints | None]


def tile_span(count: int, nbytes: float, tile_bytes: float = TILE_BYTES) -> int:
    """How many consecutive indices make one tile."""
    return max(1, math.ceil(count / max(1.0, nbytes / tile_bytes)))


def tiles(block: Block, span: int) -> Iterator[tuple[int, Block]]:
    for key, rows in blocks.groups(block.index // span):
        yield key, block.take(rows)


def as_piece(block: Block) -> Piece:
    return block, None


def assembled(
    pieces: Callable[[], Stream], count: int, packing: Packing, nbytes: float, span: int | None = None
) -> Source:
    """A source from a stream of pieces in any order. Where they overlap they add. A block holds whole tiles."""
    if pieces().is_resident and nbytes <= limits.computed_bytes():
        found = engine.collect(pieces(), what="regrouping rows")
        return memory.resident(_assemble(found or [as_piece(packing.empty())], packing), count)
    step, kept = span or tile_span(count, nbytes), engine.KeptGroups()

    def keyed(piece: Piece) -> Iterator[tuple[int, Piece]]:
        return ((tile, (rows, piece[1])) for tile, rows in tiles(piece[0], step))

    def make_stream(wanted: Ints | None) -> Stream:
        sent = [pieces().flat_map(keyed)]
        return engine.grouped(sent, lambda tile: [_assemble(tile, packing)], nbytes, kept).take(wanted)

    return Derived(make_stream, count, packing, nbytes=nbytes, pace=PACE)


def _assemble(pieces: list[Piece], packing: Packing) -> Block:
    if all(columns is None for _, columns in pieces):
        return blocks.joined([rows for rows, _ in pieces])
    index = np.unique(np.concatenate([rows.index for rows, _ in pieces]))
    data = np.zeros((len(index), packing.width), packing.dtype)
    for rows, columns in pieces:
        assert columns is not None
        data[np.ix_(np.searchsorted(index, rows.index), columns)] += rows.data
    return Block(index, data)


def regrouped(source: Source, span: int | None = None) -> Source:
    """The same rows, with each range of ``span`` indices in one block, and repeated rows added."""
    result = assembled(lambda: source.stream().map(as_piece), source.count, source.packing, source.nbytes, span)
    result.stored = min(result.stored, source.stored)
    return result


def by_rows(view: View) -> Source:
    """A source whose rows are the view's, transposing the data if it is held the other way."""
    source = view.source
    if not view.transposed:
        return source
    if isinstance(source, MemorySource):
        return source.flipped()
    if source.learnt.transpose is None:
        source.learnt.transpose = _transposed(source)
        source.learnt.transpose.compared = view.compared
    return source.learnt.transpose


def by_terms(view: View, other: View) -> View:
    """An operand in memory can be held either way for the price of a copy. Take the better way for its product."""
    source = view.source
    if view.transposed and isinstance(source, MemorySource) and view.present[1] is None:
        small = source.is_resident and (other.source.is_resident or not other.transposed)
        if small or view.shape[0] >= view.shape[1]:
            flipped = source.flipped()
            flipped.present = view.present
            return View(flipped)
    return view


def _transposed(source: Source) -> Source:
    count = source.count
    nbytes = source.nbytes if source.is_sparse else float(count) * source.width * source.packing.dtype.itemsize
    if not source.is_sparse:
        limits.require_row_fits(count)
    if nbytes <= limits.RESIDENT_BYTES:
        return passes.made_resident(source).flipped()

    def flip(block: Block) -> Piece:
        if block.is_sparse:
            return blocks.transposed(block, count), None
        return blocks.whole(block.data.T), block.index

    packing = packing_of(count, source.is_sparse, source.packing.dtype)
    return assembled(lambda: source.stream().map(flip), source.width, packing, nbytes)
