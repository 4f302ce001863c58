"""Bring the rows of two sources together by index, moving as little as their storage allows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from sparkmm.engine import cluster, jobs, leases, limits, shuffle
from sparkmm.engine.local import Local
from sparkmm.engine.ranged import Ranged, index_ranges, scatter
from sparkmm.engine.source import Source, tasks_for
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block

if TYPE_CHECKING:
    from pyspark import RDD

Pair: TypeAlias = tuple[Block, Block]


def _readable_in_tasks(source: Source) -> bool:
    if isinstance(source, Local):
        return source.nbytes <= limits.BROADCAST_BYTES or cluster.resources().is_local
    return isinstance(source, Ranged)


@dataclass(frozen=True)
class Pairs:
    """Pairs of blocks with the same index. A row that one side lacks is zeros, so it is left out."""

    a: Source
    b: Source

    @property
    def near(self) -> bool:
        return self.a.near and self.b.near

    @property
    def count(self) -> int:
        return max(self.a.count, self.b.count)

    @property
    def stored(self) -> int:
        return min(self.a.stored, self.b.stored)

    @property
    def nbytes(self) -> float:
        return self.a.nbytes + (0 if self.a is self.b else self.b.nbytes)

    @property
    def route(self) -> str:
        a, b = self.a, self.b
        if a is b:
            return "same"
        if self.near:
            return "read both"
        if a.cache is not None and b.cache is not None and a.cache.signature == b.cache.signature:
            return "zip"
        if _readable_in_tasks(a) and _readable_in_tasks(b):
            return "read both"
        if b.direct and _readable_in_tasks(b):
            return "look up right"
        if a.direct and _readable_in_tasks(a):
            return "look up left"
        return "shuffle"

    def read(self) -> Iterator[Pair]:
        if self.a is self.b:
            return ((block, block) for block in self.a.read())
        return blocks.in_step(self.a.read(), self.b.read())

    def rdd(self, tasks: int | None = None) -> RDD[Pair]:
        route, a, b = self.route, self.a, self.b
        if route == "same":
            return a.rdd(tasks).map(lambda block: (block, block))
        if route == "look up right":
            return _look_up(a, b, tasks)
        if route == "look up left":
            return _look_up(b, a, tasks).map(lambda pair: (pair[1], pair[0]))
        if route == "shuffle":
            return self._shuffled(tasks)
        jobs.record_read(a)
        jobs.record_read(b)
        if route == "zip":
            assert a.cache is not None
            assert b.cache is not None
            return a.cache.zip(b.cache, tasks)
        return self._read_both(tasks)

    def _read_both(self, tasks: int | None) -> RDD[Pair]:
        left, right = self.a.task_reader(), self.b.task_reader()
        assert left is not None
        assert right is not None
        # Cut where the reader that cannot skip can start.
        _, _, lead = min((left.random_access, -self.a.nbytes, 0), (right.random_access, -self.b.nbytes, 1))
        ranges = index_ranges((left, right)[lead], self.count, tasks or tasks_for(self.nbytes))
        shared = leases.share((left, right))
        return scatter(ranges).flatMap(lambda span: blocks.in_step(*(r.read(*span) for r in shared.value)))

    def _shuffled(self, tasks: int | None) -> RDD[Pair]:
        span = shuffle.tile_span(self.count, self.nbytes, 2 * shuffle.TILE_BYTES)

        def keyed(side: int, source: Source) -> RDD[tuple[int, tuple[int, Block]]]:
            return source.rdd().flatMap(lambda block: ((k, (side, rows)) for k, rows in shuffle.tiles(block, span)))

        def pair(part: Iterable[bytes]) -> Iterator[Pair]:
            for tile in shuffle.grouped(part):
                left, right = ([rows for side, rows in tile if side == which] for which in (0, 1))
                if left and right:
                    yield blocks.common_rows(blocks.joined(left), blocks.joined(right))

        return shuffle.by_key([keyed(0, self.a), keyed(1, self.b)], self.nbytes, tasks).mapPartitions(pair)


def _look_up(scanned: Source, other: Source, tasks: int | None) -> RDD[Pair]:
    jobs.record_read(other)
    shared = leases.share(other.task_reader())

    def pair(block: Block) -> Iterator[Pair]:
        assert shared.value is not None
        found = shared.value.read(int(block.index[0]), int(block.index[-1]) + 1, block.index)
        return blocks.in_step([block], found)

    return scanned.rdd(tasks).filter(len).flatMap(pair)  # type: ignore[arg-type]
