"""A store's rows on disk: writing them from a task, and reading some or all of them back."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.errors import DataError
from sparkmm.io import arrays, files
from sparkmm.io.arrays import ArrayFile
from sparkmm.io.files import File
from sparkmm.io.store.manifest import Chunk
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing

# One record for each row. ``start`` and ``stop`` bound its entries in a sparse chunk.
ROW = np.dtype([("id", "<i8"), ("norm", "<f8"), ("residual", "<f8"), ("start", "<i8"), ("stop", "<i8")])


@dataclass(frozen=True)
class Folder:
    """Where a store is, and how its values are laid out."""

    system: Any
    root: str
    packing: Packing

    def _parts(self, rows: int, entries: int) -> dict[str, tuple[np.dtype[Any], tuple[int, ...]]]:
        values = self.packing.dtype.newbyteorder("<")
        if not self.packing.is_sparse:
            return {"rows": (ROW, (rows,)), "values": (values, (rows, self.packing.width))}
        return {
            "rows": (ROW, (rows,)),
            "values": (values, (entries,)),
            "columns": (np.dtype("<i8"), (entries,)),
        }

    def write(self, generation: str, held: list[Block], measured: list[Floats]) -> Chunk:
        """Write blocks as a chunk. The name is new, so a retried or speculative task disturbs nothing."""
        records = np.zeros(sum(map(len, held)), ROW)
        records["id"] = np.concatenate([block.index for block in held])
        records["norm"], records["residual"] = np.concatenate(measured).T
        pieces = {"rows": [records], "values": [block.data for block in held]}
        if self.packing.is_sparse:
            counts = np.concatenate([np.diff(block.data.indptr) for block in held])
            records["stop"] = np.cumsum(counts, dtype=np.int64)
            records["start"] = records["stop"] - counts
            pieces |= {"values": [b.data.data for b in held], "columns": [b.data.indices for b in held]}
        first, last, entries = int(records["id"][0]), int(records["id"][-1]), int(records["stop"][-1])
        path, sizes = f"{generation}/{first}-{uuid.uuid4().hex[:12]}", {}
        with files.reporting(f"Cannot write in {self.root}, which every task must be able to do"):
            for part, (dtype, shape) in self._parts(len(records), entries).items():
                with self.system.open_output_stream(f"{self.root}/{path}.{part}.npy") as stream:
                    arrays.write(stream, dtype, shape, pieces[part])
                    sizes[part] = stream.tell()
        return Chunk(path, first, last, len(records), entries, sizes)

    def array(self, chunk: Chunk, part: str) -> ArrayFile:
        file = File(self.system, f"{self.root}/{chunk.path}.{part}.npy", chunk.sizes.get(part, 0), listed_on="")
        array = ArrayFile.filling(file, *self._parts(chunk.rows, chunk.entries)[part])
        if not 0 < array.offset <= 256 or array.offset % 64:
            raise DataError(f"The store {self.root} is damaged: {file.name} does not match its manifest.")
        return array


@dataclass(frozen=True)
class ChunkReader:
    """The rows, or with ``measure`` one number for each row, computed from its record alone."""

    folder: Folder
    chunks: list[Chunk]
    measure: Callable[[Any], Floats] | None = None
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        pieces = [np.unique(np.linspace(0, c.last - c.first, 8, endpoint=False).astype(np.int64)) for c in self.chunks]
        starts = [chunk.first + piece for chunk, piece in zip(self.chunks, pieces, strict=True)]
        sizes = [np.full(len(p), sum(c.sizes.values()) / len(p)) for c, p in zip(self.chunks, pieces, strict=True)]
        return np.concatenate([np.zeros(0, np.int64), *starts]), np.concatenate([np.zeros(0), *sizes])

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        chunks = [chunk for chunk in self.chunks if chunk.last >= start and chunk.first < stop]
        spans = [(max(start, chunk.first), min(stop, chunk.last + 1)) for chunk in chunks]
        if wanted is None:
            for chunk, span in zip(chunks, spans, strict=True):
                yield from self._range(chunk, *span)
            return
        cuts = np.searchsorted(wanted, np.array(spans, np.int64)).tolist()
        hit = [(chunk, wanted[low:high]) for chunk, (low, high) in zip(chunks, cuts, strict=True) if high > low]
        if files.is_local(self.folder.system):
            yield from filter(len, (self._some(*item) for item in hit))
            return
        with ThreadPoolExecutor(8) as pool:
            for low in range(0, len(hit), 8):
                yield from filter(len, pool.map(lambda item: self._some(*item), hit[low : low + 8]))

    def _ids(self, chunk: Chunk, rows: slice | Ints) -> Ints:
        if chunk.last - chunk.first + 1 > chunk.rows:
            return np.ascontiguousarray(self.folder.array(chunk, "rows").take(rows)["id"])
        return chunk.first + (np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows)

    def _positions(self, chunk: Chunk, ids: Ints) -> Ints:
        """How many of a chunk's rows come before each id. Where it has gaps, a bisection reads a few records."""
        high = np.minimum(ids - chunk.first, chunk.rows)
        low = np.maximum(ids - (chunk.last + 1 - chunk.rows), 0)
        while len(open_ended := np.flatnonzero(low < high)):
            middles = (low[open_ended] + high[open_ended]) // 2
            distinct, places = np.unique(middles, return_inverse=True)
            before = self._ids(chunk, distinct)[places] < ids[open_ended]
            low[open_ended[before]], high[open_ended[~before]] = middles[before] + 1, middles[~before]
        return low

    def _range(self, chunk: Chunk, start: int, stop: int) -> Iterator[Block]:
        low, high = self._positions(chunk, np.array([start, stop])).tolist()
        row_bytes = ROW.itemsize if self.measure else chunk.sizes["values"] / chunk.rows
        step = max(1, int(blocks.BLOCK_BYTES / (row_bytes + 8)))
        for at in range(low, high, step):
            rows = slice(at, min(at + step, high))
            yield Block(self._ids(chunk, rows), self._data(chunk, rows))

    def _some(self, chunk: Chunk, wanted: Ints) -> Block:
        rows = wanted - chunk.first
        if chunk.last - chunk.first + 1 > chunk.rows:
            firsts, lengths = census.runs(wanted)
            low, high = self._positions(chunk, np.append(wanted[firsts], wanted[firsts] + lengths)).reshape(2, -1)
            rows = _expanded(low, high - low)
        return Block(self._ids(chunk, rows), self._data(chunk, rows))

    def _data(self, chunk: Chunk, rows: slice | Ints) -> Any:
        packing = self.folder.packing

        def take(part: str, which: slice | Ints) -> Any:
            return self.folder.array(chunk, part).take(which)

        if self.measure is not None:
            with np.errstate(over="ignore"):
                return self.measure(take("rows", rows))[:, None]
        if not packing.is_sparse:
            return take("values", rows)
        records = take("rows", rows)
        counts = records["stop"] - records["start"]
        pointers = np.append(0, np.cumsum(counts))
        which: slice | Ints
        if isinstance(rows, slice):
            which = slice(int(records["start"][0]), int(records["stop"][-1]))
        else:
            which = _expanded(records["start"], counts)
        columns = np.array(take("columns", which))
        if len(columns) != pointers[-1] or np.any((columns < 0) | (columns >= packing.width)):
            raise DataError(f"The store {self.folder.root} is damaged: {chunk.path} has entries out of place.")
        return blocks.csr(np.array(take("values", which)), columns, pointers, packing.width)


def _expanded(starts: Ints, counts: Ints) -> Ints:
    """The ranges of ``counts`` numbers from ``starts``, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
