"""A store's rows, or one number for each of them, as a source."""

from __future__ import annotations

from sparkmm.distributed import passes
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import Source
from sparkmm.io.storage import systems
from sparkmm.io.store import through_spark
from sparkmm.io.store.chunk_table import Chunks
from sparkmm.io.store.chunks import ChunkReader, Folder
from sparkmm.maths.packing import Packing, packing_of


def of_reader(
    reader: ChunkReader, count: int, packing: Packing, nbytes: float, pace: float, resident: bool = False
) -> Source:
    system, rows = reader.folder.system, int(reader.chunks.rows.sum())
    if systems.only_spark_reaches(system):
        return through_spark.source(reader, count, packing, nbytes=nbytes, stored=rows)
    is_far = systems.is_far(system)
    return Ranged(
        reader, count, packing, nbytes=nbytes, pace=pace, stored=rows, resident=resident, only_in_tasks=is_far
    )


def of_rows(folder: Folder, chunks: Chunks, count: int) -> Source:
    """The matrix, which knows its rows' norms."""
    packing, rows = folder.packing, int(chunks.rows.sum())
    entry_bytes = packing.dtype.itemsize + packing.is_sparse * packing.column_type.itemsize
    nbytes = entries_in(folder, chunks) * entry_bytes + 12 * rows
    source = of_reader(ChunkReader(folder, chunks), count, packing, nbytes, pace=0.25)
    source.learnt.norms[False] = thin(folder, chunks, count, "norm", 1)
    return source


def by_rank(folder: Folder, chunks: Chunks) -> Source:
    """Only the rows that are present, numbered from zero."""
    return of_rows(folder, chunks.by_rank(), int(chunks.rows.sum()))


def entries_in(folder: Folder, chunks: Chunks) -> int:
    return int(chunks.entries.sum()) if folder.packing.is_sparse else int(chunks.rows.sum()) * folder.packing.width


def thin(folder: Folder, chunks: Chunks, count: int, field: str, power: int, resident: bool = False) -> Source:
    """A power of one field of every row's record."""
    reader = ChunkReader(folder, chunks, lambda records: records[field] ** power)
    found = of_reader(reader, count, packing_of(1, False), 16 * int(chunks.rows.sum()), 1.0, resident)
    return passes.made_resident(found) if resident and not found.is_resident else found
