"""What every engine can do. Nothing above this package knows how any of it is done.

An engine works on *partitions*: sequences of items, each of which one task reads. An item is usually a block of rows,
but it may be anything that can be pickled. Arguments named ``shared`` reach every task once, so they may be large.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from sparkmm.engine.speeds import Speeds
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import Packing

T = TypeVar("T")

Partitions: TypeAlias = Any  # of the engine's own kind, such as an RDD. Only the engine that made them looks inside.
Shared: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Rates:
    """What the planner is told of an engine's speed. A pace is in core-seconds for a gigabyte.

    Times and paces are those of the reference machine, and ``speeds`` relates the machine that runs the tasks to it.
    """

    speeds: Speeds
    job_seconds: float  # to run a job that does nothing
    cache_pace: float  # to read cached blocks
    shuffle_pace: float
    collect_pace: float  # to bring results to the driver


@dataclass(frozen=True)
class Resources:
    cores: int
    is_one_machine: bool  # whether tasks see the driver's disk
    result_bytes: int  # the most that one job may send to the driver
    summary_bytes: int  # the largest sum, sketch or reservoir that a pass may build
    sparse_sum_bytes: int  # past this size, merging sparse sums costs more than computing each row once


def whole_waves(cores: int, nbytes: float, most_each: float) -> int:
    """A number of tasks that fills every core, and is as small as will do, since every task costs a partial result."""
    return cores * max(1, min(2**12, math.ceil(nbytes / most_each / cores)))


class Place(NamedTuple):
    """A partition's ``number``, from zero, among ``total`` partitions.

    Where the total is None, the numbers are distinct, but some may be skipped, even zero.
    """

    number: int
    total: int | None


class KeptGroups:
    """Lets an engine keep what it has grouped for as long as this object lives, so that it groups only once."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.state: object = None  # whatever the engine that last grouped put here


class Held(Protocol):
    """Blocks that an engine has persisted."""

    census: Census
    kept: Block  # a copy on the driver of the rows that `Engine.persist` was asked to keep
    signature: list[int]  # equal for two whose blocks have the same indices, and lie in the same partitions
    in_order: bool  # whether no block has a row that lies between two rows of another

    @property
    def alive(self) -> bool:
        """False once the engine has stopped."""

    @property
    def skips_rows(self) -> bool:
        """Whether taking a few rows costs much less than reading them all."""

    def rows(self, tasks: int | None, wanted: Ints | None) -> Partitions:
        """The blocks, or only the rows in ``wanted``."""

    def release(self) -> None: ...


class Engine(Protocol):
    """Every operation after `job` is called inside one. Only `persist`, `fold` and `collect` need start any work."""

    name: str

    def resources(self) -> Resources:
        """Asking starts nothing where the answer is simply this machine."""

    def rates(self, may_run_a_job: bool) -> Rates:
        """On a cluster, it takes a short job to measure an executor. Without one, the driver stands in for it."""

    def job(self, what: str) -> AbstractContextManager[Any]:
        """The scope of some work, described by ``what``. It can be interrupted, and its failure is a plain error."""

    def tasks_for(self, nbytes: float, most_each: float = 2**32) -> int:
        """How many tasks should share ``nbytes``, if none is to have more than ``most_each``."""

    def scan(self, shares: Sequence[Sequence[Any]], read: Callable[..., Iterable[Any]], shared: Shared) -> Partitions:
        """A partition for each share, of what ``read(part, *shared)`` yields for each part in that share."""

    def map(self, items: Partitions, function: Callable[..., Iterable[Any]], shared: Shared) -> Partitions:
        """What ``function(partition, place, *shared)`` yields for each partition. An empty one may be passed over."""

    def take(self, blocks: Partitions, wanted: Ints) -> Partitions:
        """Only the rows whose index is in the sorted array ``wanted``."""

    def concatenate(self, several: Sequence[Partitions]) -> Partitions: ...

    def group(
        self,
        keyed: Callable[[], Sequence[Partitions]],
        combine: Callable[[list[Any]], Iterable[Any]],
        nbytes: float,
        tasks: int | None,
        kept: KeptGroups | None,
    ) -> Partitions:
        """What ``combine`` yields for each key's values. The items are (key, value), with a key from 0 to 2⁶³."""

    def persist(self, rows: Callable[[], Partitions], packing: Packing, kept_ids: Ints) -> Held:
        """Read the blocks now, and hold them."""

    def pair(self, left: Held, right: Held, tasks: int | None) -> Partitions:
        """The blocks of two with the same signature, side by side."""

    def watch(self, items: Partitions, rows: int | None) -> Partitions:
        """The same items, which move the progress bar as they are read. They hold about so many ``rows``."""

    def fold(self, partials: Partitions, merge: Callable[[T, T], T], nbytes: float) -> T | None:
        """Merge the items, each of about ``nbytes``, into one. None if there are none."""

    def collect(self, items: Partitions, nbytes: float) -> Iterable[Any]:
        """The items, of about ``nbytes`` in all, on the driver. If they are many, they may come a part at a time."""
