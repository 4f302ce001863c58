"""A source whose rows are a function of another's, so that a fetch still reaches only the rows it wants."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import folding, jobs, limits, session, shuffle
from sparkmm.engine.local import InMemory, Local
from sparkmm.engine.packing import Packing
from sparkmm.engine.ranged import scatter
from sparkmm.engine.source import Reader, Source, tasks_for
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints

if TYPE_CHECKING:
    from pyspark import RDD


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
        extra = InMemory(self.extra)
        yield from extra.read(start, min(stop, self.count), wanted)
        for block in self.base.read(start, min(stop, self.count), _below(wanted, self.count)):
            yield from filter(len, self.function(block))
        yield from extra.read(max(start, self.count), stop, wanted)


def _below(wanted: Ints | None, count: int) -> Ints | None:
    return None if wanted is None else wanted[wanted < count]


class Transformed(Source):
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
        self.near = base.near
        if base.reader is not None:
            self.reader = _Reader(base.reader, base.count, function, self._extra)

    @property
    def holder(self) -> Source:
        return self if self.cache is not None else self.base.holder

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        jobs.record_read(self.base)
        return super().read(wanted)

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        extra = self._extra if wanted is None else self._extra.keep(wanted)

        def apply(number: int, part: Iterable[Block]) -> Iterator[Block]:
            return transform((number, part))

        def both(numbered: tuple[int, Iterable[Block]], function: Any, extra: Block) -> Iterator[Block]:
            number, part = numbered
            made = (piece for block in part for piece in function(block))
            yield from filter(len, made)
            yield from filter(len, [extra] if number == 0 else [])

        transform = folding.bound(both, (self._function, extra))
        rows = self.base.rdd(tasks, _below(wanted, self.base.count))
        return (rows if rows.getNumPartitions() else session.context().parallelize([], 1)).mapPartitionsWithIndex(apply)


def filled(source: Source, row: Floats) -> Source:
    """A dense source with ``row`` in place of each absent one."""
    count, nbytes = source.count, 8.0 * source.count * (source.width + 1)
    if source.near and nbytes <= limits.driver_bytes() // 8:
        block, values = folding.gather(source), np.tile(row, (count, 1))
        values[block.index] = block.data
        return Local(blocks.whole(values), count, near=True)
    span = shuffle.tile_span(count, nbytes)

    def everywhere(starts: range, row: Floats) -> Iterator[shuffle.Piece]:
        return ((blocks.whole(np.tile(row, (min(span, count - low), 1)), low), None) for low in starts)

    def beyond(block: Block, row: Floats) -> shuffle.Piece:
        return Block(block.index, block.data - row), None

    def build() -> RDD[shuffle.Piece]:
        tasks = tasks_for(nbytes, 2**28)
        starts = scatter([range(i * span, count, tasks * span) for i in range(tasks)])
        return starts.flatMap(folding.bound(everywhere, (row,))).union(source.rdd().map(folding.bound(beyond, (row,))))

    return shuffle.assembled(build, count, source.packing, nbytes, span)
