"""A DataFrame that only scans Parquet files, read as those files. Arrow decodes them several times as fast as the JVM.

It must be certain to give the same matrix: the same rows in Spark's order, and columns of the types that Spark gives.
"""

from __future__ import annotations

import urllib.parse
from collections.abc import Callable, Iterable, Sequence

import pyarrow as pa

from sparkmm import engine
from sparkmm.engine import Input, Reader, Scan
from sparkmm.errors import DataError
from sparkmm.io import columns as arrow_columns
from sparkmm.io import files
from sparkmm.io.dataframes import FrameTable
from sparkmm.io.parquet import ParquetTable
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Block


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


def _stored(scan: Scan, origin: str) -> ParquetTable | None:
    paths = [urllib.parse.unquote(urllib.parse.urlsplit(split.uri).path) for split in scan.splits]
    sizes = {path: split.file_size for path, split in zip(paths, scan.splits, strict=True)}
    found = files.on_this_disk(list(sizes))
    if any(file.size != sizes[file.path] for file in found) or not engine.visible_to_tasks(found[0].exists):
        return None
    ranges = [(path, split.start, split.stop) for path, split in zip(paths, scan.splits, strict=True)]
    return ParquetTable(found, origin, in_order_of=ranges)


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
