"""Items that the server keeps. Where it forbids caching, they are computed again at each use."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sparkmm.engine.connect import jobs, pipelines, session
from sparkmm.engine.connect.pipelines import Pipeline
from sparkmm.engine.interface import Place
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import Packing

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class Kept:
    """A frame of pieces, in at most ``most`` partitions. It is cached from its first use until this is dropped.

    Spark fills such a cache again when a table beneath it is written. So the ``checks`` of its input still apply.
    """

    def __init__(self, pieces: DataFrame, most: int | None, checks: tuple[pipelines.Check, ...] = ()) -> None:
        # Spark knows a cache by its plan. Without a name of its own, it might be taken for one of files since changed.
        self.frame = frame = pieces.select("piece").where(f"'{uuid.uuid4().hex}' != ''")
        self.most, self._checks = most, checks
        self._release = None
        if jobs.allowed(frame.persist):
            self._release = weakref.finalize(self, jobs.abandoned.put, frame.unpersist)
            self._release.atexit = False

    @property
    def alive(self) -> bool:
        return not session.is_stopped(self.frame.sparkSession)

    def items(self, tasks: int | None) -> Pipeline:
        return pipelines.of_pieces(self.frame, self.most, tasks, self._checks)

    def release(self) -> None:
        if self._release is not None and self._release.detach() and self.alive:
            jobs.allowed(lambda: self.frame.unpersist(True))


@dataclass(frozen=True, eq=False)
class _Contents:
    census: Census
    extents: list[tuple[int, int]]
    kept: list[Block]


def _contents(partition: Iterable[Block], kept_ids: Ints) -> Iterator[_Contents]:
    total, extents = Census(), []
    kept: list[Block] = []
    for block in partition:
        total += Census.of([block])
        extents.append(census.extent(block))
        kept += filter(len, [block.keep(kept_ids)])
    yield _Contents(total, extents, kept)


def taken(rows: Pipeline, wanted: Ints) -> Pipeline:
    def take(partition: Iterator[Block], _: Place) -> Iterator[Block]:
        return filter(len, (block.keep(wanted) for block in partition))

    return rows.then(take)


class Cache:
    """Filled at once. DataFrames cannot be zipped, so no two caches have the same ``signature``."""

    skips_rows = False

    def __init__(self, rows: Pipeline, packing: Packing, kept_ids: Ints) -> None:
        resized = rows.then(lambda partition, _: map(packing.conform, blocks.resized(filter(len, partition))))
        self._kept = Kept(resized.encoded(), rows.most, rows.checks)
        try:
            parts = list(self._kept.items(None).then(lambda partition, _: _contents(partition, kept_ids)).collected())
        except BaseException:
            self._kept.release()
            raise
        self.census = sum((part.census for part in parts), Census())
        self.kept = blocks.joined([packing.empty(), *(block for part in parts for block in part.kept)])
        self.in_order = census.lie_apart(extent for part in parts for extent in part.extents)
        self.signature = [uuid.uuid4().int]

    @property
    def alive(self) -> bool:
        return self._kept.alive

    def rows(self, tasks: int | None, wanted: Ints | None) -> Pipeline:
        found = self._kept.items(tasks)
        return found if wanted is None else taken(found, wanted)

    def release(self) -> None:
        self._kept.release()
