"""A source from an input's items, such as Arrow batches, and the pass that finds its shape."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from sparkmm import engine, limits
from sparkmm.distributed import passes
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import Source
from sparkmm.engine import Input, Stream
from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage
from sparkmm.maths.packing import Packing, packing_of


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


def survey(items: Input, decode: Callable[..., Iterable[Block]], *shared: Any, origin: str) -> Survey:
    """One pass that finds the shape, the storage and any repeated row."""

    def look(part: Iterator[Any], *shared: Any) -> Survey:
        return Survey.merge([Survey.of(block) for item in part for block in filter(len, decode(item, *shared))], origin)

    return passes.fold(
        items,
        look,
        lambda x, y: Survey.merge([x, y], origin),
        *shared,
        nbytes=1000,
        what="reading the shape",
    )


def decoded(
    items: Input,
    decode: Callable[..., Iterable[Block]],
    *shared: Any,
    count: int,
    packing: Packing,
    nbytes: float,
    rising: bool = False,
) -> Source:
    """The blocks that ``decode(item, *shared)`` yields, all stored alike.

    ``rising`` says that the rows' indices rise from the start of the input to its end.
    """

    def conform(item: Any, *shared: Any) -> Iterator[Block]:
        for block in filter(len, decode(item, *shared)):
            yield packing.conform(block)

    def make_stream(wanted: Ints | None) -> Stream:
        return items.stream(wanted).flat_map(conform, *shared).take(wanted).map_partitions(blocks.resized)

    if items.stream().is_resident:
        return loaded(items.stream().flat_map(conform, *shared), count, packing)
    return Derived(
        make_stream, count, packing, nbytes=nbytes, pace=items.pace, is_in_order=lambda: rising and items.in_order
    )


def loaded(stream: Stream, count: int, packing: Packing) -> MemorySource:
    """A resident stream of blocks, read whole. A small compressed file can hold a great deal."""

    def within_room(part: Iterator[Block]) -> list[Block]:
        found, nbytes = [], 0
        for block in part:
            found.append(block)
            nbytes += block.nbytes
            limits.require_room(nbytes, "The file's matrix", "Decompress it, so that it is read in pieces.")
        return found

    found = engine.fold(stream, within_room, list.__add__, nbytes=stream.nbytes, what="reading the matrix")
    return MemorySource(packing.conform(blocks.joined(found or [packing.empty()])), count)
