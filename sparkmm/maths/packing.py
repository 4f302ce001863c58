"""How a matrix's blocks are stored, and a block as one byte string that NumPy can view and the JVM can slice.

    first index, rows, entries (-1 if dense)    3 big-endian int64
    index                                       rows x int64
    dense:   values                             rows x width
    sparse:  row pointers                       (rows + 1) x big-endian int64
             values, then columns               entries each

The JVM reads only the big-endian numbers. This is a format for caches and scratch files, never for storage.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block

HEADER = struct.Struct(">3q")


@dataclass(frozen=True)
class Packing:
    width: int
    is_sparse: bool
    dtype: np.dtype[Any]

    @property
    def column_type(self) -> np.dtype[Any]:
        return np.dtype(np.int32 if self.width < 2**31 else np.int64)

    def empty(self) -> Block:
        return blocks.empty(self.width, self.is_sparse, self.dtype)

    def conform(self, block: Block) -> Block:
        data = blocks.as_sparse(block.data) if self.is_sparse else blocks.dense(block.data)
        return Block(block.index, data.astype(self.dtype, copy=False))

    def pack(self, block: Block) -> bytes:
        data = block.data
        parts: list[tuple[Any, Any]] = [(block.index, np.int64), (data, self.dtype)]
        if self.is_sparse:
            parts[1:] = [(data.indptr, ">i8"), (data.data, self.dtype), (data.indices, self.column_type)]
        header = HEADER.pack(block.index[0], len(block), data.nnz if self.is_sparse else -1)
        return b"".join([header, *(np.ascontiguousarray(part, kind).ravel().data for part, kind in parts)])

    def unpack(self, buffer: Any, offset: int = 0) -> Block:
        _, rows, entries = HEADER.unpack_from(buffer, offset)
        offset += HEADER.size

        def take(dtype: Any, count: int) -> Any:
            nonlocal offset
            array = np.frombuffer(buffer, dtype, count, offset)
            offset += array.nbytes
            return array

        index = take(np.int64, rows).copy()  # it outlives the values, and a view would keep them all
        if entries < 0:
            return Block(index, take(self.dtype, rows * self.width).reshape(rows, self.width))
        pointers, values = take(">i8", rows + 1), take(self.dtype, entries)
        # SciPy sorts a matrix's entries in place when it likes, so they cannot be read-only views.
        return Block(index, blocks.csr(values.copy(), take(self.column_type, entries).copy(), pointers, self.width))


def packing_of(width: int, is_sparse: bool, dtype: Any = np.float64) -> Packing:
    return Packing(int(width), is_sparse, np.dtype(dtype))
