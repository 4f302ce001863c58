"""Any items as the rows of a DataFrame, and back. These functions run inside tasks.

An item is pickled, given its length, and cut into *pieces*, each of which is a row. Spark hands Python up to 10,000
rows at a time, by a setting that a server may not let us change. So a piece is small enough for that many to fit.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.maths.blocks import BLOCK_BYTES

if TYPE_CHECKING:
    import pyarrow as pa

SCHEMA = "piece binary, key long, slot long"
PIECE_BYTES = 2**13
_LENGTH_BYTES = 8


def encode(items: Iterable[tuple[int, int, Any]]) -> Iterator[pa.RecordBatch]:
    """Batches of the `SCHEMA`, from each item's key, its slot (see `slots`), and the item itself."""
    held: list[tuple[int, int, bytes]] = []
    nbytes = 0
    for key, slot, item in items:
        content = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        view, first = memoryview(content), BLOCK_BYTES - _LENGTH_BYTES
        for start in [0, *range(first, len(content), BLOCK_BYTES)]:
            part = b"".join([len(content).to_bytes(_LENGTH_BYTES, "big"), view[:first]]) if not start else None
            held.append((key, slot, part or bytes(view[start : start + BLOCK_BYTES])))
            nbytes += len(held[-1][2])
            if nbytes >= BLOCK_BYTES // 2:
                yield _batch(held)
                held, nbytes = [], 0
        del content, view, item
    if held:
        yield _batch(held)


def _batch(held: list[tuple[int, int, bytes]]) -> pa.RecordBatch:
    import pyarrow as pa

    keys, slots, parts = zip(*held, strict=True)
    ends = np.cumsum([len(part) for part in parts]).tolist()
    starts = [np.arange(end - len(part), end, PIECE_BYTES) for part, end in zip(parts, ends, strict=True)]
    offsets, counts = np.concatenate([*starts, ends[-1:]]).astype(np.int32), list(map(len, starts))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(parts))]
    pieces = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
    numbers = [pa.array(np.repeat(np.array(values, np.int64), counts)) for values in (keys, slots)]
    return pa.record_batch([pieces, *numbers], ["piece", "key", "slot"])


def decode(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """The items whose pieces, in order, are the first column."""
    content, filled = None, 0
    for data in map(_bytes_of, filter(len, batches)):
        while len(data):
            if content is None:  # a piece never ends inside a length
                content, filled = bytearray(int.from_bytes(data[:_LENGTH_BYTES], "big")), 0
                data = data[_LENGTH_BYTES:]
            count = min(len(data), len(content) - filled)
            content[filled : filled + count] = data[:count]
            data, filled = data[count:], filled + count
            if filled == len(content):
                found, content = [pickle.loads(content)], None
                yield found.pop()
    if content is not None:
        raise ValueError("Spark did not deliver all the pieces of an item.")


def _bytes_of(batch: pa.RecordBatch) -> memoryview:
    import pyarrow as pa

    column = batch.column(0)
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int64 if pa.types.is_large_binary(column.type) else np.int32)
    return memoryview(data).cast("B")[ends[column.offset] : ends[column.offset + len(column)]]


def slots(partitions: int) -> list[int]:
    """For each partition, a number that Spark's hash sends there, so that a few large keys spread evenly.

    Spark hashes a long by Murmur3 with the seed 42. On a server that did not, only the balance would suffer.
    """

    def rotated(values: Any, bits: int) -> Any:
        return (values << np.uint32(bits)) | (values >> np.uint32(32 - bits))

    numbers = np.arange(32 * partitions, dtype=np.uint32)
    hashed = np.full(len(numbers), 42, np.uint32)
    for word in (numbers, np.zeros_like(numbers)):
        mixed = rotated(word * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
        hashed = rotated(hashed ^ mixed, 13) * np.uint32(5) + np.uint32(0xE6546B64)
    hashed ^= np.uint32(8)
    for bits, factor in [(16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)]:
        hashed = (hashed ^ (hashed >> np.uint32(bits))) * np.uint32(factor)
    found = np.zeros(partitions, np.int64)
    found[hashed.view(np.int32) % partitions] = numbers
    return found.tolist()
