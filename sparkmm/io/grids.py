"""A table with one matrix row in each of its rows."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.engine import folding, parts, shuffle
from sparkmm.engine.ranged import Ranged
from sparkmm.engine.source import Source, View, packing_of
from sparkmm.errors import DataError, UsageError
from sparkmm.io import columns, labels
from sparkmm.io.options import Options, find, find_all
from sparkmm.io.table import Table
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Coverage
from sparkmm.matrices import Axis, Matrix

_ID_NAMES = ("index", "id", "row", "row_id", "row_index")
_OUR_COLUMNS = ["index", "label", "values"]
_ID_BATCH = 2**18


@dataclass(frozen=True)
class Decoder:
    """Turns a batch of value columns, with the row ids last, into a block."""

    names: list[str]
    widths: list[int]
    id_name: str
    labels: pa.Array | None
    dtype: np.dtype[Any]
    origin: str

    def ids(self, column: pa.Array) -> Ints:
        if self.labels is None:
            return columns.to_ids(columns.plain(column), self.id_name, self.origin)
        return labels.positions(column, self.labels, self.id_name, self.origin)

    def __call__(self, batch: pa.RecordBatch) -> Iterator[Block]:
        if not batch.num_rows:
            return
        ids = self.ids(batch.columns[-1])
        row_of = ids.item if self.labels is None else lambda at: repr(self.labels[ids[at]].as_py())  # type: ignore[index]
        pieces = [
            columns.to_rows(columns.plain(column), width, self.dtype, row_of, name, self.origin)
            for column, width, name in zip(batch.columns, self.widths, self.names, strict=False)
        ]
        data = blocks.beside(pieces)
        blocks.checked(Block(ids, data), self.origin, row_of=row_of)
        yield blocks.ordered(ids, data)


def _id_column(table: Table, options: Options, excluded: list[int]) -> int | None:
    if options.row is not None:
        return find(options.row, table.names, table.origin)
    if table.index or table.has_labels:
        return None
    if table.names == _OUR_COLUMNS and table.declared_labels[0] is None:  # from to_dataframe()
        return 1
    usable = [i for i in table.ordinary() if i not in excluded and table.has_names]
    named = [i for name in _ID_NAMES for i in usable if table.names[i].lower() == name]
    return next((i for i in named if pa.types.is_integer(table.types[i]) or columns.is_text(table.types[i])), None)


def _value_columns(table: Table, chosen: list[int], excluded: list[int]) -> list[int]:
    left = [i for i in chosen or table.ordinary() if i not in excluded]
    nested = [i for i in left if columns.is_nested(table.types[i])]
    if not chosen and len(nested) > 1:
        raise DataError(
            f"{table.origin} has several vector columns: {text.listing(table.names[i] for i in nested)}. "
            f"Choose with columns= (--columns {table.names[nested[0]]})."
        )
    if not chosen and nested:
        return nested
    for i in left:
        if i not in nested and not columns.is_number(table.types[i]):
            name = shlex.quote(table.names[i])
            raise DataError(
                f"{table.origin} has the column {table.names[i]!r} of type {table.types[i]}, which is not "
                f"numbers. Leave it out with drop= (--drop {name}), or make it the row labels with row= (--row {name})."
            )
    if not left:
        raise DataError(f"{table.origin} has no columns of values.")
    return left


def read(table: Table, options: Options) -> Matrix:
    origin = table.origin
    chosen, dropped = (find_all(names, table.names, origin) for names in (options.columns, options.drop))
    ids = _id_column(table, options, chosen + dropped)
    if options.relabel and ids is None:
        raise UsageError(f"relabel needs ids, and {origin} is read as a grid with none. Name them with row=.")
    values = _value_columns(table, chosen, dropped + ([] if ids is None else [ids]))
    relabelled = ids is not None and (
        options.relabel or (table.names, ids) == (_OUR_COLUMNS, 1) or not columns.is_number(table.types[ids])
    )
    known = labels.distinct(table, [[ids]])[0] if ids is not None and relabelled else None
    shape = options.shape or (None if relabelled or chosen or dropped else table.declared_shape)
    decoder = Decoder(
        [table.names[i] for i in values],
        _widths(table, values, shape),
        "position" if ids is None else table.names[ids],
        known,
        np.result_type(*(columns.storage_type(table.types[i]) for i in values)),
        origin,
    )
    source = _source(table, values, ids, decoder, shape)
    if ids is None or relabelled:
        options.check_shape((source.count if known is None else len(known), source.width), origin)

    index = [i for i in table.index if ids is None and i not in dropped + chosen]
    names = [
        known,
        decoder.names if table.has_names and not any(columns.is_nested(table.types[i]) for i in values) else None,
    ]
    if known is None:
        names[0] = labels.in_order(table, index) if index else None
    if shape is not None and shape == table.declared_shape:
        names = [
            found if declared is None else declared
            for found, declared in zip(names, table.declared_labels, strict=True)
        ]
    if names[1] is not None and all(re.fullmatch(f"(_c)?{i}", str(name)) for i, name in enumerate(names[1])):
        names[1] = None  # pandas's and Spark's names for columns that have none
    row_labels, column_labels = (None if found is None else labels.as_numpy(found) for found in names)
    if index and column_labels is not None and not pa.types.is_string(table.types[index[0]]):
        column_labels = labels.whole_if_all_are(column_labels)
    rows = Axis(
        row_labels, inferred=ids is not None and shape is None, unordered=table.order() if ids is None else None
    )
    unused = (
        [table.names[i] for i in table.ordinary() if i not in {*values, *dropped, ids} and not chosen]
        if len(values) == 1
        else []
    )
    notes = [
        f"values in {text.listing(decoder.names, 3)}" if table.has_names else "a grid",
        f"row {'labels' if relabelled else 'ids'} in {decoder.id_name!r}" if ids is not None else "rows in order",
        *(["index column"] if index else []),
        *([f"not used: {text.listing(unused, 3)}"] if unused else []),
    ]
    if index and row_labels is None:
        rows = dataclasses.replace(rows, counted=True)
    elif table.range_index is not None and ids is None:
        counted = table.range_index == range(source.count)
        rows = Axis(counted=True) if counted else Axis(labels.as_numpy(np.array(table.range_index)))
    return Matrix(View(source), (rows, Axis(column_labels)), (*table.notes, *notes))


def _widths(table: Table, values: list[int], shape: tuple[int, int] | None) -> list[int]:
    if all(columns.is_number(table.types[i]) for i in values):
        return [1] * len(values)
    first = table.first_row(values)
    if first is None:
        if shape is None or len(values) > 1:
            raise DataError(f"{table.origin} has no rows, so its width is unknown. Give shape=.")
        return [shape[1]]
    for i, column in zip(values, first.columns, strict=True):
        if column.null_count:
            raise DataError(
                f"{table.origin} has a null in its first row (row 0 by position), column {table.names[i]!r}."
            )
    return [int(columns.widths(columns.plain(column))[0]) for column in first.columns]


def _ids(table: Table, ids: int | None, decoder: Decoder) -> tuple[Coverage, int, bool]:
    """Which rows are present, how many, and whether each id is the row's position. Reads only the ids."""
    if ids is None and table.length is not None:
        return Coverage(np.zeros(1, np.int64), np.array([table.length])), table.length, True
    numbered = ids is None or table.length is not None

    def merge(*seen: tuple[Coverage, int, bool]) -> tuple[Coverage, int, bool]:
        return Coverage.union([s[0] for s in seen]), sum(s[1] for s in seen), all(s[2] for s in seen)

    def look(batch: pa.RecordBatch) -> tuple[Coverage, int, bool]:
        found = decoder.ids(batch.column(0))
        return Coverage.of(np.sort(found)), len(found), numbered and np.array_equal(found, batch.columns[-1])

    stream = table.batches([] if ids is None else [ids], numbered, _ID_BATCH)
    return folding.fold(stream, lambda part: merge(*map(look, part)), merge, nbytes=1000, what="reading the row ids")


