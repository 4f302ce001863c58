"""Small steps on streams, for readers and writers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from sparkmm.engine import folding, jobs, leases
from sparkmm.engine.parts import Input
from sparkmm.engine.source import Source
from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    from pyspark import RDD

T = TypeVar("T")


class Mapped(Input):
    """``change(item)`` for each item of another stream."""

    def __init__(self, stream: Input, change: Callable[[Any], Any]) -> None:
        self._stream, self._change = stream, change
        self.near, self.nbytes, self.pace = stream.near, stream.nbytes, stream.pace

    def read(self) -> Iterator[Any]:
        return map(self._change, self._stream.read())

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Any]:
        shared = leases.share(self._change)
        return self._stream.rdd(tasks, wanted).map(lambda item: shared.value(item))


def in_numbered_tasks(source: Source, work: Callable[..., Iterable[T]], *shared: Any, what: str) -> list[T]:
    """Collect what ``work(blocks, number, count, *shared)`` yields from each of the ``count`` partitions."""
    with jobs.job(what):
        rdd = folding.with_progress(source, folding.output_tasks(source))
        count, broadcast = rdd.getNumPartitions(), leases.share(shared)
        return rdd.mapPartitionsWithIndex(lambda number, part: work(part, number, count, *broadcast.value)).collect()
