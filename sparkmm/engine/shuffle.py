"""Moving rows between partitions: regrouping by index, and transposing."""

from __future__ import annotations

import itertools
import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sparkmm.engine import folding, jvm, limits
from sparkmm.engine.local import Local
from sparkmm.engine.packing import Packing
from sparkmm.engine.source import Shuffled, Source, View, packing_of, remember, tasks_for
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints

if TYPE_CHECKING:
    from pyspark import RDD

TILE_BYTES = 2 * blocks.BLOCK_BYTES

# Some rows, and the columns that their data fills: None for all of them.
Piece: TypeAlias = tuple[Block, Ints | None]


def by_key(keyed: list[RDD[tuple[int, Any]]], nbytes: float, tasks: int | None = None) -> RDD[bytes]:
    """Shuffle so that `grouped` can read each key's values together, one key in memory at a time."""

    def encode(part: Iterable[tuple[int, Any]]) -> Iterator[bytes]:
        for key, value in part:
            yield key.to_bytes(8, "big")
            yield pickle.dumps((key, value), pickle.HIGHEST_PROTOCOL)

    return jvm.sorted_by_key([rdd.mapPartitions(encode) for rdd in keyed], tasks or tasks_for(nbytes, 2**26))


def grouped(part: Iterable[bytes]) -> Iterator[list[Any]]:
    for _, items in itertools.groupby(map(pickle.loads, part), key=lambda item: item[0]):
        yield [value for _, value in items]


def tile_span(count: int, nbytes: float, tile_bytes: float = TILE_BYTES) -> int:
    """How many consecutive indices make one tile."""
    return max(1, math.ceil(count / max(1.0, nbytes / tile_bytes)))


def tiles(block: Block, span: int) -> Iterator[tuple[int, Block]]:
    for key, rows in blocks.groups(block.index // span):
        yield key, block.take(rows)


def assembled(
    build: Callable[[], RDD[Piece]], count: int, packing: Packing, nbytes: float, span: int | None = None
) -> Source:
    """A source from pieces in any order. Where they overlap they add. A block is one whole tile."""
    step = span or tile_span(count, nbytes)

    def key(piece: Piece) -> Iterator[tuple[int, Piece]]:
        return ((tile, (rows, piece[1])) for tile, rows in tiles(piece[0], step))

    def decode(part: Iterable[bytes]) -> Iterator[Block]:
        return (_assemble(pieces, packing) for pieces in grouped(part))

    return Shuffled(lambda: by_key([build().flatMap(key)], nbytes), decode, count, packing, nbytes=nbytes, pace=3.0)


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
    result = assembled(
        lambda: source.rdd().map(lambda block: (block, None)),
        source.count,
        source.packing,
        source.nbytes,
        span,
    )
    result.stored = source.stored
    return result


def by_rows(view: View) -> Source:
    """A source whose rows are the view's, transposing the data if it is held the other way."""
    source = view.source
    if not view.transposed:
        return source
    if isinstance(source, Local):
        return source.flipped()
    return remember(source.kept(), "flipped", lambda: _transposed(source))


def _transposed(source: Source) -> Source:
    count = source.count
    nbytes = source.nbytes if source.is_sparse else float(count) * source.width * source.packing.dtype.itemsize
    if not source.is_sparse:
        limits.require_row_fits(count)
    if nbytes <= limits.NEAR_BYTES:
        return folding.brought_near(source).flipped()

    def flip(block: Block) -> Piece:
        if block.is_sparse:
            return blocks.transposed(block, count), None
        return blocks.whole(block.data.T), block.index

    packing = packing_of(count, source.is_sparse, source.packing.dtype)
    return assembled(lambda: source.rdd().map(flip), source.width, packing, nbytes)
