"""The row groups of Parquet files, as Arrow reads them inside a task."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import engine
from sparkmm.io import columns
from sparkmm.io.files import File
from sparkmm.io.footers import Footer
from sparkmm.maths.blocks import Block, Floats, Ints

_MOST_SEARCHED_ROWS = 2**12  # for the first few rows that a filter has kept, beyond the very first
_FETCHED_BYTES = 2**25  # of a remote file's groups, which are fetched together
_LOCAL_BUFFER_BYTES, _MOST_BUFFER_BYTES, _BUFFERS_BYTES = 2**16, 2**23, 2**27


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
    stored_bytes: int  # after compression, where the file is remote
    kept: bytes | None = None  # if only some of the stored rows are wanted, a bit for each of them

    def first(self, fields: list[pa.Field], numbered: bool, rows: int) -> list[pa.RecordBatch]:
        """At least one row, and at most so many."""
        found: list[pa.RecordBatch] = []
        step = rows if self.kept is None else max(rows, 64)
        with contextlib.closing(_decoded([self], fields, numbered, step, is_glimpse=True)) as batches:
            for number, batch in enumerate(batches):
                found += filter(len, [batch.slice(0, rows - sum(map(len, found)))])
                if sum(map(len, found)) == rows or (found and number * step >= _MOST_SEARCHED_ROWS):
                    break
        return found


def _is_remote(file: File) -> bool:
    return not (file.system.type_name == "local" or file.only_through_spark)


def in_runs(groups: Iterable[RowGroup]) -> list[list[RowGroup]]:
    """Neighbours in a remote file are read together, so that they share their requests."""
    runs: list[list[RowGroup]] = []
    run_bytes = 0
    for group in groups:
        last = runs[-1][-1] if runs else None
        follows = last is not None and (last.file.path, last.number + 1) == (group.file.path, group.number)
        if follows and _is_remote(group.file) and run_bytes + group.stored_bytes <= _FETCHED_BYTES:
            runs[-1].append(group)
            run_bytes += group.stored_bytes
        else:
            runs.append([group])
            run_bytes = group.stored_bytes
    return runs


def batches(run: list[RowGroup], fields: list[pa.Field], numbered: bool, batch_rows: int) -> Iterator[pa.RecordBatch]:
    """From storage that is not on this machine, each batch is fetched while the one before is worked on."""
    found = filter(len, _decoded(run, fields, numbered, batch_rows))
    return engine.read_ahead(found) if _is_remote(run[0].file) else found


def _buffering(run: list[RowGroup], columns: int, is_glimpse: bool) -> dict[str, Any]:
    """A buffer for each column streams the pages. Otherwise Arrow loads the groups whole, in few parallel requests."""
    if not _is_remote(run[0].file):
        return {"buffer_size": _LOCAL_BUFFER_BYTES, "pre_buffer": False}
    each, stored = min(_MOST_BUFFER_BYTES, _BUFFERS_BYTES // max(columns, 1)), sum(g.stored_bytes for g in run)
    if is_glimpse and columns <= 8:
        return {"buffer_size": 2**20, "pre_buffer": False}
    if stored <= _FETCHED_BYTES or (stored <= 2 * _BUFFERS_BYTES and each < _MOST_BUFFER_BYTES):
        return {"pre_buffer": True}
    return {"buffer_size": max(each, _LOCAL_BUFFER_BYTES), "pre_buffer": False}


def _decoded(
    run: list[RowGroup], fields: list[pa.Field], numbered: bool, batch_rows: int, is_glimpse: bool = False
) -> Generator[pa.RecordBatch, None, None]:
    start, seen, names = run[0].start, 0, list(dict.fromkeys(field.name for field in fields))
    kept = None if run[0].kept is None else np.unpackbits(np.frombuffer(run[0].kept, np.uint8)).view(bool)
    assert kept is None or len(run) == 1  # only local files are filtered
    with run[0].file.open() as stream:
        opened = pq.ParquetFile(stream, **_buffering(run, len(names), is_glimpse))
        for batch in opened.iter_batches(batch_rows, [group.number for group in run], names, use_threads=False):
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


def _stored_bytes(group: pq.RowGroupMetaData) -> int:
    return sum(group.column(i).total_compressed_size for i in range(group.num_columns))


def _middle(group: pq.RowGroupMetaData) -> int:
    first = group.column(0)
    start = min(first.data_page_offset, first.dictionary_page_offset or first.data_page_offset)
    return start + _stored_bytes(group) // 2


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
            stored = _stored_bytes(group) if _is_remote(footer.file) else 0  # it takes a look at every column
            found.append(RowGroup(footer.file, number, start, rows, group.total_byte_size, stored, kept))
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
        runs = in_runs(self.groups)
        sizes = [sum(group.nbytes for group in run) for run in runs]
        return np.array([run[0].start for run in runs], np.int64), np.array(sizes, float)

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        def needed(first: int, end: int) -> tuple[int, int]:
            """Of the positions from ``first`` to ``end``."""
            low, high = max(start, first), min(stop, end)
            if wanted is None or low >= high:
                return low, high
            here = wanted[slice(*np.searchsorted(wanted, [low, high]))]
            return (here[0], here[-1] + 1) if len(here) else (0, 0)

        hit = [group for group in self.groups if operator.lt(*needed(group.start, group.start + group.rows))]
        for run in in_runs(hit):
            at = run[0].start
            low, high = needed(at, run[-1].start + run[-1].rows)
            for batch in batches(run, self.fields, True, self.batch_rows):
                first, at = at, at + batch.num_rows
                if wanted is not None:
                    here = wanted[slice(*np.searchsorted(wanted, [max(low, first), min(high, at)]))]
                    yield from self.decode(batch.take(here - first))
                elif at > low:
                    yield from self.decode(batch.slice(max(0, low - first), min(high, at) - max(low, first)))
                if at >= high:
                    break
