"""Hand an array to tasks on this machine through a file. Through the JVM it would take several copies, and a heap."""

from __future__ import annotations

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.engine.rdd import leases, session
from sparkmm.engine.readers import MemoryReader
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing, packing_of


@dataclass(frozen=True)
class ScratchReader:
    """Packed blocks in a scratch file, which tasks map into memory."""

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
            yield from MemoryReader(self.packing.unpack(mapped, offset)).read(start, stop, wanted)


_written: weakref.WeakKeyDictionary[MemoryReader, tuple[ScratchReader, leases.Lease]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def reader_for(rows: MemoryReader) -> ScratchReader:
    """The file is written once, and lasts as long as ``rows`` or any RDD that reads it."""
    with _lock:
        if rows not in _written or not os.path.exists(_written[rows][0].path):
            _written[rows] = _write(rows.block)
        reader, lease = _written[rows]
    leases.current().need(lease)
    return reader


def _write(block: Block) -> tuple[ScratchReader, leases.Lease]:
    packing, lease = packing_of(block.width, block.is_sparse, block.data.dtype), leases.Lease()
    descriptor, path = tempfile.mkstemp(prefix="sparkmm-", dir=session.context()._temp_dir)
    lease.on_release(lambda: os.unlink(path))
    starts, offsets = [], [0]
    with open(descriptor, "wb") as file:
        for piece in blocks.split(block):
            packed = packing.pack(piece)
            starts.append(piece.index[0])
            offsets.append(offsets[-1] + file.write(packed + bytes(-len(packed) % 8)))
    return ScratchReader(path, packing, np.array(starts, np.int64), np.array(offsets)), lease
