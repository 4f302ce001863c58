"""A source whose rows are a function of another's, so that a fetch still reaches only the rows it wants."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import memory, passes, shuffle
from sparkmm.distributed.source import Source
from sparkmm.engine import MemoryReader, Reader, Stream
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing


@dataclass(frozen=True)
class _Reader:
    base: Reader
    count: int  # the base's
    function: Callable[[Block], Iterable[Block]]
    extra: Block

    @property
    def random_access(self) -> bool:
        return self.base.random_access

    def units(self) -> tuple[Ints, Floats]:
        return self.base.units()

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        extra = MemoryReader(self.extra)
        yield from extra.read(start, min(stop, self.count), wanted)
        for block in self.base.read(start, min(stop, self.count), _below(wanted, self.count)):
            yield from filter(len, self.function(block))
        yield from extra.read(max(start, self.count), stop, wanted)


def _below(wanted: Ints | None, count: int) -> Ints | None:
    return None if wanted is None else wanted[wanted < count]


class RowByRow(Source):
    """A source that makes each of its rows from one row of ``base``, in the same order, and stores nothing."""

    base: Source

    @property
    def holder(self) -> Source:
        return self if self.cache is not None else self.base.holder

    def _is_made_in_order(self) -> bool:
        return self.base.in_order

    def note_read(self) -> None:
        super().note_read()
        self.base.note_read()


class Transformed(RowByRow):
    """What ``function`` yields for each block of ``base``, under the same indices.

    ``extra`` holds more rows, which come before all of those or after the base's last.
    """

    def __init__(
        self,
        base: Source,
        function: Callable[[Block], Iterable[Block]],
        packing: Packing,
        *,
        nbytes: float,
        extra: Block | None = None,
    ) -> None:
        self.base, self._function = base, function
        self._extra = blocks.empty(packing.width, packing.is_sparse) if extra is None else extra
        count = max(base.count, int(self._extra.index.max(initial=-1)) + 1)
        pace = 0.5 + base.pace * base.nbytes / max(nbytes, 1)
        stored = min(count, base.stored + len(self._extra))
        super().__init__(count, packing, nbytes=nbytes, pace=pace, stored=stored)
        if base.reader is not None:
            self.reader = _Reader(base.reader, base.count, function, self._extra)
        if base.can_glimpse:
            self.first_rows = lambda rows: blocks.joined([packing.empty(), *function(base.glimpse(rows))])

    def _stream(self, wanted: Ints | None) -> Stream:
        def transform(block: Block, function: Callable[[Block], Iterable[Block]]) -> Iterator[Block]:
            return filter(len, function(block))

        extra = self._extra if wanted is None else self._extra.keep(wanted)
        found = self.base.stream(_below(wanted, self.base.count)).flat_map(transform, self._function)
        return found.followed_by(extra) if len(extra) else found


def filled(source: Source, row: Floats) -> Source:
    """A dense source with ``row`` in place of each absent one."""
    count, nbytes = source.count, 8.0 * source.count * (source.width + 1)
    if source.is_resident and nbytes <= limits.computed_bytes():
        block, values = passes.gather(source), np.tile(row, (count, 1))
        values[block.index] = block.data
        return memory.resident(blocks.whole(values), count)
    span = shuffle.tile_span(count, nbytes)

    def everywhere(start: int) -> list[shuffle.Piece]:
        return [(blocks.whole(np.tile(row, (min(span, count - start), 1)), start), None)]

    def beyond(block: Block, row: Floats) -> shuffle.Piece:
        return Block(block.index, block.data - row), None

    def pieces() -> Stream:
        starts = range(0, count, span)
        background = engine.of_parts(starts, [nbytes * span / count for _ in starts], everywhere, pace=1.0)
        return engine.concatenated(background.stream(), source.stream().map(beyond, row))

    return shuffle.assembled(pieces, count, source.packing, nbytes, span)
