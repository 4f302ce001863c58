"""A source from entries in any order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import decoding, passes, shuffle
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source
from sparkmm.engine import Input, Stream
from sparkmm.errors import TooLargeError
from sparkmm.maths import missing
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
    if_missing: str = "refuse",
) -> Source:
    """Repeated entries add, before anything else sees them. One shuffle, unless the input is small.

    ``if_missing`` is the user's choice for a value that is NaN, which ``decode`` has let through.
    """
    count, width = shape
    how = "drop" if dense and if_missing == "unknown" else if_missing  # both leave NaN in a dense matrix
    copies = 2 if how == "unknown" else 1
    packing, nbytes = packing_of(copies * width, True, dtype), 12.0 * copies * entries + 16 * min(entries, count)
    final = packing_of(width, not dense, dtype)
    if dense:
        limits.require_row_fits(width)

    def to_block(item: Any, decode: Callable[[Any], Entries]) -> Block:
        found = decode(item)
        return packing.conform(missing.gathered(found.rows, found.columns, found.values, width, how))

    def each_block() -> Stream:
        return items.stream().map(to_block, decode)

    def finish(block: Block) -> list[Block]:
        return [final.conform(missing.finished(block, how))]

    if each_block().is_resident:
        return MemorySource(finish(decoding.loaded(each_block(), count, packing).block)[0], count)
    source = shuffle.assembled(lambda: each_block().map(shuffle.as_piece), count, packing, nbytes)
    source.stored = min(count, entries)
    if dense:
        return passes.mapped(source, finish, packing=final, nbytes=8.0 * count * width)
    source = passes.mapped(source, finish, packing=final, nbytes=nbytes) if how == "unknown" else source
    passes.census(source)  # runs the shuffle, so a bad entry is reported now and the input is not read again
    return source
