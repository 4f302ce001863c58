"""Passes over blocks: map them, reduce them to one value, or bring them to the driver.

Large arguments go in ``shared`` and are broadcast, so a task's size does not follow the data's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from sparkmm import text
from sparkmm.engine import jobs, leases, limits, progress
from sparkmm.engine.cache import filtered
from sparkmm.engine.local import Local
from sparkmm.engine.packing import Packing
from sparkmm.engine.source import Derived, Source, nothing, tasks_for
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census

if TYPE_CHECKING:
    from pyspark import RDD

T = TypeVar("T")


class Stream(Protocol):
    """A `Source` of blocks, or `Pairs` of them."""

    @property
    def near(self) -> bool: ...
    @property
    def nbytes(self) -> float: ...
    @property
    def count(self) -> int: ...
    @property
    def stored(self) -> int: ...
    def read(self) -> Iterator[Any]: ...
    def rdd(self, tasks: int | None = None) -> RDD[Any]: ...


def bound(function: Callable[..., T], shared: tuple[Any, ...]) -> Callable[[Any], T]:
    """``function`` with ``shared`` broadcast as its later arguments."""
    if not shared:
        return function
    broadcast = leases.share(shared)
    return lambda first: function(first, *broadcast.value)


def with_progress(stream: Stream, tasks: int) -> RDD[Any]:
    return progress.counted(
        stream.rdd(tasks), stream.stored, lambda item: len(item[0] if type(item) is tuple else item)
    )


def fold(
    stream: Stream,
    summarise: Callable[..., T],
    merge: Callable[[T, T], T],
    *shared: Any,
    nbytes: float,
    what: str,
) -> T:
    """Merge ``summarise(blocks, *shared)`` of every partition. A partial result takes about ``nbytes``."""
    if stream.near:
        return summarise(stream.read(), *shared)
    jobs.record_trip()
    with jobs.job(what):
        each = bound(summarise, shared)
        partials = with_progress(stream, tasks_for(stream.nbytes)).mapPartitions(lambda part: [each(part)])
        total = tree_merge(partials, merge, nbytes)
    return summarise(iter(()), *shared) if total is None else total


def tree_merge(partials: RDD[T], merge: Callable[[T, T], T], nbytes: float) -> T | None:
    def combine(a: T | None, b: T | None) -> T | None:
        with np.errstate(over="ignore", invalid="ignore"):  # the caller finds an overflow in the total, and names it
            return b if a is None else a if b is None else merge(a, b)

    fit = max(1, int(limits.result_bytes() // max(nbytes, 1)))
    depth = tree_depth(partials.getNumPartitions(), min(fit, max(8, int(2**28 // max(nbytes, 1)))))
    if depth is None:  # treeAggregate leaves up to four partials, and the driver has room for fewer
        groups = math.isqrt(partials.getNumPartitions())
        keyed = partials.mapPartitionsWithIndex(lambda i, part: [(i % groups, item) for item in part])
        partials = keyed.reduceByKey(merge, groups).values().repartition(1)
    # The zero is pickled into every task and sent back by every empty one, so it is None.
    return partials.treeAggregate(None, combine, combine, depth or 1)  # type: ignore[arg-type]


def tree_depth(partitions: int, most_at_driver: int) -> int | None:
    """The least depth at which ``treeAggregate`` sends the driver at most this many partial results."""
    for depth in range(1, 33):
        scale, left = max(math.ceil(partitions ** (1 / depth)), 2), float(partitions)
        while left > scale + left / scale:
            left /= scale
        if int(left) <= most_at_driver:
            return depth
    return None


def mapped(
    stream: Stream,
    function: Callable[..., Iterable[Block]],
    *shared: Any,
    packing: Packing,
    nbytes: float,
    count: int | None = None,
) -> Source:
    """The blocks that ``function(item, *shared)`` yields. Lazy, unless both they and ``stream`` are small."""
    count = stream.count if count is None else count
    if stream.near and nbytes <= limits.driver_bytes() // 8:
        made = [block for item in stream.read() for block in function(item, *shared)]
        return Local(blocks.joined(made or [nothing(packing)]), count, near=True)

    def build(tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        return filtered(stream.rdd(tasks).flatMap(bound(function, shared)).filter(len), wanted)  # type: ignore[arg-type]

    pace = 0.5 + getattr(stream, "pace", 1.0) * stream.nbytes / max(nbytes, 1)
    return Derived(build, count, packing, nbytes=nbytes, pace=pace, stored=min(count, stream.stored))


def census(source: Source, most_bytes: float = math.inf) -> Census:
    """Count a source's rows and entries, once. It gives up as soon as one task has seen ``most_bytes``."""

    def count(part: Iterator[Block]) -> Census:
        total = Census()
        for block in part:
            total += Census.of([block])
            if total.nbytes > most_bytes:
                raise TooLargeError(
                    f"The matrix has more than {text.size(most_bytes)} of entries, which is the limit on the "
                    "driver (SPARKMM_DRIVER_BYTES). Write it to a Parquet folder, or use to_dataframe()."
                )
        return total

    if source.census is None:
        source.learn(fold(source, count, Census.__add__, nbytes=100, what="counting entries"))
    assert source.census is not None
    return source.census


def each_block(source: Source, wanted: Ints | None = None) -> Iterator[Block]:
    """The blocks on the driver, in no set order, in as many jobs as ``maxResultSize`` requires."""
    if source.direct:
        yield from source.read(wanted)
        return
    nbytes = source.nbytes if wanted is None else size_of_rows(source, len(wanted))
    with jobs.job("fetching rows") as sc:
        room = limits.result_bytes() / 2
        rdd = source.rdd(tasks_for(nbytes, min(room / 2, 2**27)), wanted)
        partitions = range(rdd.getNumPartitions())
        step = max(1, int(len(partitions) * room / max(nbytes, 1)))
        fetched = []
        for low in partitions[::step]:
            fetched += sc.runJob(rdd, lambda part: part, partitions[low : low + step])
    yield from fetched


def gather(source: Source, wanted: Ints | None = None) -> Block:
    """The whole source, or the rows in ``wanted``, as one block on the driver."""
    return blocks.joined(list(each_block(source, wanted)) or [nothing(source.packing)])


def within_room(found: Iterable[Block]) -> list[Block]:
    """Blocks read on the driver. A small compressed file can hold a great deal."""
    held, nbytes = [], 0
    for block in found:
        held.append(block)
        nbytes += block.nbytes
        limits.require_room(nbytes, "The file's matrix", "Decompress it, so that the executors read it.")
    return held


def brought_near(source: Source) -> Local:
    return source if isinstance(source, Local) and source.near else Local(gather(source), source.count, near=True)


def size_of_rows(source: Source, rows: float) -> float:
    """The likely size of some sampled rows. Sampling favours a sparse matrix's longer ones."""
    each = source.nbytes / max(source.stored, 1)
    if source.is_sparse and source.census is not None and source.census.entries:
        each = max(each, 12 * source.census.squares / source.census.entries)
    return min(source.nbytes, each * rows)


def output_tasks(source: Source) -> int:
    return tasks_for(source.nbytes, 2**28)


def in_each_task(source: Source, work: Callable[..., Iterable[T]], *shared: Any, what: str) -> list[T]:
    """Collect what ``work(blocks, *shared)`` yields from every partition. For small records of side effects."""
    if source.near:
        return list(work(source.read(), *shared))
    with jobs.job(what):
        return with_progress(source, output_tasks(source)).mapPartitions(bound(work, shared)).collect()
