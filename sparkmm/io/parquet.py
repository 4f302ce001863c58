"""Parquet, read by Arrow inside each task, or through Spark where the executors cannot open the path."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import text
from sparkmm.engine import spark_files
from sparkmm.engine.parts import Input, Parts
from sparkmm.errors import DataError
from sparkmm.io import columns as arrow_columns
from sparkmm.io import files
from sparkmm.io.dataframes import FrameTable
from sparkmm.io.files import File
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Block, Floats, Ints

METADATA_KEY = b"sparkmm"
_PACE = 0.7


@dataclass(frozen=True)
class RowGroup:
    file: File
    number: int
    start: int  # the position of its first row in the whole table
    rows: int
    nbytes: int


def _batches(group: RowGroup, names: list[str], numbered: bool, batch_rows: int) -> Iterator[pa.RecordBatch]:
    start = group.start
    with group.file.open() as stream:
        # A small buffer streams the pages; by default Arrow would load a whole row group.
        opened = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        for batch in opened.iter_batches(batch_rows, [group.number], list(dict.fromkeys(names)), use_threads=False):
            arrays = [batch[name] for name in names]
            if numbered:
                arrays.append(pa.array(np.arange(start, start + batch.num_rows)))
            start += batch.num_rows
            yield pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])


@dataclass(frozen=True)
class ParquetReader:
    groups: list[RowGroup]
    names: list[str]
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
            for batch in _batches(group, self.names, True, self.batch_rows):
                first, at = at, at + batch.num_rows
                if wanted is not None:
                    yield from self.decode(batch.take(here[(here >= first) & (here < at)] - first))
                elif at > low:
                    yield from self.decode(batch.slice(max(0, low - first), min(high, at) - max(low, first)))
                if at >= high:
                    break


def _footer(file: File) -> tuple[Any, pa.Schema]:
    with file.open() as stream:
        opened = pq.ParquetFile(stream)
        return opened.metadata, opened.schema_arrow


class ParquetTable(Table):
    def __init__(self, found: list[File], origin: str) -> None:
        self.origin = origin
        with ThreadPoolExecutor(16) as pool:
            footers = list(pool.map(_footer, found))
        schema = footers[0][1]
        self.names, self.types = schema.names, [arrow_columns.plain_type(kind) for kind in schema.types]
        self._stored_names = schema.names
        levels = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index = [self.names.index(name) for name in levels if isinstance(name, str) and name in self.names]
        self._groups: list[RowGroup] = []
        self._footers = [footer for footer, _ in footers]
        self.length = 0
        for file, (footer, own) in zip(found, footers, strict=True):
            if _signature(own) != _signature(schema):
                raise DataError(
                    f"{file.path} has the columns {text.listing(_signature(own))}, but {found[0].path} has "
                    f"{text.listing(_signature(schema))}. Files that are read together must agree."
                )
            for number in range(footer.num_row_groups):
                group = footer.row_group(number)
                if group.num_rows:
                    self._groups.append(RowGroup(file, number, self.length, group.num_rows, group.total_byte_size))
                    self.length += group.num_rows
        self.notes = (f"Parquet, {text.count(len(found), 'file')}",)
        self.first_rows = self.length
        if len(found) == 1 and len(levels) == 1 and isinstance(levels[0], dict):
            stored = range(levels[0]["start"], levels[0]["stop"], levels[0]["step"])
            self.range_index = stored if len(stored) == self.length else None
            self.has_labels = self.range_index not in (None, range(self.length))
        described = _description(schema, found[0].path)
        if "shape" in described:
            self.declared_shape = tuple(described["shape"])
        self.declared_labels = described.get("row_labels"), described.get("column_labels")

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return next(_batches(self._groups[0], self._named(columns), False, 1)) if self._groups else None

    def _named(self, columns: Sequence[int]) -> list[str]:
        return [self._stored_names[i] for i in columns]

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        names = self._named(columns)
        sizes = [group.nbytes for group in self._groups]
        return Parts(self._groups, sizes, lambda group: _batches(group, names, numbered, batch_rows), pace=_PACE)

    def may_be_sparse(self, column: int) -> bool:
        """A vector's type is 0 if sparse and 1 if dense, and the footers record its least value."""
        for footer in self._footers:
            paths = [footer.schema.column(i).path for i in range(footer.num_columns)]
            leaf = paths.index(f"{self._stored_names[column]}.type")
            for number in range(footer.num_row_groups):
                statistics = footer.row_group(number).column(leaf).statistics
                if statistics is None or not statistics.has_min_max or statistics.min != 1:
                    return True
        return False

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> ParquetReader:
        return ParquetReader(self._groups, self._named(columns), batch_rows, decode)


def _signature(schema: pa.Schema) -> list[str]:
    def describe(kind: pa.DataType) -> str:
        kind = arrow_columns.plain_type(kind)
        if arrow_columns.is_array(kind):
            return f"array<{kind.value_type}>"
        return "vector" if arrow_columns.is_vector(kind) else str(kind).replace("large_", "")

    return sorted(f"{field.name}: {describe(field.type)}" for field in schema)


def _description(schema: pa.Schema, origin: str) -> dict[str, Any]:
    """What sparkmm recorded beside a matrix that it wrote."""
    try:
        return dict(json.loads((schema.metadata or {}).get(METADATA_KEY, b"{}")))
    except (ValueError, TypeError):
        raise DataError(f"{origin} has damaged sparkmm metadata.") from None


def through_spark(location: str) -> Table:
    frame, position = spark_files.parquet(location, files.natural)
    table = FrameTable(frame, location, position)
    table.notes = ("Parquet, read through Spark",)
    return table
