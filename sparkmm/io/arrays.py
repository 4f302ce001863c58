"""Rows of a .npy file, memory-mapped where it is local and read by byte range where it is not."""

from __future__ import annotations

import contextlib
import math
import mmap
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy

from sparkmm import limits, text
from sparkmm.errors import DataError
from sparkmm.io import files
from sparkmm.io.files import File
from sparkmm.io.storage import ranges, systems
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Ints

_FEW_RUNS, _FEW_BYTES = 32, 2**20


def read_header(stream: Any, origin: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran order, and the type. Nothing is unpickled."""
    try:
        version = npy.read_magic(stream)
        shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(stream)
    except Exception as error:  # NumPy lets several kinds escape from a damaged header
        raise DataError(f"{origin} is not a .npy file, or its header is damaged: {str(error)[:100]}") from None
    if dtype.hasobject:
        raise DataError(f"{origin} holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if min(shape, default=0) < 0:
        raise DataError(f"{origin} has a damaged header: its shape is {shape}.")
    return shape, fortran, dtype


def stackable(
    headers: Sequence[tuple[str, tuple[int, ...], bool, np.dtype[Any]]],
) -> tuple[list[tuple[int, int]], bool, np.dtype[Any]]:
    """From each file's path and header: the shapes as stored, whether that is by columns, and a type for all."""
    shapes = []
    for path, shape, fortran, _ in headers:
        if len(shape) not in (1, 2):
            raise DataError(f"{path} holds an array of shape {shape}. A matrix has two dimensions.")
        by_columns = fortran and len(shape) == 2
        if by_columns and len(headers) > 1:
            raise DataError(
                f"{path} is in Fortran order, so it cannot be stacked with others. Save np.ascontiguousarray of it."
            )
        shapes.append((shape[1], shape[0]) if by_columns else (shape[0], (*shape, 1)[1]))
        if shapes[-1][1] != shapes[0][1]:
            raise DataError(f"{path} has {shapes[-1][1]:,} columns, but {headers[0][0]} has {shapes[0][1]:,}.")
    dtype = np.result_type(*(blocks.storage_type(kind, path) for path, _, _, kind in headers))
    limits.require_row_fits(shapes[0][1])
    return shapes, by_columns, dtype


def write(stream: Any, dtype: Any, shape: tuple[int, ...], pieces: Sequence[Any], fortran: bool = False) -> None:
    """Write consecutive runs of rows as one array, without joining them in memory."""
    description = {"descr": npy.dtype_to_descr(np.dtype(dtype)), "fortran_order": fortran, "shape": shape}
    npy.write_array_header_1_0(stream, description)
    for piece in pieces:
        stream.write(np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data)


@dataclass(frozen=True)
class ArrayFile:
    """An array in row-major order that begins at byte ``offset``."""

    file: File
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape[1:])

    def require_whole(self) -> None:
        needed = self.offset + self.row_bytes * self.shape[0]
        if self.file.size < needed:
            raise DataError(
                f"{self.file.path} is truncated: it has {self.file.size:,} bytes, and an array of shape "
                f"{self.shape} needs {needed:,} ({text.size(needed)})."
            )

    def announce(self, firsts: Ints, lengths: Ints) -> None:
        """Have the system start on these runs of rows of a local file, all at once.

        A mapped file that is not in memory would read them in turn, each with megabytes of its surroundings.
        """
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError), open(self.file.path, "rb", buffering=0) as stream:
                for first, length in zip(firsts.tolist(), lengths.tolist(), strict=True):
                    start, size = self.offset + first * self.row_bytes, length * self.row_bytes
                    for done in range(0, size, _FEW_BYTES):  # Linux follows only so much of one hint
                        os.posix_fadvise(
                            stream.fileno(), start + done, min(_FEW_BYTES, size - done), os.POSIX_FADV_WILLNEED
                        )

    def take(self, rows: slice | Ints) -> Any:
        """A slice of the rows, or those at increasing positions."""
        if (
            not isinstance(rows, slice)
            and 0 < len(rows) * self.row_bytes <= _FEW_BYTES
            and systems.is_local(self.file.system)
        ):
            positions, lengths = census.runs(rows)
            if len(positions) <= _FEW_RUNS:  # mapping a file costs as much as dozens of small reads
                return self._read(rows[positions] * self.row_bytes + self.offset, lengths * self.row_bytes)
        with self.open() as array:
            return array[rows]

    def _read(self, offsets: Ints, sizes: Ints) -> Any:
        try:
            with open(self.file.path, "rb", buffering=0) as stream:
                spans = zip(offsets.tolist(), sizes.tolist(), strict=True)
                data = b"".join([stream.read(size) for offset, size in spans if stream.seek(offset) == offset])
        except OSError:
            data = b""
        if len(data) != sizes.sum():
            self.file.verify()
            raise DataError(f"Cannot read {self.file.path}.")
        return np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """An object to index with a slice, or with increasing positions."""
        if not systems.is_local(self.file.system):
            with self.file.open() as stream:
                yield _Remote(self, stream)
            return
        self.file.verify()
        with files.reporting(f"Cannot read {self.file.path}"), open(self.file.path, "rb") as stream:
            mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        yield np.frombuffer(mapped, self.dtype, math.prod(self.shape), self.offset).reshape(self.shape)


@dataclass(frozen=True)
class _Remote:
    array: ArrayFile
    stream: Any

    def __getitem__(self, rows: slice | Ints) -> Any:
        array = self.array
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(array.shape[0])
            firsts, lengths = np.array([start]), np.array([max(0, stop - start)])
        else:
            positions, lengths = census.runs(rows)
            firsts = rows[positions]
        data = ranges.read_spans(self.stream, array.offset + firsts * array.row_bytes, lengths * array.row_bytes)
        return np.frombuffer(data, array.dtype).reshape(int(lengths.sum()), *array.shape[1:])
