"""Parquet files as a table. Their footers decide what the table is, whether Arrow or Spark then reads the rows."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow as pa

from sparkmm import engine, text
from sparkmm.engine import Input, ParquetScan
from sparkmm.errors import DataError
from sparkmm.io import columns as arrow_columns
from sparkmm.io import files, footers, row_groups
from sparkmm.io.files import File
from sparkmm.io.footers import Footer
from sparkmm.io.row_groups import ParquetReader, Piece, RowGroup
from sparkmm.io.storage import systems
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Block

_PACE = 1.2
_MOST_GLIMPSED_GROUPS = 8
_MOST_GROUPS_AT_HAND = 128
_WHOLE_FILE_PACE = 4.0
# The types that Spark's reader gives back with the values that Arrow's would.
_SQL_TYPES = {
    "bool": "boolean",
    "int8": "byte",
    "int16": "short",
    "int32": "int",
    "int64": "long",
    "uint8": "short",
    "uint16": "int",
    "uint32": "long",
    "float": "float",
    "double": "double",
    "string": "string",
    "large_string": "string",
    "date32[day]": "date",
}


@dataclass(frozen=True)
class _WholeFile:
    file: File
    groups: list[RowGroup]

    def using(self, file: File) -> _WholeFile:
        return _WholeFile(file, [dataclasses.replace(group, file=file) for group in self.groups])


class ParquetTable(Table):
    """``logged`` is the schema in a table's log. Without one, every file must have the columns of the first.

    With ``pieces``, the table has only their rows, in that order, and what the footers say of the whole is not used.
    """

    def __init__(
        self, found: list[File], origin: str, logged: pa.Schema | None = None, pieces: Sequence[Piece] | None = None
    ) -> None:
        self.origin = origin
        self._footers = footers.of_all(found)
        _require_agreement(self._footers, logged)
        schema = self._footers[0].schema if logged is None else logged
        self._fields = [pa.field(field.name, arrow_columns.plain_type(field.type)) for field in schema]
        self.names, self.types = schema.names, [field.type for field in self._fields]
        self._files: list[_WholeFile] = []
        self.length = 0
        by_path = {footer.file.path: footer for footer in self._footers}
        for piece in [Piece(file.path, 0, math.inf) for file in found] if pieces is None else pieces:
            groups = row_groups.of(by_path[piece.path], piece, self.length)
            self.length += sum(group.rows for group in groups)
            self._files += [_WholeFile(groups[0].file, groups)] if groups else []
        self._groups = [group for whole in self._files for group in whole.groups]
        self.first_rows = self.length
        self._scan: ParquetScan | None = None
        if found[0].only_through_spark and self._files:
            rows = [sum(group.rows for group in whole.groups) for whole in self._files]
            self._scan = found[0].system.parquet_scan([whole.file for whole in self._files], rows)
        self.reads_columns_apart = self._scan is None
        self.is_at_hand = systems.is_local(found[0].system) and len(self._groups) <= _MOST_GROUPS_AT_HAND
        self.notes = (f"Parquet, {text.count(len(found), 'file')}{', read through Spark' if self._scan else ''}",)
        # A log's files were written at different times, so what one says of itself does not hold for the table.
        footers.describe(self, self._footers if logged is None and pieces is None else [])

    @property
    def row_bytes(self) -> float:
        """On average, before compression."""
        return sum(group.nbytes for group in self._groups) / max(self.first_rows, 1)

    def rows_per_file(self) -> dict[str, int]:
        return {footer.file.path: footer.metadata.num_rows for footer in self._footers}

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        if not self._groups:
            return None
        group, fields = self._groups[0], self._chosen(columns)
        return systems.beside(group.file.system, lambda: group.first(fields, False, 1)[0])

    def first_rows_of(self, columns: Sequence[int], numbered: bool) -> Callable[[int], list[pa.RecordBatch]] | None:
        if self._scan is not None or not self._groups:
            return None
        fields, count = self._chosen(columns), min(_MOST_GLIMPSED_GROUPS, len(self._groups))
        groups = [self._groups[(2 * i + 1) * len(self._groups) // (2 * count)] for i in range(count)]

        def read(rows: int) -> list[pa.RecordBatch]:
            with ThreadPoolExecutor(count) as pool:
                return list(
                    itertools.chain.from_iterable(
                        pool.map(lambda group: group.first(fields, numbered, -(-rows // count)), groups)
                    )
                )

        return lambda rows: systems.beside(groups[0].file.system, lambda: read(rows))

    def _chosen(self, columns: Sequence[int]) -> list[pa.Field]:
        return [self._fields[i] for i in columns]

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        fields, sizes = self._chosen(columns), [group.nbytes for group in self._groups]
        if self._scan is None:
            runs = row_groups.in_runs(self._groups)
            sizes = [sum(group.nbytes for group in run) for run in runs]
            return engine.of_parts(
                runs, sizes, lambda run: row_groups.batches(run, fields, numbered, batch_rows), pace=_PACE
            )
        sql_types = {f.name: kind for f in fields if f.name not in ("", "_metadata") and (kind := _sql_type(f.type))}
        if all(field.name in sql_types for field in fields):
            return self._scan.batches(
                sql_types, [field.name for field in fields], numbered, batch_rows, ids, sum(sizes)
            )

        # Spark cannot decode some column, such as one of float16, so it hands each file to Arrow.
        def read(whole: _WholeFile) -> Iterator[pa.RecordBatch]:
            return (
                batch for group in whole.groups for batch in row_groups.batches([group], fields, numbered, batch_rows)
            )

        sizes = [whole.file.size for whole in self._files]
        return files.stream(self._files, sizes, read, pace=_WHOLE_FILE_PACE, resident=False)

    def may_be_sparse(self, column: int) -> bool:
        """A vector's type is 0 if sparse and 1 if dense, and the footers record its least value."""
        leaf = f"{self._fields[column].name}.type"
        return any(least != 1 for footer in self._footers for least, _ in footer.extremes(leaf))

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> ParquetReader | None:
        return None if self._scan else ParquetReader(self._groups, self._chosen(columns), batch_rows, decode)