def _source(
    table: Table, values: list[int], ids: int | None, decoder: Decoder, shape: tuple[int, int] | None
) -> Source:
    width = sum(decoder.widths)
    may_be_sparse = any(columns.is_vector(table.types[i]) and table.may_be_sparse(i) for i in values)
    batch_rows = blocks.rows_per_block(min(width, 4096) if may_be_sparse else width, decoder.dtype.itemsize)
    stream = table.batches(values + ([] if ids is None else [ids]), ids is None, batch_rows, len(values))
    if may_be_sparse:
        found = parts.survey(stream, lambda batch, decode: decode(batch), decoder, origin=table.origin)
        coverage, rows, by_position = found.coverage, found.census.rows, ids is None
        packing, nbytes = packing_of(width, found.is_sparse, decoder.dtype), found.census.nbytes
    else:
        coverage, rows, by_position = _ids(table, ids, decoder)
        packing, nbytes = packing_of(width, False, decoder.dtype), rows * (width * decoder.dtype.itemsize + 8)
    count = row_count(coverage, width, shape if ids is not None else None, table.origin)
    in_place = by_position and decoder.labels is None
    reader = table.reader(values, batch_rows, lambda batch: map(packing.conform, decoder(batch))) if in_place else None
    source: Source
    if reader is not None:
        source = Ranged(reader, count, packing, nbytes=nbytes, pace=stream.pace)
    else:
        source = parts.decoded(
            stream, lambda batch, decode: decode(batch), decoder, count=count, packing=packing, nbytes=nbytes
        )
    source.stored = min(rows, source.stored)
    if coverage.repeated is not None and source.reader is None:
        return shuffle.regrouped(source)
    if packing.is_sparse and source.census is None:
        source.learn(found.census)
    return source


def row_count(coverage: Coverage, width: int, shape: tuple[int, int] | None, origin: str) -> int:
    if shape is None:
        return coverage.count
    if width != shape[1]:
        raise DataError(f"{origin} has rows of {width:,} values, but shape says {text.shape(shape)}.")
    if coverage.count > shape[0]:
        raise DataError(f"{origin} has row {coverage.count - 1}, which is outside the shape {text.shape(shape)}.")
    return shape[0]
