"""Sources that each task reads for itself, so that no row passes through the JVM."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import leases, session
from sparkmm.engine.source import Reader, Source, tasks_for
from sparkmm.maths.blocks import Block, Floats, Ints

if TYPE_CHECKING:
    from pyspark import RDD


def spans(sizes: Floats, tasks: int) -> list[tuple[int, int]]:
    """At most ``tasks`` ranges of consecutive units, of about equal size."""
    sizes = np.maximum(sizes, 1)
    middles = np.cumsum(sizes) - sizes / 2
    edges = np.unique(np.searchsorted(middles, np.linspace(0, sizes.sum(), tasks + 1)))
    return list(pairwise(edges.tolist())) or [(0, 0)]


def index_ranges(reader: Reader, count: int, tasks: int) -> list[tuple[int, int]]:
    starts, sizes = reader.units()
    edges = [0, *starts[1:].tolist(), count]
    return [(edges[low], edges[high]) for low, high in spans(sizes, tasks)]


def scatter(items: list[Any]) -> RDD[Any]:
    """A partition for each item."""
    return session.context().parallelize(items, len(items))


def read_in_tasks(reader: Reader, ranges: list[tuple[int, int]], wanted: Ints | None) -> RDD[Block]:
    shared = leases.share((reader, wanted))

    def read(span: tuple[int, int]) -> Iterator[Block]:
        reader, wanted = shared.value
        return reader.read(*span, wanted)

    return scatter(ranges).flatMap(read)


class Ranged(Source):
    reader: Reader

    def __init__(self, reader: Reader, *args: Any, **sizes: Any) -> None:
        super().__init__(*args, **sizes)
        self.reader = reader

    def task_reader(self) -> Reader:
        return self.reader

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        ranges = index_ranges(self.reader, self.count, tasks or tasks_for(self.nbytes))
        return read_in_tasks(self.reader, ranges, wanted)
