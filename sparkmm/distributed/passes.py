"""Passes over a source: map its blocks, fold them into one value, or bring them to the driver.

Large arguments go in ``shared``, which reaches each task once, so that a task's size does not follow the data's.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from sparkmm import engine, limits, text
from sparkmm.distributed import memory
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source
from sparkmm.engine import Placement, Stream
from sparkmm.errors import DataError, TooLargeError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import Packing

T = TypeVar("T")


class Items(Protocol):
    """Whatever a pass can read: a source's blocks, pairs of them, or an input's batches."""

    def stream(self) -> Stream: ...


class Rows(Items, Protocol):
    """A `Source`, or the `Pairs` of two."""

    @property
    def count(self) -> int: ...
    @property
    def stored(self) -> int: ...
    @property
    def nbytes(self) -> float: ...
    @property
    def pace(self) -> float: ...
    @property
    def in_order(self) -> bool: ...


class Derived(Source):
    """The blocks of ``make_stream(wanted)``. ``is_in_order`` tells whether those are `in_order` at the time."""

    def __init__(
        self,
        make_stream: Callable[[Ints | None], Stream],
        count: int,
        packing: Packing,
        *,
        nbytes: float,
        pace: float,
        stored: int | None = None,
        is_in_order: Callable[[], bool] = bool,
    ) -> None:
        super().__init__(count, packing, nbytes=nbytes, pace=pace, stored=stored)
        self._make_stream, self._is_in_order = make_stream, is_in_order

    def _is_made_in_order(self) -> bool:
        return self._is_in_order()

    def _stream(self, wanted: Ints | None) -> Stream:
        found = self._make_stream(wanted)
        return found if self.nbytes <= limits.computed_bytes() else found.at_least(Placement.ANYWHERE)


def fold(
    items: Items, summarise: Callable[..., T], merge: Callable[[T, T], T], *shared: Any, nbytes: float, what: str
) -> T:
    """Merge ``summarise(partition, *shared)`` of every partition. One such summary takes about ``nbytes``."""
    return engine.fold(items.stream(), summarise, merge, *shared, nbytes=nbytes, what=what)


def fold_in_any_order(
    source: Source, summarise: Callable[..., T], merge: Callable[[T, T], T], *, nbytes: float, what: str
) -> T:
    """As `fold`, for a summary that does not look at the rows' indices."""

    def with_count(part: Iterator[Block]) -> tuple[T, int]:
        count = 0

        def counted() -> Iterator[Block]:
            nonlocal count
            for block in part:
                count += len(block)
                yield block

        return summarise(counted()), count

    def merge_both(these: tuple[T, int], those: tuple[T, int]) -> tuple[T, int]:
        return merge(these[0], those[0]), these[1] + those[1]

    # If something is wrong with the rows or their number, the pass over numbered rows says what.
    if (rows := source.in_any_order()) is not None:
        with contextlib.suppress(DataError):
            found, count = engine.fold(rows, with_count, merge_both, nbytes=nbytes, what=what)
            if count == source.count:
                return found
    return fold(source, summarise, merge, nbytes=nbytes, what=what)


def mapped(
    rows: Rows,
    function: Callable[..., Iterable[Block]],
    *shared: Any,
    packing: Packing,
    nbytes: float,
    count: int | None = None,
    reorders: bool = False,
    lazy: bool = False,
) -> Source:
    """The blocks that ``function(item, *shared)`` yields. ``reorders`` says that it may change the order of the rows.

    Nothing is computed until a pass reads them, except that a resident result is computed now unless ``lazy``.
    """

    def apply(part: Iterator[Any], *shared: Any) -> Iterator[Block]:
        return (block for item in part for block in function(item, *shared))

    return mapped_by_task(
        rows, apply, *shared, packing=packing, nbytes=nbytes, count=count, reorders=reorders, lazy=lazy
    )


def mapped_by_task(
    rows: Rows,
    function: Callable[..., Iterable[Block]],
    *shared: Any,
    packing: Packing,
    nbytes: float,
    count: int | None = None,
    reorders: bool = False,
    lazy: bool = False,
) -> Source:
    """As `mapped`, with the blocks that ``function(partition, *shared)`` yields."""

    def apply(part: Iterator[Any], *shared: Any) -> Iterator[Block]:
        return filter(len, function(part, *shared))

    count = rows.count if count is None else count
    result = Derived(
        lambda wanted: rows.stream().map_partitions(apply, *shared).take(wanted),
        count,
        packing,
        nbytes=nbytes,
        pace=0.5 + rows.pace * rows.nbytes / max(nbytes, 1),
        stored=min(count, rows.stored),
        is_in_order=lambda: rows.in_order and not reorders,
    )
    return made_resident(result) if result.is_resident and not lazy else result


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

    if (found := source.learnt.census) is None:
        source.learn_census(found := fold(source, count, Census.__add__, nbytes=100, what="counting entries"))
    return found


def each_block(source: Source, wanted: Ints | None = None) -> Iterable[Block]:
    """The blocks on the driver, in no set order."""
    if source.random_access:
        return source.read(wanted)
    if wanted is None:
        return engine.collect(source.stream(), what="fetching rows")
    return engine.collect(source.stream(wanted).sized(size_of_rows(source, len(wanted))), what="fetching rows")


def gather(source: Source, wanted: Ints | None = None) -> Block:
    """The whole source, or the rows in ``wanted``, as one block on the driver. It may be the source's own block."""
    return blocks.joined(list(each_block(source, wanted)) or [source.packing.empty()])


def made_resident(source: Source) -> MemorySource:
    if isinstance(source, MemorySource) and source.is_resident:
        return source
    return memory.resident(gather(source), source.count)


def size_of_rows(source: Source, rows: float) -> float:
    """The likely size of some sampled rows. Sampling favours a sparse matrix's longer ones."""
    each, known = source.nbytes / max(source.stored, 1), source.learnt.census
    if source.is_sparse and known is not None and known.entries:
        each = max(each, 12 * known.squares / known.entries)
    return min(source.nbytes, each * rows)
