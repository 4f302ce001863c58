"""A source of indexed blocks of rows, and a view of one that may be transposed."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from sparkmm.engine import cluster, jobs, leases, session
from sparkmm.engine.cache import Cache, filtered
from sparkmm.engine.packing import Packing
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Present

if TYPE_CHECKING:
    from pyspark import RDD

T = TypeVar("T")


class Reader(Protocol):
    """Reads rows in index order, on the driver or inside a task."""

    @property
    def random_access(self) -> bool:
        """Whether reading a few rows costs only those rows."""

    def units(self) -> tuple[Ints, Floats]:
        """The indices at which a read can start cheaply, and the bytes from each to the next."""

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        """The rows in ``[start, stop)``, or those of them in the sorted array ``wanted``."""


class Source:
    """A ``count`` x ``width`` matrix held by rows. No index is in two blocks; an absent row is zeros.

    Attributes
    ----------
    nbytes : an estimate of the size, on the high side
    stored : at most this many rows are present
    pace : core-seconds to bring a gigabyte into a task
    near : small and in reach, so passes run on the driver
    reader : set when rows can be read by index range, in order
    undefined : set when it holds NaN, to the reason why it cannot be an operand
    present : for the rows and for the columns, the ids that a grid has. None where every position counts.
    """

    near = False
    reader: Reader | None = None
    undefined: str | None = None
    present: tuple[Present | None, Present | None] = None, None

    def __init__(self, count: int, packing: Packing, *, nbytes: float, pace: float, stored: int | None = None):
        self.count = count
        self.packing = packing
        self.width = packing.width
        self.is_sparse = packing.is_sparse
        self.nbytes = nbytes
        self.stored = count if stored is None else stored
        self.pace = pace
        self.census: Census | None = None
        self.lock = threading.RLock()
        self._cache: Cache | None = None
        self._kept: dict[Hashable, Any] = {}
        self._kept_with: weakref.WeakKeyDictionary[Source, dict[Hashable, Any]] = weakref.WeakKeyDictionary()

    def learn(self, census: Census) -> None:
        self.census, self.stored, self.nbytes = census, census.rows, census.nbytes

    @property
    def direct(self) -> bool:
        """Whether the driver can fetch rows without a job."""
        return self.reader is not None and self.reader.random_access

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        """The blocks of a `direct` source, on the driver."""
        assert self.reader is not None
        jobs.record_read(self)
        return self.reader.read(0, self.count, wanted)

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Block]:
        """The blocks, or only the rows in ``wanted``, in about ``tasks`` partitions. Call it inside a job."""
        jobs.record_read(self)
        cache = self.cache
        return self._rdd(tasks, wanted) if cache is None else cache.rdd(tasks, wanted)

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        raise NotImplementedError

    def task_reader(self) -> Reader | None:
        """A reader that works on the executors, if there is one. Call it inside a job."""
        return None

    @property
    def cache(self) -> Cache | None:
        cache = self._cache
        return cache if cache is not None and cache.alive else None

    @property
    def holder(self) -> Source:
        """The source whose storage a pass over this one reads."""
        return self

    def persist(self) -> None:
        with self.lock:
            if not self.near and self.cache is None:
                self._cache = Cache(lambda: self._rdd(cache_partitions(self.nbytes), None), self.packing)
                jobs.record_read(self)
                self.learn(self._cache.census)

    def unpersist(self) -> None:
        with self.lock:
            cache, self._cache = self._cache, None
        if cache is not None:
            cache.drop()

    def kept(self, other: Source | None = None) -> dict[Hashable, Any]:
        """What has been learnt about this source, or about its product with ``other``."""
        return self._kept if other is None or other is self else self._kept_with.setdefault(other, {})


def remember(kept: dict[Hashable, Any], key: Hashable, compute: Callable[[], T]) -> T:
    """Threads that race may both compute. The value is a function of the data, so either will do."""
    if key not in kept:
        kept.setdefault(key, compute())
    return kept[key]


@dataclass(frozen=True)
class View:
    source: Source
    transposed: bool = False

    @property
    def T(self) -> View:
        return View(self.source, not self.transposed)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.source.count, self.source.width
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def present(self) -> tuple[Present | None, Present | None]:
        rows, columns = self.source.present
        return (columns, rows) if self.transposed else (rows, columns)


def tasks_for(nbytes: float, most_each: float = 2**32) -> int:
    """Whole waves of tasks, as few as keep each under ``most_each`` bytes. Every task costs a partial result."""
    cores = cluster.cores_for_tasks()
    return cores * max(1, min(2**12, math.ceil(nbytes / most_each / cores)))


def cache_partitions(nbytes: float) -> int:
    return tasks_for(nbytes, 2**27)


class Derived(Source):
    """Blocks that ``build`` makes from other RDDs, afresh for each job."""

    def __init__(self, build: Callable[[int | None, Ints | None], RDD[Block]], *args: Any, **sizes: Any) -> None:
        super().__init__(*args, **sizes)
        self._build = build

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        return self._build(tasks, wanted)


class Shuffled(Source):
    """Blocks made from a stage that is built once, so that later jobs reuse its shuffle files.

    ``decode`` turns a partition of that stage into blocks.
    """

    def __init__(
        self,
        build: Callable[[], RDD[Any]],
        decode: Callable[[Iterable[Any]], Iterable[Block]],
        *args: Any,
        **sizes: Any,
    ) -> None:
        super().__init__(*args, **sizes)
        self._build, self._decode = build, decode
        self._stage: RDD[Any] | None = None
        self._lease = leases.Lease()

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        with self.lock:
            if self._stage is None or self._stage.context is not session.context():
                self._lease = leases.Lease()
                with self._lease.collecting():
                    self._stage = self._build()
        leases.current().need(self._lease)
        return filtered(fewer(self._stage, tasks).mapPartitions(self._decode), wanted)


def fewer(rdd: RDD[T], tasks: int | None) -> RDD[T]:
    return rdd.coalesce(tasks) if tasks is not None and rdd.getNumPartitions() > tasks else rdd


def packing_of(width: int, is_sparse: bool, dtype: Any = np.float64) -> Packing:
    return Packing(int(width), is_sparse, np.dtype(dtype))


def nothing(packing: Packing) -> Block:
    return blocks.empty(packing.width, packing.is_sparse, packing.dtype)
