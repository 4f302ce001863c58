"""A stream is a recipe for partitions of items. It belongs to no engine until a pass runs it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sparkmm import limits
from sparkmm.engine.interface import Engine, KeptGroups, Partitions, Place
from sparkmm.engine.readers import MemoryReader, Reader, index_ranges, spans
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints

# On a cluster, rows from the driver's memory travel inside their tasks, which must stay under Spark's message size.
_MOST_BYTES_IN_A_TASK = 2**25


class Placement(enum.IntEnum):
    """Where a stream can run. One that is made from others has the highest of theirs."""

    RESIDENT = 0  # it is small and at hand, so it stays in this process even when Spark is running
    ANYWHERE = 1
    PARTITIONED = 2  # the user gave partitions=, which asks for Spark
    SPILLS = 3  # it needs more room than the local engine may take
    SPARK_ONLY = 4  # it comes from a DataFrame, an RDD, or a file system that only Spark reaches


@dataclass(frozen=True, eq=False)
class Stream:
    """``build(engine, tasks)`` makes the partitions. ``tasks`` is about how many to make, or None for any number."""

    build: Callable[[Engine, int | None], Partitions]
    placement: Placement
    nbytes: float = 0.0  # how much a pass over it handles, or 0 if that is not known
    rows: int | None = None  # about how many its items hold, where that is known

    @property
    def is_resident(self) -> bool:
        return self.placement == Placement.RESIDENT

    def at_least(self, placement: Placement) -> Stream:
        return replace(self, placement=max(self.placement, placement))

    def sized(self, nbytes: float, rows: int | None = None) -> Stream:
        return replace(self, nbytes=nbytes, rows=rows)

    def in_at_least(self, fewest: int) -> Stream:
        """For work that takes far longer than its bytes suggest. Rows that are partitioned already stay as they are."""
        return replace(self, build=lambda engine, tasks: self.build(engine, max(tasks or 0, fewest)))

    def noting(self, note: Callable[[], None]) -> Stream:
        """The same stream, which calls ``note`` on the driver each time that a pass is about to read it."""

        def build(engine: Engine, tasks: int | None) -> Partitions:
            note()
            return self.build(engine, tasks)

        return replace(self, build=build)

    def map_places(self, function: Callable[..., Iterable[Any]], *shared: Any) -> Stream:
        """What ``function(partition, place, *shared)`` yields for each partition."""
        return replace(self, build=lambda engine, tasks: engine.map(self.build(engine, tasks), function, shared))

    def map_partitions(self, function: Callable[..., Iterable[Any]], *shared: Any) -> Stream:
        """What ``function(partition, *shared)`` yields for each partition."""
        return self.map_places(lambda partition, _, *shared: function(partition, *shared), *shared)

    def flat_map(self, function: Callable[..., Iterable[Any]], *shared: Any) -> Stream:
        """What ``function(item, *shared)`` yields for each item."""

        def apply(partition: Iterator[Any], _: Place, *shared: Any) -> Iterator[Any]:
            return (made for item in partition for made in function(item, *shared))

        return self.map_places(apply, *shared)

    def map(self, function: Callable[..., Any], *shared: Any) -> Stream:
        """``function(item, *shared)`` for each item."""
        return self.flat_map(lambda item, *shared: (function(item, *shared),), *shared)

    def followed_by(self, item: Any) -> Stream:
        """The same stream, and one more partition that holds only ``item``."""

        def build(engine: Engine, tasks: int | None) -> Partitions:
            return engine.concatenate([self.build(engine, tasks), engine.scan([[item]], lambda item: [item], ())])

        return replace(self, build=build)

    def take(self, wanted: Ints | None) -> Stream:
        """Of a stream of blocks, only the rows in the sorted array ``wanted``. None stands for all of them."""
        if wanted is None:
            return self
        return replace(self, build=lambda engine, tasks: engine.take(self.build(engine, tasks), wanted))


@dataclass(frozen=True, eq=False)
class Input:
    """Items that are not yet blocks, such as Arrow batches."""

    narrowed: Callable[[Ints | None], Stream]  # given row ids, it may leave out the other rows, but need not
    pace: float  # core-seconds to bring a gigabyte into a task
    in_order: bool = False  # whether each partition is one unbroken stretch of the input

    def stream(self, wanted: Ints | None = None) -> Stream:
        return self.narrowed(wanted)

    def map(self, change: Callable[[Any], Any]) -> Input:
        narrowed = self.narrowed
        return replace(self, narrowed=lambda wanted: narrowed(wanted).map(lambda item, change: change(item), change))


def of_parts(
    parts: Sequence[Any],
    sizes: Sequence[float],
    open_part: Callable[[Any], Iterable[Any]],
    *,
    pace: float,
    resident: bool = False,
) -> Input:
    """What ``open_part`` yields, inside the tasks, for each of some parts, such as ranges of files."""
    weights = np.array(sizes, np.float64)

    def build(engine: Engine, tasks: int | None) -> Partitions:
        shares = [parts[low:high] for low, high in spans(weights, tasks or engine.tasks_for(weights.sum(), 2**28))]
        return engine.scan(shares, lambda part, open_part: open_part(part), (open_part,))

    stream = Stream(build, Placement.RESIDENT if resident else Placement.ANYWHERE, float(weights.sum()))
    return Input(lambda _: stream, pace, in_order=True)


def of_ranges(lead: Reader, count: int, nbytes: float, read: Callable[..., Iterable[Any]], *shared: Any) -> Stream:
    """What ``read((start, stop), *shared)`` yields for ranges of the indices, cut where ``lead`` can start."""

    def build(engine: Engine, tasks: int | None) -> Partitions:
        ranges = index_ranges(lead, count, tasks or engine.tasks_for(nbytes))
        return engine.scan([[span] for span in ranges], read, shared)

    return Stream(build, Placement.RESIDENT, nbytes)


def _read_range(span: tuple[int, int], reader: Reader, wanted: Ints | None) -> Iterator[Block]:
    return reader.read(*span, wanted)


def of_memory(reader: MemoryReader, count: int, wanted: Ints | None, partitions: int | None) -> Stream:
    """The rows of a block on the driver, in ``partitions`` tasks if that is given."""
    block = reader.block

    def build(engine: Engine, tasks: int | None) -> Partitions:
        is_one_machine = engine.resources().is_one_machine
        fewest = 1 if is_one_machine else engine.tasks_for(block.nbytes, _MOST_BYTES_IN_A_TASK)
        shares = max(fewest, partitions or tasks or engine.tasks_for(block.nbytes))
        firsts = block.index[np.arange(1, shares) * len(block) // shares].tolist() if len(block) else []
        ranges = list(pairwise([0, *firsts, count]))
        if is_one_machine:
            return engine.scan([[span] for span in ranges], _read_range, (reader, wanted))
        pieces = engine.scan([[block.between(*span)] for span in ranges], blocks.split, ())
        return pieces if wanted is None else engine.take(pieces, wanted)

    return Stream(build, Placement.RESIDENT if partitions is None else Placement.PARTITIONED, block.nbytes)


def concatenated(*streams: Stream) -> Stream:
    def build(engine: Engine, _: int | None) -> Partitions:
        return engine.concatenate([stream.build(engine, None) for stream in streams])

    return Stream(build, max(stream.placement for stream in streams), sum(stream.nbytes for stream in streams))


def grouped(
    keyed: Sequence[Stream],
    combine: Callable[[list[Any]], Iterable[Any]],
    nbytes: float,
    kept: KeptGroups | None = None,
) -> Stream:
    """What ``combine`` yields for each key's values, from streams of (key, value) that hold about ``nbytes``."""

    def build(engine: Engine, tasks: int | None) -> Partitions:
        return engine.group(lambda: [stream.build(engine, None) for stream in keyed], combine, nbytes, tasks, kept)

    own = Placement.SPILLS if nbytes > limits.local_shuffle_bytes() else Placement.ANYWHERE
    return Stream(build, max(own, *(stream.placement for stream in keyed)), nbytes)
