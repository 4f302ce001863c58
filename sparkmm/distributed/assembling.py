"""A source from entries in any order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import decoding, passes, shuffle
from sparkmm.distributed.source import Source
from sparkmm.engine import Input, Stream
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.packing import packing_of

MOST_INDEX = 2**40


@dataclass(frozen=True, eq=False)
class Entries:
    rows: Ints
    columns: Ints
    values: Any

    def mirrored(self, sign: int = 1) -> Entries:
        """With each entry off the diagonal repeated on its other side."""
        off = self.rows != self.columns
        return Entries(
            np.append(self.rows, self.columns[off]),
            np.append(self.columns, self.rows[off]),
            np.append(self.values, sign * self.values[off]),
        )


def as_they_are(entries: Entries) -> Entries:
    return entries


@dataclass(frozen=True)
class Extent:
    entries: int = 0
    shape: tuple[int, int] = (0, 0)  # the least that holds them
    first_column: int = 2**63

    def merge(self, other: Extent) -> Extent:
        shape = max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])
        return Extent(self.entries + other.entries, shape, min(self.first_column, other.first_column))


def extent(items: Input, decode: Callable[[Any], Entries]) -> Extent:
    def look(part: Iterator[Any], decode: Callable[[Any], Entries]) -> Extent:
        total = Extent()
        for found in map(decode, part):
            if len(found.rows):
                shape = int(found.rows.max()) + 1, int(found.columns.max()) + 1
                total = total.merge(Extent(len(found.rows), shape, int(found.columns.min())))
        return total

    return passes.fold(items, look, Extent.merge, decode, nbytes=100, what="reading the shape")


def require_indexable(shape: tuple[int, int], origin: str, remedy: str) -> None:
    if max(shape) > MOST_INDEX:
        raise TooLargeError(
            f"{origin} would be {text.shape(shape)}, and the limit on either side is {MOST_INDEX:,}. {remedy}"
        )


def from_entries(
    items: Input,
    decode: Callable[[Any], Entries],
    *,
    shape: tuple[int, int],
    entries: int,
    dtype: Any = np.float64,
    dense: bool = False,
) -> Source:
    """Repeated entries add, before anything else sees them. One shuffle, unless the input is small."""
    count, width = shape
    packing, nbytes = packing_of(width, True, dtype), 12.0 * entries + 16 * min(entries, count)
    final = packing_of(width, not dense, dtype)
    if dense:
        limits.require_row_fits(width)

    def to_block(item: Any, decode: Callable[[Any], Entries]) -> Block:
        found = decode(item)
        return packing.conform(blocks.from_entries(found.rows, found.columns, found.values, width))

    def each_block() -> Stream:
        return items.stream().map(to_block, decode)

    if each_block().is_resident:
        return decoding.loaded(each_block(), count, final)
    source = shuffle.assembled(lambda: each_block().map(shuffle.as_piece), count, packing, nbytes)
    source.stored = min(count, entries)
    if dense:
        return passes.mapped(source, lambda block: [final.conform(block)], packing=final, nbytes=8.0 * count * width)
    passes.census(source)  # runs the shuffle, so a bad entry is reported now and the input is not read again
    return source
