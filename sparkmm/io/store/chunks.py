"""A store's rows on disk: writing them from a task, and reading some or all of them back."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkmm.errors import DataError
from sparkmm.io import arrays, files
from sparkmm.io.arrays import ArrayFile
from sparkmm.io.files import File
from sparkmm.io.storage import systems
from sparkmm.io.storage.creating import Sink
from sparkmm.io.store import manifest
from sparkmm.io.store.chunk_table import Chunk, Chunks
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing

_CUTS, _MOST_CUT_CHUNKS = 8, 2**12  # where chunks are few, tasks share each of them
_PARALLEL_CHUNKS = 8
_MOST_ANNOUNCED = 2**12  # runs of rows

# One record for each row. ``start`` and ``stop`` bound its entries in a sparse chunk.
ROW = np.dtype([("id", "<i8"), ("norm", "<f8"), ("residual", "<f8"), ("start", "<i8"), ("stop", "<i8")])


@dataclass(frozen=True)
class Folder:
    """Where a store is, and how its values are laid out."""

    system: Any
    root: str
    packing: Packing
    contents: dict[str, bytes] = field(default_factory=dict)  # of one chunk's parts, where Spark has fetched them

    def _parts(self, rows: int, entries: int) -> dict[str, tuple[np.dtype[Any], tuple[int, ...]]]:
        values = self.packing.dtype.newbyteorder("<")
        if not self.packing.is_sparse:
            return {"rows": (ROW, (rows,)), "values": (values, (rows, self.packing.width))}
        return {
            "rows": (ROW, (rows,)),
            "values": (values, (entries,)),
            "columns": (np.dtype("<i8"), (entries,)),
        }

    def write(self, sink: Sink, generation: str, held: list[Block], measured: list[Floats]) -> Chunk:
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
        stem, written = f"{first}-{uuid.uuid4().hex[:12]}", {}
        with files.reporting(f"Cannot write in {self.root}, which every task must be able to do"):
            for part, (dtype, shape) in self._parts(len(records), entries).items():
                with sink.open(name := f"{stem}.{part}.npy") as stream:
                    arrays.write(stream, dtype, shape, pieces[part])
                    written[part] = f"{generation}/{name}", stream.tell()
        return Chunk(first, last, len(records), entries, written)

    def file(self, chunk: Chunk, part: str) -> File:
        path, size = chunk.files.get(part, ("", 0))
        if not manifest.is_own_file(path):
            raise DataError(f"The store {self.root} is damaged: it names {path!r}, which is not a file of the store.")
        return File(self.system, f"{self.root}/{path}", size, listed_on="", content=self.contents.get(part))

    def array(self, chunk: Chunk, part: str) -> ArrayFile:
        file, (dtype, shape) = self.file(chunk, part), self._parts(chunk.rows, chunk.entries)[part]
        spare = file.size - dtype.itemsize * math.prod(shape)  # the header, and the line feed that Spark may have added
        if not 64 <= spare <= 257 or spare % 64 > file.name.endswith(".txt"):
            raise DataError(f"The store {self.root} is damaged: {file.name} does not match its manifest.")
        return ArrayFile(file, dtype, shape, spare // 64 * 64)


@dataclass(frozen=True)
class ChunkReader:
    """The rows, or with ``measure`` one number for each row, computed from its record alone."""

    folder: Folder
    chunks: Chunks
    measure: Callable[[Any], Floats] | None = None
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        chunks = self.chunks
        cuts = _CUTS if len(chunks) <= _MOST_CUT_CHUNKS else 1
        starts = chunks.first[:, None] + ((chunks.last - chunks.first)[:, None] * (np.arange(cuts) / cuts)).astype(
            np.int64
        )
        distinct, places = np.unique(starts, return_inverse=True)
        return distinct, np.bincount(places.ravel(), np.repeat(chunks.sizes / cuts, cuts), len(distinct)).astype(float)

    def parts_of(self, chunk: Chunk) -> list[str]:
        """Those that reading the chunk takes."""
        if self.measure is not None:
            return ["rows"]
        return list(chunk.files) if self.folder.packing.is_sparse or _has_gaps(chunk) else ["values"]

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        def read(chunk: Chunk) -> Iterator[Block]:
            return self.read_chunk(chunk, start, stop, wanted)

        chunks = self.chunks.holding(start, stop, wanted)
        if wanted is not None and systems.is_local(self.folder.system):
            self._announce(chunks, wanted[slice(*np.searchsorted(wanted, [start, stop]))])
        if wanted is None or systems.is_local(self.folder.system):
            yield from itertools.chain.from_iterable(map(read, chunks))
            return
        with ThreadPoolExecutor(_PARALLEL_CHUNKS) as pool:
            for low in range(0, len(chunks), _PARALLEL_CHUNKS):
                yield from itertools.chain(
                    *pool.map(lambda chunk: list(read(chunk)), chunks[low : low + _PARALLEL_CHUNKS])
                )

    def expect(self, start: int, stop: int) -> None:
        """Let the disk fetch a short range of rows while other work goes on."""
        if start < stop and systems.is_local(self.folder.system):
            self._announce(self.chunks.holding(start, stop, None), np.arange(start, stop))

    def _announce(self, chunks: list[Chunk], wanted: Ints) -> None:
        """For a few dense rows, whose places are known without reading."""
        firsts, lengths = census.runs(wanted)
        if self.measure is not None or self.folder.packing.is_sparse or len(firsts) > _MOST_ANNOUNCED:
            return
        starts, stops = wanted[firsts], wanted[firsts] + lengths
        for chunk in itertools.filterfalse(_has_gaps, chunks):
            own = slice(np.searchsorted(stops, chunk.first, "right"), np.searchsorted(starts, chunk.last, "right"))
            low = np.maximum(starts[own], chunk.first)
            self.folder.array(chunk, "values").announce(low - chunk.first, stops[own] - low)

    def read_chunk(self, chunk: Chunk, start: int, stop: int, wanted: Ints | None) -> Iterator[Block]:
        span = max(start, chunk.first), min(stop, chunk.last + 1)
        if wanted is None:
            return self._range(chunk, *span)
        return filter(len, [self._some(chunk, wanted[slice(*np.searchsorted(wanted, span))])])

    def _ids(self, chunk: Chunk, rows: slice | Ints) -> Ints:
        if _has_gaps(chunk):
            return np.ascontiguousarray(self.folder.array(chunk, "rows").take(rows)["id"])
        return chunk.first + (np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows)

    def positions(self, chunk: Chunk, ids: Ints) -> Ints:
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
        low, high = self.positions(chunk, np.array([start, stop])).tolist()
        row_bytes = ROW.itemsize if self.measure else chunk.files["values"][1] / chunk.rows
        step = max(1, int(blocks.BLOCK_BYTES / (row_bytes + 8)))
        for at in range(low, high, step):
            rows = slice(at, min(at + step, high))
            yield Block(self._ids(chunk, rows), self._data(chunk, rows))

    def _some(self, chunk: Chunk, wanted: Ints) -> Block:
        rows = wanted - chunk.first
        if _has_gaps(chunk):
            firsts, lengths = census.runs(wanted)
            low, high = self.positions(chunk, np.append(wanted[firsts], wanted[firsts] + lengths)).reshape(2, -1)
            rows = blocks.expanded(low, high - low)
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
            which = blocks.expanded(records["start"], counts)
        columns = np.array(take("columns", which))
        if len(columns) != pointers[-1] or np.any((columns < 0) | (columns >= packing.width)):
            raise DataError(
                f"The store {self.folder.root} is damaged: {chunk.files['rows'][0]} has entries out of place."
            )
        return blocks.csr(np.array(take("values", which)), columns, pointers, packing.width)


def _has_gaps(chunk: Chunk) -> bool:
    return chunk.last - chunk.first + 1 > chunk.rows
