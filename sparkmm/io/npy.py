"""NumPy's .npy files. Several are stacked, in the order of their names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.engine.ranged import Ranged
from sparkmm.engine.source import View, packing_of
from sparkmm.errors import DataError
from sparkmm.io import arrays
from sparkmm.io.arrays import ArrayFile
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.matrices import Matrix


@dataclass(frozen=True)
class NpyReader:
    parts: list[ArrayFile]
    starts: Ints
    dtype: np.dtype[Any]
    by_columns: bool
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
                    blocks.checked(Block(index - first, data), part.file.path, self.by_columns)
                    yield Block(index, data)


def _open(file: File) -> tuple[ArrayFile, bool]:
    with file.open() as stream:
        shape, fortran, dtype = arrays.read_header(stream, file.path)
        offset = stream.tell()
    if len(shape) not in (1, 2):
        raise DataError(f"{file.path} holds an array of shape {shape}. A matrix has two dimensions.")
    by_columns = fortran and len(shape) == 2
    array = ArrayFile(file, dtype, (*shape, 1)[:2][:: -1 if by_columns else 1], offset)
    array.require_whole()
    return array, by_columns


def read(found: list[File], origin: str, options: Options) -> Matrix:
    options.allow("a .npy file", "shape")
    parts, orders = zip(*map(_open, found), strict=True)
    for part, by_columns in zip(parts, orders, strict=True):
        if by_columns and len(parts) > 1:
            raise DataError(
                f"{part.file.path} is in Fortran order, so it cannot be stacked with other files. "
                "Save np.ascontiguousarray of it."
            )
        if part.shape[1] != parts[0].shape[1]:
            raise DataError(
                f"{part.file.path} has {part.shape[1]:,} columns, but {parts[0].file.path} has {parts[0].shape[1]:,}."
            )
    dtype = np.result_type(*(blocks.storage_type(part.dtype, part.file.path) for part in parts))
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    count, width = int(starts[-1]), parts[0].shape[1]
    reader = NpyReader(list(parts), starts, dtype, orders[0])
    source = Ranged(
        reader, count, packing_of(width, False, dtype), nbytes=count * (width * dtype.itemsize + 8), pace=0.25
    )
    view = View(source, transposed=orders[0])
    options.check_shape(view.shape, origin)
    return Matrix(view, notes=(f"NumPy array of {parts[0].dtype}",))
