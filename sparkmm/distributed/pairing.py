"""Bring the rows of two sources together by index, moving as little as their storage allows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from sparkmm import engine, limits
from sparkmm.distributed import reads, shuffle
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import Source, resources_for
from sparkmm.engine import Reader, Stream
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block

Pair: TypeAlias = tuple[Block, Block]


@dataclass(frozen=True)
class Pairs:
    """Pairs of blocks with the same index. A row that one side lacks is zeros, so it is left out."""

    a: Source
    b: Source
    pace = 1.0
    in_order = False

    @property
    def count(self) -> int:
        return max(self.a.count, self.b.count)

    @property
    def stored(self) -> int:
        return min(self.a.stored, self.b.stored)

    @property
    def nbytes(self) -> float:
        return self.a.nbytes + (0 if self.a is self.b else self.b.nbytes)

    def _tasks_can_read(self, source: Source) -> bool:
        """Whether it is cheap to hand the source's reader to every task."""
        if self.a.is_resident and self.b.is_resident:
            return source.reader is not None
        if isinstance(source, MemorySource):
            return source.nbytes <= limits.BROADCAST_BYTES or resources_for(self.a, self.b).is_one_machine
        return isinstance(source, Ranged)

    @property
    def route(self) -> str:
        a, b = self.a, self.b
        if a is b:
            return "same"
        if a.cache is not None and b.cache is not None and a.cache.pairs_with(b.cache):
            return "zip"
        if a.cache is None and b.cache is None and _origin(a)[0] is _origin(b)[0]:
            return "cut both"
        if self._tasks_can_read(a) and self._tasks_can_read(b):
            return "read both"
        if b.random_access and self._tasks_can_read(b):
            return "look up right"
        if a.random_access and self._tasks_can_read(a):
            return "look up left"
        return "shuffle"

    def stream(self) -> Stream:
        a, b = self.a, self.b
        routes = {
            "same": lambda: a.stream().map(lambda block: (block, block)),
            "zip": self._zipped,
            "cut both": self._cut_both,
            "read both": self._read_both,
            "look up right": lambda: _looked_up(a, b),
            "look up left": lambda: _looked_up(b, a).map(lambda pair: (pair[1], pair[0])),
            "shuffle": self._shuffled,
        }
        return routes[self.route]().at_least(max(a.placement, b.placement)).sized(self.nbytes, self.stored)

    def _zipped(self) -> Stream:
        assert self.a.cache is not None
        assert self.b.cache is not None
        return (
            self.a.cache.beside(self.b.cache).noting(lambda: reads.record(self.a)).noting(lambda: reads.record(self.b))
        )

    def _cut_both(self) -> Stream:
        """Two sets of columns of one source."""
        (whole, left), (_, right) = _origin(self.a), _origin(self.b)
        found = whole.stream().map(lambda block, left, right: (left(block)[0], right(block)[0]), left, right)
        for part in {self.a, self.b} - {whole}:
            found = found.noting(functools.partial(reads.record, part))
        return found

    def _read_both(self) -> Stream:
        left, right = self.a.reader, self.b.reader
        assert left is not None
        assert right is not None

        def read(span: tuple[int, int], left: Reader, right: Reader) -> Iterator[Pair]:
            return blocks.in_step(left.read(*span), right.read(*span))

        # Cut where the reader that cannot skip can start.
        lead = left if (left.random_access, -self.a.nbytes) <= (right.random_access, -self.b.nbytes) else right
        found = engine.of_ranges(lead, self.count, self.nbytes, read, left, right)
        return found.noting(self.a.note_read).noting(self.b.note_read)

    def _shuffled(self) -> Stream:
        span = shuffle.tile_span(self.count, self.nbytes, 2 * shuffle.TILE_BYTES)

        def keyed(side: int, source: Source) -> Stream:
            return source.stream().flat_map(lambda block: ((k, (side, rows)) for k, rows in shuffle.tiles(block, span)))

        def pair(tile: list[tuple[int, Block]]) -> Iterator[Pair]:
            left, right = ([rows for side, rows in tile if side == which] for which in (0, 1))
            if left and right:
                yield blocks.common_rows(blocks.joined(left), blocks.joined(right))

        return engine.grouped([keyed(0, self.a), keyed(1, self.b)], pair, self.nbytes)


def _origin(source: Source) -> tuple[Source, Callable[[Block], list[Block]]]:
    return source.cut_from or (source, lambda block: [block])


def _looked_up(scanned: Source, other: Source) -> Stream:
    def pair(block: Block, reader: Reader) -> Iterator[Pair]:
        if len(block):
            yield from blocks.in_step([block], reader.read(int(block.index[0]), int(block.index[-1]) + 1, block.index))

    return scanned.stream().flat_map(pair, other.reader).noting(other.note_read)
