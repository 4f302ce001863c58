"""A DataFrame that only scans Parquet files, read as those files, which is four times as fast as through the JVM.

It must be certain to give the same matrix: the same rows in Spark's order, and columns of the types that Spark gives.
So a filter is still evaluated by Spark, which says where the rows that pass it are.
"""

from __future__ import annotations

import collections
import dataclasses
import urllib.parse
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import engine
from sparkmm.engine import Input, Reader, Scan
from sparkmm.errors import DataError
from sparkmm.io import columns as arrow_columns
from sparkmm.io import files
from sparkmm.io.dataframes import FrameTable
from sparkmm.io.parquet import ParquetTable
from sparkmm.io.row_groups import Piece
from sparkmm.io.storage import locations
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Block, Ints

_LEAST_FILTERED_ROW_BYTES = 256  # a shorter row costs Spark no more to send than its place does
_MOST_FILTERED_ROWS = 2**25  # the driver holds their positions for a moment


class NeedsSpark(Exception):
    """A column was asked for that only Spark is sure to read as the DataFrame has it."""


def as_files(frame: FrameTable) -> Table | None:
    """None unless the files are on a disk that every task sees. Other stores may need Spark's settings."""
    scan = frame.frame.scan()
    if scan is None or not all(split.uri.startswith("file:") for split in scan.splits):
        return None
    try:
        stored = _stored(scan, frame.origin)
    except DataError:  # Spark has its own rules for files that disagree, or are damaged
        return None
    return stored and ScannedTable(frame, stored, scan)


def _path(uri: str) -> str:
    return urllib.parse.unquote(urllib.parse.urlsplit(uri).path)


def _stored(scan: Scan, origin: str) -> ParquetTable | None:
    sizes = {_path(split.uri): split.file_size for split in scan.splits}
    disk = locations.servers_disk() if engine.spark().hides_storage else arrow_fs.LocalFileSystem()
    found = files.at_paths(disk, list(sizes))
    if any(file.size != sizes[file.path] for file in found) or not engine.visible_to_tasks(found[0].exists):
        return None
    pieces = [Piece(_path(split.uri), split.start, split.stop) for split in scan.splits]
    whole = ParquetTable(found, origin, pieces=pieces)
    if scan.kept is None:
        return whole if scan.rows in (None, whole.length) else None
    if whole.row_bytes < _LEAST_FILTERED_ROW_BYTES or whole.first_rows > _MOST_FILTERED_ROWS:
        return None
    kept, nothing = _kept_rows(scan.kept), np.zeros(0, np.int64)
    pieces = [dataclasses.replace(piece, kept=kept.get(piece.path, nothing)) for piece in pieces]
    filtered = ParquetTable(found, origin, pieces=pieces)
    return filtered if filtered.length == sum(map(len, kept.values())) else None


def _kept_rows(places: engine.Frame) -> dict[str, Ints]:
    """For each file, the positions of the rows that pass the filter. Spark reads only the columns that this takes."""

    def list_places(part: Iterator[pa.RecordBatch]) -> list[tuple[str, Ints]]:
        found = []
        for batch in part:
            uris, positions = batch.column(0).dictionary_encode(), arrow_columns.to_numpy(batch.column(1))
            which = arrow_columns.to_numpy(uris.indices)
            found += [(uri, positions[which == i]) for i, uri in enumerate(uris.dictionary.to_pylist())]
        return found

    batches = places.batches([0, 1], 2**15, None).stream().sized(1.0)  # so few bytes need only one task for each core
    listed = engine.fold(batches, list_places, list.__add__, nbytes=2**24, what="filtering the rows")
    by_path = collections.defaultdict(list)
    for uri, positions in listed:
        by_path[_path(uri)].append(positions)
    return {path: np.sort(np.concatenate(pieces)) for path, pieces in by_path.items()}


def _is_read_alike(stored: pa.DataType, in_spark: pa.DataType) -> bool:
    if arrow_columns.is_array(stored) and arrow_columns.is_array(in_spark):
        return _is_read_alike(stored.value_type, in_spark.value_type)
    both_are = [test(stored) and test(in_spark) for test in (arrow_columns.is_vector, arrow_columns.is_text)]
    return any(both_are) or (arrow_columns.is_number(stored) and stored == in_spark)


class ScannedTable(Table):
    """It has the DataFrame's names, types, index and order, and reads the files' rows."""

    def __init__(self, frame: FrameTable, stored: ParquetTable, scan: Scan) -> None:
        vars(self).update({name: value for name, value in vars(frame).items() if not name.startswith("_")})
        self._frame, self._stored, self.length = frame, stored, stored.length
        self.is_at_hand = stored.is_at_hand
        self.notes = ("read straight from its Parquet files",)
        self._places = {
            column: stored.names.index(name)
            for column, name in enumerate(scan.stored_names)
            if name is not None
            and stored.names.count(name) == 1
            and _is_read_alike(stored.types[stored.names.index(name)], frame.types[column])
        }

    def _in_files(self, columns: Sequence[int]) -> list[int]:
        if not all(column in self._places for column in columns):
            raise NeedsSpark
        return [self._places[column] for column in columns]

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return self._stored.first_row(self._in_files(columns))

    def first_rows_of(self, columns: Sequence[int], numbered: bool) -> Callable[[int], list[pa.RecordBatch]] | None:
        return self._stored.first_rows_of(self._in_files(columns), numbered)

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        return self._stored.batches(self._in_files(columns), numbered, batch_rows, ids)

    def may_be_sparse(self, column: int) -> bool:
        return self._stored.may_be_sparse(self._in_files([column])[0])

    def order(self) -> object:
        return self._frame.order()

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> Reader | None:
        return self._stored.reader(self._in_files(columns), batch_rows, decode)
