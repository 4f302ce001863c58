"""A source in the driver's memory."""

from __future__ import annotations

from collections.abc import Iterator

from sparkmm import engine, limits
from sparkmm.distributed.source import Source, View
from sparkmm.engine import MemoryReader, Placement, Stream
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import packing_of


class MemorySource(Source):
    """Whether it is ``resident`` follows from its size, unless given. ``partitions`` asks for that many Spark tasks."""

    reader: MemoryReader

    def __init__(self, block: Block, count: int, *, partitions: int | None = None, resident: bool | None = None):
        packing = packing_of(block.width, block.is_sparse, block.data.dtype)
        super().__init__(count, packing, nbytes=block.nbytes, pace=0.25, stored=len(block))
        self.block, self.partitions = block, partitions
        self.is_resident = (
            partitions is None and block.nbytes <= limits.RESIDENT_BYTES if resident is None else resident
        )
        self.reader = MemoryReader(block, in_pieces=not self.is_resident)
        if block.is_sparse:
            self.learn_census(Census.of([block]))

    def _is_made_in_order(self) -> bool:
        return True

    def like(self, block: Block, count: int) -> MemorySource:
        """Another matrix, whose passes run where this one's do."""
        return MemorySource(block, count, partitions=self.partitions, resident=self.is_resident)

    def flipped(self) -> MemorySource:
        """The same matrix held by columns."""
        with self.lock:
            if not isinstance(self.learnt.transpose, MemorySource):
                if not self.is_sparse and len(self.block) < self.count:  # its absent rows become zeros
                    remedy = "If most of its ids are unused, read it with relabel=True (--relabel)."
                    limits.require_room(float(self.count) * self.width * 8, "The dense transpose", remedy)
                self.learnt.transpose = self.like(blocks.transposed(self.block, self.count), self.width)
            return self.learnt.transpose

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        self.note_read()
        return MemoryReader(self.block).read(0, self.count, wanted)

    def _stream(self, wanted: Ints | None) -> Stream:
        found = engine.of_memory(self.reader, self.count, wanted, self.partitions)
        return found if self.is_resident else found.at_least(Placement.ANYWHERE)


def resident(block: Block, count: int) -> MemorySource:
    """A result or a sample that is on the driver already, and stays there whatever its size."""
    return MemorySource(block, count, resident=True)


def view_of(rows: Data) -> View:
    """All the rows of a matrix, resident."""
    return View(resident(blocks.whole(rows), rows.shape[0]))
