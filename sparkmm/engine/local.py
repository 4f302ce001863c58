"""A matrix in the driver's memory."""

from __future__ import annotations

import mmap
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from sparkmm.engine import leases, limits, session
from sparkmm.engine.cache import filtered
from sparkmm.engine.packing import Packing
from sparkmm.engine.ranged import read_in_tasks, scatter
from sparkmm.engine.source import Reader, Source, packing_of, tasks_for
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.census import Census

if TYPE_CHECKING:
    from pyspark import RDD


@dataclass(frozen=True)
class InMemory:
    block: Block
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        starts = self.block.index[:: max(1, len(self.block) // 1024)]
        return starts, np.ones(len(starts))

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        part = self.block.between(start, stop)
        yield from filter(len, [part if wanted is None else part.keep(wanted)])


@dataclass(frozen=True)
class Spilled:
    """Packed blocks in a scratch file, which tasks on this machine map into memory."""

    path: str
    packing: Packing
    starts: Ints
    offsets: Ints
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        return self.starts, np.diff(self.offsets).astype(np.float64)

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        if not len(self.starts):
            return
        with open(self.path, "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        low, high = np.searchsorted(self.starts, [start + 1, stop])
        for offset in self.offsets[max(low - 1, 0) : high].tolist():
            yield from InMemory(self.packing.unpack(mapped, offset)).read(start, stop, wanted)


class Local(Source):
    """``near`` follows the size unless given. ``partitions`` forces the work onto Spark, in that many tasks."""

    def __init__(self, block: Block, count: int, *, partitions: int | None = None, near: bool | None = None) -> None:
        packing = packing_of(block.width, block.is_sparse, block.data.dtype)
        super().__init__(count, packing, nbytes=block.nbytes, pace=0.25)
        self.block = block
        self.reader = InMemory(block)
        self.partitions = partitions
        self.near = partitions is None and block.nbytes <= limits.NEAR_BYTES if near is None else near
        self.stored = len(block)
        if block.is_sparse:
            self.learn(Census.of([block]))
        self._spilled: Spilled | None = None
        self._lease: leases.Lease | None = None

    def flipped(self) -> Local:
        """The same matrix held by columns."""
        with self.lock:
            if "flipped" not in self.kept():
                if not self.is_sparse and len(self.block) < self.count:  # its absent rows become zeros
                    remedy = "If most of its ids are unused, read it with relabel=True (--relabel)."
                    limits.require_room(float(self.count) * self.width * 8, "The dense transpose", remedy)
                block = blocks.transposed(self.block, self.count)
                self.kept()["flipped"] = Local(block, self.width, partitions=self.partitions, near=self.near)
            return self.kept()["flipped"]

    def task_reader(self) -> Reader | None:
        if session.is_local(session.context()):
            return self._spill()
        return self.reader if self.nbytes <= limits.BROADCAST_BYTES else None

    def _spill(self) -> Spilled:
        """Sending a large array through the JVM takes several copies, and a heap to hold it."""
        with self.lock:
            if self._spilled is None or not os.path.exists(self._spilled.path):
                descriptor, path = tempfile.mkstemp(prefix="sparkmm-", dir=session.context()._temp_dir)
                self._lease = leases.Lease()
                self._lease.on_release(lambda: os.unlink(path))
                starts, offsets = [], [0]
                with open(descriptor, "wb") as file:
                    for piece in blocks.split(self.block):
                        packed = self.packing.pack(piece)
                        starts.append(piece.index[0])
                        offsets.append(offsets[-1] + file.write(packed + bytes(-len(packed) % 8)))
                self._spilled = Spilled(path, self.packing, np.array(starts, np.int64), np.array(offsets))
            leases.current().need(self._lease)
            return self._spilled

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        on_this_machine = session.is_local(session.context())
        # On a cluster the rows travel inside their tasks, which must stay well under Spark's message size.
        fewest = 1 if on_this_machine else tasks_for(self.nbytes, 2**25)
        parts = max(fewest, self.partitions or tasks or tasks_for(self.nbytes))
        firsts = np.append(self.block.index, self.count)[np.arange(1, parts) * len(self.block) // parts]
        ranges = list(pairwise([0, *firsts.tolist(), self.count]))
        if on_this_machine:
            return read_in_tasks(self._spill(), ranges, wanted)
        pieces = [self.block.between(*span) for span in ranges]
        return filtered(scatter(pieces).flatMap(blocks.split), wanted)
