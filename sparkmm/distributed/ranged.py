"""A source that each task reads for itself, by ranges of rows. On Spark, no row then passes through the JVM."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, resources_for
from sparkmm.engine import Placement, Reader, Stream
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing


@dataclass(frozen=True)
class _ThroughTasks:
    """On a client, each read is a job."""

    base: Reader
    row_bytes: float

    @property
    def random_access(self) -> bool:
        return self.base.random_access

    def units(self) -> tuple[Ints, Floats]:
        return self.base.units()

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        if engine.is_on_server():
            return self.base.read(start, stop, wanted)

        def read(span: tuple[int, int], reader: Reader, wanted: Ints | None) -> Iterator[Block]:
            return reader.read(max(start, span[0]), min(stop, span[1]), wanted)

        nbytes = self.row_bytes * (stop - start if wanted is None else len(wanted))
        return fetched(engine.of_ranges(self.base, stop, nbytes, read, self.base, wanted))


def fetched(rows: Stream) -> Iterator[Block]:
    """Blocks that lie apart, brought from Spark's tasks to the driver, in order."""
    found = engine.collect(rows.at_least(Placement.SPARK_ONLY), what="fetching rows")
    return iter(sorted(filter(len, found), key=lambda block: block.index[0]))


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
        only_in_tasks: bool = False,
    ) -> None:
        """``only_in_tasks`` says that the driver is a client, which cannot open what ``reader`` reads."""
        super().__init__(count, packing, nbytes=nbytes, pace=pace, stored=stored)
        self.reader = _ThroughTasks(reader, nbytes / max(self.stored, 1)) if only_in_tasks else reader
        self.is_resident = resident and not only_in_tasks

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
