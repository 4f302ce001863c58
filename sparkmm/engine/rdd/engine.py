"""Each operation of the engine interface, on RDDs."""

from __future__ import annotations

import functools
import itertools
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from sparkmm.engine.interface import Held, KeptGroups, Place, Rates, Resources, Shared
from sparkmm.engine.rdd import (
    cache,
    cluster,
    default_files,
    files,
    frames,
    jobs,
    jvm,
    leases,
    mllib,
    scratch,
    session,
    watching,
)
from sparkmm.engine.readers import MemoryReader
from sparkmm.engine.spark_interface import SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.packing import Packing

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import SparkSession

T = TypeVar("T")

_SHUFFLE_TASK_BYTES = 2**26
_USER_RDD_PACE = 6.0


@dataclass(frozen=True)
class _Shuffle:
    """A stage that is built once, so that later jobs reuse its shuffle files."""

    stage: RDD[bytes]
    lease: leases.Lease


class RddEngine:
    name = "spark"
    hides_storage = False
    file_system: SparkFileSystem = files.HadoopFiles()

    remote_uri = staticmethod(default_files.remote_uri)
    hadoop_settings = staticmethod(default_files.hadoop_settings)
    from_frame = staticmethod(frames.open_frame)
    to_frame = staticmethod(frames.to_frame)
    from_mllib = staticmethod(mllib.to_frame)
    order_of_mllib = staticmethod(mllib.row_order)
    to_mllib = staticmethod(mllib.from_frame)

    def start(self) -> None:
        session.context()

    def session(self) -> SparkSession:
        return session.session()

    def resources(self) -> Resources:
        return cluster.resources()

    def rates(self, may_run_a_job: bool) -> Rates:
        return cluster.rates(may_run_a_job)

    def job(self, what: str) -> AbstractContextManager[Any]:
        return jobs.job(what)

    def tasks_for(self, nbytes: float, most_each: float = 2**32) -> int:
        return cluster.tasks_for(nbytes, most_each)

    def scan(self, shares: Sequence[Sequence[Any]], read: Callable[..., Iterable[Any]], shared: Shared) -> RDD[Any]:
        read_part = _with_shared(read, shared)
        listed = session.context().parallelize(shares, len(shares))
        return listed.flatMap(lambda share: (item for part in share for item in read_part(part)))

    def map(self, items: RDD[Any], function: Callable[..., Iterable[Any]], shared: Shared) -> RDD[Any]:
        total, apply = items.getNumPartitions(), _with_shared(function, shared)
        return items.mapPartitionsWithIndex(lambda number, part: apply(iter(part), Place(number, total)))

    def take(self, blocks: RDD[Block], wanted: Ints) -> RDD[Block]:
        return cache.filtered(blocks, wanted)

    def concatenate(self, several: Sequence[RDD[Any]]) -> RDD[Any]:
        return functools.reduce(lambda these, those: these.union(those), several)

    def group(
        self,
        keyed: Callable[[], Sequence[RDD[tuple[int, Any]]]],
        combine: Callable[[list[Any]], Iterable[Any]],
        nbytes: float,
        tasks: int | None,
        kept: KeptGroups | None,
    ) -> RDD[Any]:
        def combined(part: Iterable[bytes]) -> Iterator[Any]:
            for _, items in itertools.groupby(map(pickle.loads, part), key=lambda item: item[0]):
                yield from combine([value for _, value in items])

        if kept is None:
            return _sorted_by_key(keyed(), tasks or self.tasks_for(nbytes, _SHUFFLE_TASK_BYTES)).mapPartitions(combined)
        with kept.lock:
            if not isinstance(kept.state, _Shuffle) or kept.state.stage.context is not session.context():
                lease = leases.Lease()
                with lease.collecting():
                    kept.state = _Shuffle(_sorted_by_key(keyed(), self.tasks_for(nbytes, _SHUFFLE_TASK_BYTES)), lease)
            shuffle = kept.state
        leases.current().need(shuffle.lease)
        return jvm.fewer(shuffle.stage, tasks).mapPartitions(combined)

    def persist(self, rows: Callable[[], RDD[Block]], packing: Packing, kept_ids: Ints) -> cache.Cache:
        return cache.Cache(rows, packing, kept_ids)

    def pair(self, left: Held, right: Held, tasks: int | None) -> RDD[tuple[Block, Block]]:
        assert isinstance(left, cache.Cache)
        assert isinstance(right, cache.Cache)
        return left.zip(right, tasks)

    def watch(self, items: RDD[T], rows: int | None) -> RDD[T]:
        return watching.counted(items, rows)

    def fold(self, partials: RDD[T], merge: Callable[[T, T], T], nbytes: float) -> T | None:
        def combine(a: T | None, b: T | None) -> T | None:
            # The caller finds an overflow in the total, and names it.
            with np.errstate(over="ignore", invalid="ignore"):
                return b if a is None else a if b is None else merge(a, b)

        fit = max(1, int(self.resources().result_bytes // max(nbytes, 1)))
        depth = _tree_depth(partials.getNumPartitions(), min(fit, max(8, int(2**28 // max(nbytes, 1)))))
        if depth is None:  # treeAggregate leaves up to four partials, and the driver has room for fewer
            groups = math.isqrt(partials.getNumPartitions())
            keyed = partials.mapPartitionsWithIndex(lambda i, part: [(i % groups, item) for item in part])
            partials = keyed.reduceByKey(merge, groups).values().repartition(1)
        # The zero is pickled into every task and sent back by every empty one, so it is None.
        return partials.treeAggregate(None, combine, combine, depth or 1)  # type: ignore[arg-type]

    def collect(self, items: RDD[Any], nbytes: float) -> Iterator[Any]:
        """In as many jobs as ``spark.driver.maxResultSize`` requires."""
        partitions = range(items.getNumPartitions())
        step = max(1, int(len(partitions) * self.resources().result_bytes / 2 / max(nbytes, 1)))
        for low in partitions[::step]:
            yield from session.context().runJob(items, lambda part: part, partitions[low : low + step])

    def from_rdd(self, rdd: RDD[Any], gather: Callable[[Iterable[Any]], Iterable[Any]]) -> Input:
        def build(_: object, tasks: int | None) -> RDD[Any]:
            session.require_running(rdd.context)
            # Merging partitions costs the rows another trip through the JVM, unless they start there.
            return jvm.fewer(rdd, tasks if jvm.starts_in_jvm(rdd) else None).mapPartitions(gather)

        return Input(lambda _: Stream(build, Placement.SPARK_ONLY), _USER_RDD_PACE)


def _with_shared(function: Callable[..., T], shared: Shared) -> Callable[..., T]:
    """``function`` with ``shared`` broadcast as its last arguments, so that tasks stay small."""
    if not shared:
        return function
    if session.is_local(session.context()):
        shared = tuple(scratch.reader_for(value) if isinstance(value, MemoryReader) else value for value in shared)
    broadcast = leases.share(shared)
    return lambda *first: function(*first, *broadcast.value)


def _sorted_by_key(keyed: Sequence[RDD[tuple[int, Any]]], partitions: int) -> RDD[bytes]:
    """Pickled (key, value) pairs, with those of one key together, so that a task holds one key's values at a time."""

    def encode(part: Iterable[tuple[int, Any]]) -> Iterator[bytes]:
        for key, value in part:
            yield key.to_bytes(8, "big")
            yield pickle.dumps((key, value), pickle.HIGHEST_PROTOCOL)

    return jvm.sorted_by_key([rdd.mapPartitions(encode) for rdd in keyed], partitions)


def _tree_depth(partitions: int, most_at_driver: int) -> int | None:
    """The least depth at which ``treeAggregate`` sends the driver at most this many partial results."""
    for depth in range(1, 33):
        scale, left = max(math.ceil(partitions ** (1 / depth)), 2), float(partitions)
        while left > scale + left / scale:
            left /= scale
        if int(left) <= most_at_driver:
            return depth
    return None
