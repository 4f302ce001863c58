"""Rows that a task can read for itself, by index, and how they are shared out among tasks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints


class Reader(Protocol):
    """Reads rows in index order, on the driver or inside a task."""

    @property
    def random_access(self) -> bool:
        """Whether reading a few rows costs only those rows."""

    def units(self) -> tuple[Ints, Floats]:
        """The indices at which a read can start cheaply, and the bytes from each to the next."""

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        """The rows in ``[start, stop)``, or those of them in the sorted array ``wanted``."""


@dataclass(frozen=True, eq=False)
class MemoryReader:
    """Reads a block in the driver's memory. An engine that must send one to its tasks picks the way to do so."""

    block: Block
    in_pieces: bool = False  # whether a read is cut into blocks of the standard size
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        starts = self.block.index[:: max(1, len(self.block) // 1024)]
        return starts, np.ones(len(starts))

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        part = self.block.between(start, stop)
        part = part if wanted is None else part.keep(wanted)
        yield from filter(len, blocks.split(part) if self.in_pieces else [part])


@dataclass(frozen=True, eq=False)
class EvenlyCut:
    """A reader whose rows may be shared out at any of ``starts``, even where a read is slow to start."""

    base: Reader
    starts: Ints

    @property
    def random_access(self) -> bool:
        return self.base.random_access

    def units(self) -> tuple[Ints, Floats]:
        return self.starts, np.ones(len(self.starts))

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        return self.base.read(start, stop, wanted)


def spans(sizes: Floats, tasks: int) -> list[tuple[int, int]]:
    """At most ``tasks`` ranges of consecutive units, of about equal size."""
    sizes = np.maximum(sizes, 1)
    middles = np.cumsum(sizes) - sizes / 2
    edges = np.unique(np.searchsorted(middles, np.linspace(0, sizes.sum(), tasks + 1)))
    return list(pairwise(edges.tolist())) or [(0, 0)]


def index_ranges(reader: Reader, count: int, tasks: int) -> list[tuple[int, int]]:
    """At most ``tasks`` ranges of the indices up to ``count``, each of which starts where ``reader`` can."""
    if tasks == 1:
        return [(0, count)]
    starts, sizes = reader.units()
    edges = [0, *starts[1:].tolist(), count]
    return [(edges[low], edges[high]) for low, high in spans(sizes, tasks)]
