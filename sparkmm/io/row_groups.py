"""The row groups of Parquet files, as Arrow reads them inside a task."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import engine
from sparkmm.io import columns, files
from sparkmm.io.files import File
from sparkmm.io.footers import Footer
from sparkmm.maths.blocks import Block, Floats, Ints

_MOST_SEARCHED_ROWS = 2**12  # for the first few rows that a filter has kept, beyond the very first


@dataclass(frozen=True)
class Piece:
    """The row groups whose middles lie in a range of a file's bytes, which is how Spark shares a file among tasks."""

    path: str
    start: int
    stop: float
    kept: Any = None  # if only some of the file's rows are wanted, their positions, in order


@dataclass(frozen=True)
class RowGroup:
    file: File
    number: int
    start: int  # the position of its first row in the whole table
    rows: int
    nbytes: int
    kept: bytes | None = None  # if only some of the stored rows are wanted, a bit for each of them

    def batches(self, fields: list[pa.Field], numbered: bool, batch_rows: int) -> Iterator[pa.RecordBatch]:
        """From storage that is not on this machine, each batch is fetched while the one before is worked on."""
        found = filter(len, self._decoded(fields, numbered, batch_rows))
        is_remote = not (files.is_local(self.file.system) or self.file.only_through_spark)
        return engine.read_ahead(found) if is_remote else found

    def first(self, fields: list[pa.Field], numbered: bool, rows: int) -> list[pa.RecordBatch]:
        """At least one row, and at most so many."""
        found: list[pa.RecordBatch] = []
        step = rows if self.kept is None else max(rows, 64)
        with contextlib.closing(self._decoded(fields, numbered, step)) as batches:
            for number, batch in enumerate(batches):
                found += filter(len, [batch.slice(0, rows - sum(map(len, found)))])
                if sum(map(len, found)) == rows or (found and number * step >= _MOST_SEARCHED_ROWS):
                    break
        return found

    def _decoded(
        self, fields: list[pa.Field], numbered: bool, batch_rows: int
    ) -> Generator[pa.RecordBatch, None, None]:
        start, seen = self.start, 0
        kept = None if self.kept is None else np.unpackbits(np.frombuffer(self.kept, np.uint8)).view(bool)
        with self.file.open() as stream:
            # A small buffer streams the pages; by default Arrow would load a whole row group.
            opened = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
            names = list(dict.fromkeys(field.name for field in fields))
            for batch in opened.iter_batches(batch_rows, [self.number], names, use_threads=False):
                stored, count = dict(zip(batch.schema.names, batch.columns, strict=True)), batch.num_rows
                if kept is not None:
                    wanted, seen = kept[seen : seen + count], seen + count
                    stored = {name: columns.rows_where(column, wanted) for name, column in stored.items()}
                    count = int(wanted.sum())
                # A column that was added to a Delta table is null in its older files.
                arrays = [stored[f.name] if f.name in stored else pa.nulls(count, f.type) for f in fields]
                if numbered:
                    arrays.append(columns.positions(start, count))
                start += count
                yield pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])


def _middle(group: pq.RowGroupMetaData) -> int:
    first = group.column(0)
    start = min(first.data_page_offset, first.dictionary_page_offset or first.data_page_offset)
    return start + sum(group.column(i).total_compressed_size for i in range(group.num_columns)) // 2


def of(footer: Footer, piece: Piece, start: int) -> list[RowGroup]:
    """The groups of the piece that have rows. The first of those has the position ``start``."""
    found, stored_before, is_whole = [], 0, piece.start == 0 and piece.stop >= footer.file.size
    for number in range(footer.metadata.num_row_groups):
        group = footer.metadata.row_group(number)
        rows, kept, first, stored_before = group.num_rows, None, stored_before, stored_before + group.num_rows
        if not rows or not (is_whole or piece.start <= _middle(group) < piece.stop):
            continue
        if piece.kept is not None:
            wanted = np.zeros(rows, bool)
            wanted[piece.kept[slice(*np.searchsorted(piece.kept, [first, stored_before]))] - first] = True
            rows, kept = int(wanted.sum()), None if wanted.all() else np.packbits(wanted).tobytes()
        if rows:
            found.append(RowGroup(footer.file, number, start, rows, group.total_byte_size, kept))
            start += rows
    return found


@dataclass(frozen=True)
class ParquetReader:
    groups: list[RowGroup]
    fields: list[pa.Field]
    batch_rows: int
    decode: Callable[[pa.RecordBatch], Iterable[Block]]
    random_access = False

    def units(self) -> tuple[Ints, Floats]:
        return np.array([g.start for g in self.groups], np.int64), np.array([g.nbytes for g in self.groups], float)

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        for group in self.groups:
            low, high = max(start, group.start), min(stop, group.start + group.rows)
            if wanted is not None and low < high:
                here = wanted[slice(*np.searchsorted(wanted, [low, high]))]
                low, high = (here[0], here[-1] + 1) if len(here) else (0, 0)
            if low >= high:
                continue
            at = group.start
            for batch in group.batches(self.fields, True, self.batch_rows):
                first, at = at, at + batch.num_rows
                if wanted is not None:
                    yield from self.decode(batch.take(here[(here >= first) & (here < at)] - first))
                elif at > low:
                    yield from self.decode(batch.slice(max(0, low - first), min(high, at) - max(low, first)))
                if at >= high:
                    break
