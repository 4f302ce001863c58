"""A source that each task reads for itself, by ranges of rows. On Spark, no row then passes through the JVM."""

from __future__ import annotations

from sparkmm import engine
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, resources_for
from sparkmm.engine import Placement, Reader, Stream
from sparkmm.maths.blocks import Ints
from sparkmm.maths.packing import Packing


class Ranged(Source):
    reader: Reader

    def __init__(
        self,
        reader: Reader,
        count: int,
        packing: Packing,
        *,
        nbytes: float,
        pace: float,
        stored: int | None = None,
        resident: bool = False,
    ) -> None:
        super().__init__(count, packing, nbytes=nbytes, pace=pace, stored=stored)
        self.reader, self.is_resident = reader, resident

    def _is_made_in_order(self) -> bool:
        return True

    def _stream(self, wanted: Ints | None) -> Stream:
        found = engine.of_ranges(
            self.reader, self.count, self.nbytes, lambda span, reader, ids: reader.read(*span, ids), self.reader, wanted
        )
        return found if self.is_resident else found.at_least(Placement.ANYWHERE)


def tasks_can_read(source: Source) -> bool:
    """Whether every task can read all the rows for itself, without their being sent to it."""
    if isinstance(source, MemorySource):
        return resources_for(source).is_one_machine
    return isinstance(source.holder, Ranged) and source.reader is not None