def _sql_type(kind: pa.DataType) -> str | None:
    """The type to ask Spark's reader for. None if it would refuse the column, or change its values."""
    if arrow_columns.is_vector(kind):
        return "struct<type: byte, size: int, indices: array<int>, values: array<double>>"
    if arrow_columns.is_array(kind):
        element = _sql_type(kind.value_type)
        return element and f"array<{element}>"
    if pa.types.is_decimal128(kind):
        return f"decimal({kind.precision}, {kind.scale})"
    return _SQL_TYPES.get(str(kind))


def _require_agreement(found: list[Footer], logged: pa.Schema | None) -> None:
    expected = _signature(found[0].schema if logged is None else logged)
    for footer in found:
        own = _signature(footer.schema)
        if logged is None:
            agrees = own == expected
        else:  # the log may have gained or lost a column since the file was written
            agrees = all(own.get(name, kind) == kind for name, kind in expected.items() if _holds_numbers(logged, name))
        if not agrees:
            shown = [text.listing(sorted(map(": ".join, kinds.items()))) for kinds in (own, expected)]
            other = found[0].file.path if logged is None else "the table's log"
            raise DataError(
                f"{footer.file.path} has the columns {shown[0]}, but {other} has {shown[1]}. Files that are read "
                "together must agree. Name only those that do, or write them again with one schema."
            )


def _holds_numbers(schema: pa.Schema, name: str) -> bool:
    """Writers store times and structs in several ways, all of which a log calls by one name."""
    kind = schema.field(name).type
    return arrow_columns.is_number(kind) or arrow_columns.is_nested(kind)


def _signature(schema: pa.Schema) -> dict[str, str]:
    def describe(kind: pa.DataType) -> str:
        kind = arrow_columns.plain_type(kind)
        if arrow_columns.is_array(kind):
            return f"array<{kind.value_type}>"
        return "vector" if arrow_columns.is_vector(kind) else str(kind).replace("large_", "")

    return {field.name: describe(field.type) for field in schema}
