"""NumPy's .npy files. Several are stacked, in the order of their names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import View
from sparkmm.io import arrays
from sparkmm.io.arrays import ArrayFile
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.storage import systems
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import packing_of


@dataclass(frozen=True)
class NpyReader:
    parts: list[ArrayFile]
    starts: Ints
    dtype: np.dtype[Any]
    by_columns: bool
    if_missing: str
    random_access = True

    @property
    def _step(self) -> int:
        return blocks.rows_per_block(self.parts[0].shape[1], self.dtype.itemsize)

    def units(self) -> tuple[Ints, Floats]:
        count = int(self.starts[-1])
        starts = np.arange(0, count, max(1, count // 2**14))
        return starts, np.ones(len(starts))

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        for part, first in zip(self.parts, self.starts.tolist(), strict=False):
            low, high = max(start, first), min(stop, first + part.shape[0])
            ids = range(low, high) if wanted is None else wanted[slice(*np.searchsorted(wanted, [low, high]))]
            if not len(ids):
                continue
            with part.open() as array:
                for at in range(0, len(ids), self._step):
                    some = ids[at : at + self._step]
                    index = np.arange(some.start, some.stop) if isinstance(some, range) else some
                    rows = slice(some.start - first, some.stop - first) if isinstance(some, range) else some - first
                    data = np.require(array[rows], self.dtype, "A")
                    own = missing.checked(Block(index - first, data), part.file.path, self.if_missing, self.by_columns)
                    yield Block(index, own.data)


def _header(file: File) -> tuple[Any, int]:
    """Its path, shape, order and type, and where its values begin."""
    with file.open_in_order() as stream:
        return (file.path, *arrays.read_header(stream, file.path)), stream.tell()


def read(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("a .npy file", "shape")
    headers, offsets = zip(*systems.beside(found[0].system, lambda: list(map(_header, found))), strict=True)
    shapes, by_columns, dtype = arrays.stackable(headers)
    parts = [ArrayFile(*fields) for fields in zip(found, (h[3] for h in headers), shapes, offsets, strict=True)]
    for part in parts:
        part.require_whole()
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    count, width = int(starts[-1]), parts[0].shape[1]
    reader = NpyReader(parts, starts, dtype, by_columns, options.missing)
    nbytes, is_far = count * (width * dtype.itemsize + 8), systems.is_far(found[0].system)
    source = Ranged(reader, count, packing_of(width, False, dtype), nbytes=nbytes, pace=0.25, only_in_tasks=is_far)
    view = View(source, by_columns)
    options.check_shape(view.shape, origin)
    return Labelled(view, notes=(f"NumPy array of {parts[0].dtype}",))
