"""A store on a file system that only Spark reaches. Spark hands each chunk's files, whole, to a task."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.distributed import ranged
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import Source
from sparkmm.engine import Placement, SparkFileSystem, Stream
from sparkmm.io.store.chunk_table import Chunk, Chunks
from sparkmm.io.store.chunks import ChunkReader
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing

_PACE = 4.0


def source(reader: ChunkReader, count: int, packing: Packing, *, nbytes: float, stored: int) -> Source:
    """Its reader is for the driver alone."""
    make_stream = functools.partial(_stream, reader, 0, count)
    found = Derived(make_stream, count, packing, nbytes=nbytes, pace=_PACE, stored=stored, is_in_order=lambda: True)
    found.reader = reader if reader.folder.system.has_random_access else _WholeChunks(reader)
    return found


@dataclass(frozen=True)
class _WholeChunks:
    """For a client, which cannot read a part of a file."""

    base: ChunkReader
    random_access = True

    def units(self) -> tuple[Ints, Floats]:
        return self.base.units()

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        return ranged.fetched(_stream(self.base, start, stop, wanted))


def _stream(reader: ChunkReader, start: int, stop: int, wanted: Ints | None) -> Stream:
    """A chunk that takes several files is put together by a shuffle."""
    chunks, folder = reader.chunks.holding(start, stop, wanted), reader.folder
    parts = [(number, part) for number, chunk in enumerate(chunks) for part in reader.parts_of(chunk)]
    if not parts:
        return engine.of_parts([0], [1], lambda _: (), pace=0.0).stream().at_least(Placement.SPARK_ONLY)
    files = [folder.file(chunks[number], part) for number, part in parts]
    by_path = {SparkFileSystem.without_host(file.path): key for file, key in zip(files, parts, strict=True)}
    nbytes, bare = sum(file.size for file in files), dataclasses.replace(reader, chunks=Chunks.of([]))

    def keyed(uri: str, content: bytes) -> list[tuple[int, tuple[Chunk, str, bytes]]]:
        number, part = by_path[SparkFileSystem.without_host(uri)]
        return [(number, (chunks[number], part, content))]

    def read(fetched: list[tuple[Chunk, str, bytes]]) -> Iterator[Block]:
        holding = dataclasses.replace(folder, contents={part: content for _, part, content in fetched})
        return dataclasses.replace(bare, folder=holding).read_chunk(fetched[0][0], start, stop, wanted)

    contents = folder.system.whole_files(files, nbytes, keyed, _PACE).stream()
    if len(parts) == len(chunks):
        return contents.flat_map(lambda item, read: read([item[1]]), read)
    return engine.grouped([contents], read, nbytes)
