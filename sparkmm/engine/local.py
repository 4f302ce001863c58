"""The local engine: threads that stream blocks in this process. It needs no Java, and it never spills to disk."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sparkmm import limits, machine
from sparkmm.engine import progress, speeds, threads
from sparkmm.engine.interface import Held, KeptGroups, Place, Rates, Resources, Shared, whole_waves
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import Packing

T = TypeVar("T")

Partition: TypeAlias = Callable[[], Iterator[Any]]


@dataclass
class _Job:
    """How far a job has come: by its rows where their number is known, and otherwise by the parts it scans."""

    what: str
    rows: int | None = None
    rows_read: dict[int, int] = field(default_factory=dict)  # by partition, so that no two threads share a count
    parts: int = 0
    parts_read: list[None] = field(default_factory=list)

    def state(self) -> tuple[float, str]:
        done, total = (
            (sum(list(self.rows_read.values())), self.rows) if self.rows else (len(self.parts_read), self.parts)
        )
        share = min(done / total, 0.99) if total else 0.0
        return share, f"{share:.0%}"


_job: contextvars.ContextVar[_Job] = contextvars.ContextVar("sparkmm_local_job")


class _HeldBlocks:
    alive = skips_rows = True

    def __init__(self, partitions: list[list[Block]], lineage: list[Partition], kept: Block) -> None:
        self.partitions: list[list[Block]] | None = partitions
        self.census = Census.of(block for partition in partitions for block in partition)
        self.signature = [census.signature(partition) for partition in partitions]
        self.in_order = census.lie_apart(census.extent(block) for partition in partitions for block in partition)
        self._lineage, self.kept = lineage, kept

    def _read(self, numbers: Sequence[int]) -> Iterator[Block]:
        """A pass that is under way when the blocks are released reads the rest from where they came."""
        for number in numbers:
            partitions = self.partitions
            yield from threads.stoppable(self._lineage[number]() if partitions is None else partitions[number])

    def rows(self, tasks: int | None, wanted: Ints | None) -> list[Partition]:
        shares = np.array_split(np.arange(len(self._lineage)), min(tasks or machine.cores(), len(self._lineage)))
        found: list[Partition] = [functools.partial(self._read, share.tolist()) for share in shares]
        return found if wanted is None else _taken(found, wanted)

    def release(self) -> None:
        self.partitions = None
        _caches.discard(self)


_caches: weakref.WeakSet[_HeldBlocks] = weakref.WeakSet()


def room_for_caches() -> float:
    return limits.driver_bytes() - sum(held.census.nbytes for held in list(_caches))


def _taken(partitions: list[Partition], wanted: Ints) -> list[Partition]:
    def take(partition: Partition) -> Iterator[Block]:
        return filter(len, (block.keep(wanted) for block in partition()))

    return [functools.partial(take, partition) for partition in partitions]


def _detached(block: Block) -> Block:
    """A copy, if the values lie in memory that NumPy does not own, such as a mapped file that may yet change."""
    owner = block.data.data if block.is_sparse else block.data
    while isinstance(owner, np.ndarray) and owner.base is not None:
        owner = owner.base
    return block if isinstance(owner, np.ndarray) else Block(block.index.copy(), block.data.copy())


@dataclass(frozen=True)
class _Groups:
    partitions: list[list[Any]]  # of what each key's values were combined into


class LocalEngine:
    """With ``streaming``, a task on every core. Without it, for resident data, one task on the caller's thread."""

    name = "local"

    def __init__(self, streaming: bool) -> None:
        self._streaming = streaming

    def resources(self) -> Resources:
        room = limits.driver_bytes()
        if not self._streaming:
            return Resources(machine.cores(), True, room, room // 4, room // 4)
        return Resources(machine.cores(), True, room, *limits.streamed_summary_bytes(room))

    def rates(self, may_run_a_job: bool) -> Rates:
        job_seconds = 0.005 if self._streaming else 0.0
        return Rates(speeds.of_this_machine(), job_seconds, cache_pace=0.1, shuffle_pace=2.0, collect_pace=0.3)

    @contextlib.contextmanager
    def job(self, what: str) -> Iterator[None]:
        job = _Job(what)
        token = _job.set(job)
        try:
            with progress.showing(what, job.state) if self._streaming else contextlib.nullcontext():
                yield
        finally:
            _job.reset(token)

    def tasks_for(self, nbytes: float, most_each: float = 2**32) -> int:
        return whole_waves(machine.cores(), nbytes, most_each) if self._streaming else 1

    def scan(
        self, shares: Sequence[Sequence[Any]], read: Callable[..., Iterable[Any]], shared: Shared
    ) -> list[Partition]:
        job = _job.get()
        job.parts += sum(map(len, shares))

        def read_share(share: Sequence[Any]) -> Iterator[Any]:
            for part in share:
                yield from threads.stoppable(read(part, *shared))
                job.parts_read.append(None)

        def read_on_a_spare_core(share: Sequence[Any]) -> Iterator[Any]:
            return threads.read_ahead(read_share(share))

        has_spare_cores = self._streaming and len(shares) < machine.cores()
        return [functools.partial(read_on_a_spare_core if has_spare_cores else read_share, share) for share in shares]

    def map(self, items: list[Partition], function: Callable[..., Iterable[Any]], shared: Shared) -> list[Partition]:
        def apply(number: int) -> Iterator[Any]:
            return threads.stoppable(function(items[number](), Place(number, len(items)), *shared))

        return [functools.partial(apply, number) for number in range(len(items))]

    def take(self, blocks: list[Partition], wanted: Ints) -> list[Partition]:
        return _taken(blocks, wanted)

    def concatenate(self, several: Sequence[list[Partition]]) -> list[Partition]:
        return [partition for partitions in several for partition in partitions]

    def group(
        self,
        keyed: Callable[[], Sequence[list[Partition]]],
        combine: Callable[[list[Any]], Iterable[Any]],
        nbytes: float,
        tasks: int | None,
        kept: KeptGroups | None,
    ) -> list[Partition]:
        if kept is None:
            return self._grouped(self.concatenate(keyed()), combine, tasks or machine.cores())
        with kept.lock:
            if not isinstance(kept.state, _Groups):
                kept.state = _Groups(self._listed(self._grouped(self.concatenate(keyed()), combine, machine.cores())))
            return [functools.partial(threads.stoppable, partition) for partition in kept.state.partitions]

    def _grouped(
        self, keyed: list[Partition], combine: Callable[[list[Any]], Iterable[Any]], tasks: int
    ) -> list[Partition]:
        """Each group is dropped once it has been combined, so the partitions can be read only once."""
        groups = collections.defaultdict(list)
        for key, value in self.collect(keyed, 0):
            groups[key].append(value)

        def combined(keys: list[int]) -> Iterator[Any]:
            return threads.stoppable(item for key in keys for item in combine(groups.pop(key)))

        shares = np.array_split(np.array(sorted(groups), np.int64), tasks)
        return [functools.partial(combined, share.tolist()) for share in shares]

    def persist(self, rows: Callable[[], list[Partition]], packing: Packing, kept_ids: Ints) -> _HeldBlocks:
        lineage = self.map(rows(), lambda partition, _: _for_cache(partition), ())
        partitions = self._listed(lineage)
        kept = [block.keep(kept_ids) for partition in partitions for block in partition]
        held = _HeldBlocks(partitions, lineage, blocks.joined([packing.empty(), *filter(len, kept)]))
        _caches.add(held)
        return held

    def pair(self, left: Held, right: Held, tasks: int | None) -> list[Partition]:
        def side_by_side(lefts: Partition, rights: Partition) -> Iterator[tuple[Block, Block]]:
            return zip(lefts(), rights(), strict=True)

        both = zip(left.rows(tasks, None), right.rows(tasks, None), strict=True)
        return [functools.partial(side_by_side, *sides) for sides in both]

    def watch(self, items: list[Partition], rows: int | None) -> list[Partition]:
        if not self._streaming or not rows:
            return items
        job = _job.get()
        job.rows = rows

        def counted(partition: Iterator[Any], place: Place) -> Iterator[Any]:
            for item in partition:
                yield item
                job.rows_read[place.number] = job.rows_read.get(place.number, 0) + progress.rows_in(item)

        return self.map(items, counted, ())

    def fold(self, partials: list[Partition], merge: Callable[[T, T], T], nbytes: float) -> T | None:
        total: T | None = None

        def add(found: list[T]) -> None:
            nonlocal total
            # The caller finds an overflow in the total, and names it.
            with np.errstate(over="ignore", invalid="ignore"):
                while found:
                    total = found.pop(0) if total is None else merge(total, found.pop(0))

        # Each thread holds a partial result. Where few of those fit, BLAS gets the cores that are left.
        self._run(partials, add, most_threads=int(limits.driver_bytes() / 2 / max(nbytes, 1)))
        return total

    def collect(self, items: list[Partition], nbytes: float) -> list[Any]:
        return [item for partition in self._listed(items) for item in partition]

    def _listed(self, partitions: list[Partition]) -> list[list[Any]]:
        found: list[list[Any]] = []
        self._run(partitions, found.append, most_threads=len(partitions))
        return found

    def _run(self, partitions: list[Partition], receive: Callable[[list[Any]], None], most_threads: int) -> None:
        tasks = [functools.partial(_read_whole, partition) for partition in partitions]
        threads.run(tasks, min(most_threads, machine.cores()) if self._streaming else 1, receive)


def _read_whole(partition: Partition) -> list[Any]:
    return list(partition())


def _for_cache(partition: Iterator[Block]) -> Iterator[Block]:
    return map(_detached, blocks.resized(filter(len, partition)))
