"""Streams of raw input, and the sources decoded from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import cluster, folding, jobs, leases, session
from sparkmm.engine.cache import filtered
from sparkmm.engine.local import Local
from sparkmm.engine.packing import Packing
from sparkmm.engine.ranged import scatter, spans
from sparkmm.engine.source import Derived, Source, fewer, nothing, packing_of, tasks_for
from sparkmm.errors import DataError, SparkError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage

if TYPE_CHECKING:
    from pyspark import RDD

UNKNOWN = 2**63 - 1


class Input:
    """Items of any kind, such as Arrow batches. ``wanted`` is only a hint that other rows may be left out."""

    near = False
    count = stored = UNKNOWN
    nbytes: float
    pace: float

    def read(self) -> Iterator[Any]:
        raise NotImplementedError

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Any]:
        raise NotImplementedError


class Parts(Input):
    """Pieces, such as ranges of files, that ``open_part`` reads inside the tasks, or on the driver if near."""

    def __init__(
        self,
        parts: Sequence[Any],
        sizes: Sequence[float],
        open_part: Callable[[Any], Iterable[Any]],
        *,
        pace: float,
        near: bool = False,
    ) -> None:
        self.parts, self.sizes, self.open_part = parts, np.array(sizes, np.float64), open_part
        self.nbytes, self.pace, self.near = float(self.sizes.sum()), pace, near

    def read(self) -> Iterator[Any]:
        return (item for part in self.parts for item in self.open_part(part))

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Any]:
        shares = [self.parts[low:high] for low, high in spans(self.sizes, tasks or tasks_for(self.nbytes, 2**28))]
        shared = leases.share(self.open_part)
        return scatter(shares).flatMap(lambda share: (item for part in share for item in shared.value(part)))


class UserRdd(Input):
    """The user's own RDD, with ``gather`` turning each partition into larger items."""

    nbytes, pace = 0.0, 6.0

    def __init__(self, rdd: RDD[Any], gather: Callable[[Iterable[Any]], Iterable[Any]]) -> None:
        self._rdd, self._gather = rdd, gather

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Any]:
        require_running(self._rdd.context)
        # Merging partitions costs the rows another trip through the JVM, unless they start there.
        starts_in_jvm = not getattr(self._rdd, "_is_pipelinable", bool)()
        return fewer(self._rdd, tasks if starts_in_jvm and self.nbytes else None).mapPartitions(self._gather)


def require_running(sc: Any) -> None:
    if sc is not session.context():
        raise SparkError("This matrix was made from a Spark session that has since stopped. Make it again.")


def visible_to_executors(exists: Callable[[], bool]) -> bool:
    """Whether ``exists`` holds on the executors that a wave of tasks reaches."""
    if cluster.resources().is_local:
        return True

    def attempt(_: int) -> bool:
        try:
            return exists()
        except Exception:
            return False

    with jobs.job("checking that the executors can open the files"):
        return all(scatter(list(range(2 * cluster.cores_for_tasks()))).map(attempt).collect())


@dataclass(frozen=True)
class Survey:
    coverage: Coverage = field(default_factory=lambda: Coverage.union([]))
    census: Census = field(default_factory=Census)
    width: int | None = None
    example: int = 0  # a row of that width
    is_sparse: bool = False
    itemsize: int = 4

    @staticmethod
    def of(block: Block) -> Survey:
        """The block's ids may be in any order, and may repeat."""
        index, itemsize = block.index, block.data.dtype.itemsize
        return Survey(Coverage.of(index), Census.of([block]), block.width, int(index.min()), block.is_sparse, itemsize)

    @staticmethod
    def merge(surveys: list[Survey], origin: str) -> Survey:
        seen = sorted((s for s in surveys if s.width is not None), key=lambda s: s.example)
        if not seen:
            return Survey()
        for other in seen:
            if other.width != seen[0].width:
                raise uneven(origin, other.example, other.width or 0, f"row {seen[0].example}", seen[0].width or 0)
        return Survey(
            Coverage.union([s.coverage for s in seen]),
            sum((s.census for s in seen), Census()),
            seen[0].width,
            seen[0].example,
            any(s.is_sparse for s in seen),
            max(s.itemsize for s in seen),
        )

    @property
    def packing(self) -> Packing:
        return packing_of(self.width or 0, self.is_sparse, f"f{self.itemsize}")


def uneven(origin: str, row: int, length: int, other: str, expected: int) -> DataError:
    return DataError(
        f"{origin} has rows of different lengths: row {row} has {length:,} values, but {other} has {expected:,}."
    )


def survey(stream: Input, decode: Callable[..., Iterable[Block]], *shared: Any, origin: str) -> Survey:
    """One pass that finds the shape, the storage and any repeated row."""

    def look(part: Iterator[Any], *shared: Any) -> Survey:
        return Survey.merge([Survey.of(block) for item in part for block in filter(len, decode(item, *shared))], origin)

    return folding.fold(
        stream,
        look,
        lambda x, y: Survey.merge([x, y], origin),
        *shared,
        nbytes=1000,
        what="reading the shape",
    )


def decoded(
    stream: Input,
    decode: Callable[..., Iterable[Block]],
    *shared: Any,
    count: int,
    packing: Packing,
    nbytes: float,
) -> Source:
    """The blocks that ``decode(item, *shared)`` yields, all stored alike."""

    def conform(item: Any, *shared: Any) -> Iterator[Block]:
        for block in filter(len, decode(item, *shared)):
            yield packing.conform(block)

    if stream.near:
        found = folding.within_room(block for item in stream.read() for block in conform(item, *shared))
        return Local(blocks.joined(found or [nothing(packing)]), count)

    def build(tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        found = filtered(stream.rdd(tasks, wanted).flatMap(folding.bound(conform, shared)), wanted)
        return found.mapPartitions(blocks.resized)

    stream.nbytes = stream.nbytes or nbytes
    return Derived(build, count, packing, nbytes=nbytes, pace=stream.pace)
