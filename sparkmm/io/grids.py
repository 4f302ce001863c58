"""A table with one matrix row in each of its rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.engine import folding, parts, shuffle
from sparkmm.engine.ranged import Ranged
from sparkmm.engine.source import Source, View, packing_of
from sparkmm.errors import DataError
from sparkmm.io import columns
from sparkmm.io.options import Options, find, find_all
from sparkmm.io.table import Table
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.census import Coverage
from sparkmm.matrices import Axis, Matrix

_ID_NAMES = ("index", "id", "row", "row_id", "row_index", "__index_level_0__")
_ID_BATCH = 2**18


@dataclass(frozen=True)
class Decoder:
    """Turns a batch of value columns, with the row ids last, into a block."""

    names: list[str]
    widths: list[int]
    id_name: str
    dtype: np.dtype[Any]
    origin: str

    def __call__(self, batch: pa.RecordBatch) -> Iterator[Block]:
        if not batch.num_rows:
            return
        ids = columns.to_ids(columns.plain(batch.columns[-1]), self.id_name, self.origin)
        pieces = [
            columns.to_rows(columns.plain(column), width, self.dtype, ids.item, name, self.origin)
            for column, width, name in zip(batch.columns, self.widths, self.names, strict=False)
        ]
        data = blocks.beside(pieces)
        blocks.checked(Block(ids, data), self.origin)
        yield blocks.ordered(ids, data)


def _id_column(table: Table, options: Options, excluded: list[int]) -> int | None:
    if options.row is not None:
        return find(options.row, table.names, table.origin)
    lowered = [name.lower() if i not in excluded else "" for i, name in enumerate(table.names)]
    named = [lowered.index(name) for name in _ID_NAMES if name in lowered]
    return next((i for i in named if pa.types.is_integer(table.types[i])), None)


def _value_columns(table: Table, chosen: list[int], excluded: list[int]) -> list[int]:
    def is_nested(i: int) -> bool:
        return columns.is_array(table.types[i]) or columns.is_vector(table.types[i])

    left = [i for i in chosen or range(len(table.names)) if i not in excluded]
    nested = [i for i in left if is_nested(i)]
    if not chosen and len(nested) > 1:
        raise DataError(
            f"{table.origin} has several vector columns: {text.listing(table.names[i] for i in nested)}. "
            f"Choose with columns= (--columns {table.names[nested[0]]})."
        )
    if not chosen and nested:
        return nested
    for i in left:
        if not (is_nested(i) or columns.is_number(table.types[i])):
            raise DataError(
                f"{table.origin} has the column {table.names[i]!r} of type {table.types[i]}, which is not "
                "numbers. Leave it out with drop= (--drop), or make it the row ids with row= (--row)."
            )
    if not left:
        raise DataError(f"{table.origin} has no columns of values.")
    return left


def read(table: Table, options: Options) -> Matrix:
    origin = table.origin
    chosen, dropped = (find_all(names, table.names, origin) for names in (options.columns, options.drop))
    ids = _id_column(table, options, chosen + dropped)
    if ids is not None and not columns.is_number(table.types[ids]):
        raise DataError(f"{origin} has ids of type {table.types[ids]} in {table.names[ids]!r}. Use whole numbers.")
    values = _value_columns(table, chosen, dropped + ([] if ids is None else [ids]))
    shape = options.shape or table.declared_shape
    decoder = Decoder(
        [table.names[i] for i in values],
        _widths(table, values, shape),
        "position" if ids is None else table.names[ids],
        np.result_type(*(columns.storage_type(table.types[i]) for i in values)),
        origin,
    )
    source = _source(table, values, ids, decoder, shape)
    if ids is None:
        options.check_shape((source.count, source.width), origin)
    rows = Axis(inferred=ids is not None and shape is None, unordered=table.order() if ids is None else None)
    unused = [name for i, name in enumerate(table.names) if i not in [*values, *dropped, ids] and not chosen]
    notes = [
        f"values in {text.listing(decoder.names, 3)}",
        "rows in order" if ids is None else f"row ids in {decoder.id_name!r}",
        *([f"not used: {text.listing(unused, 3)}"] if unused else []),
    ]
    return Matrix(View(source), (rows, Axis()), (*table.notes, *notes))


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


def _ids(table: Table, ids: int | None, name: str) -> tuple[Coverage, int, bool]:
    """Which rows are present, how many, and whether each id is the row's position. Reads only the ids."""
    if ids is None and table.length is not None:
        return Coverage(np.zeros(1, np.int64), np.array([table.length])), table.length, True
    origin, numbered = table.origin, ids is None or table.length is not None

    def merge(*seen: tuple[Coverage, int, bool]) -> tuple[Coverage, int, bool]:
        return Coverage.union([s[0] for s in seen]), sum(s[1] for s in seen), all(s[2] for s in seen)

    def look(batch: pa.RecordBatch) -> tuple[Coverage, int, bool]:
        found = columns.to_ids(columns.plain(batch.column(0)), name, origin)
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
        coverage, rows, by_position = _ids(table, ids, decoder.id_name)
        packing, nbytes = packing_of(width, False, decoder.dtype), rows * (width * decoder.dtype.itemsize + 8)
    count = row_count(coverage, width, shape if ids is not None else None, table.origin)
    reader = (
        table.reader(values, batch_rows, lambda batch: map(packing.conform, decoder(batch))) if by_position else None
    )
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
