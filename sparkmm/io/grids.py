"""A table with one matrix row in each of its rows."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.distributed import decoding, passes, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import Source, View
from sparkmm.engine import Input
from sparkmm.errors import DataError
from sparkmm.io import columns, grid_columns, labels, row_ids
from sparkmm.io.grid_columns import Choice
from sparkmm.io.options import Options
from sparkmm.io.table import Table
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage, Present
from sparkmm.maths.packing import Packing, packing_of

_ID_BATCH = 2**18


@dataclass(frozen=True)
class Decoder:
    """Turns a batch of value columns, with the row ids last, into a block."""

    names: list[str]
    widths: list[int]
    dtype: np.dtype[Any]
    origin: str
    id_name: str = "position"
    labels: pa.Array | None = None

    def ids(self, column: pa.Array) -> Ints:
        if self.labels is None:
            return columns.to_ids(columns.plain(column), self.id_name, self.origin)
        return labels.positions(column, self.labels, self.id_name, self.origin)

    def as_they_come(self, batch: pa.RecordBatch) -> Iterator[Block]:
        """The ids may be out of order, and may repeat."""
        if not batch.num_rows:
            return
        ids = self.ids(batch.columns[-1])
        row_of = ids.item if self.labels is None else lambda at: repr(self.labels[ids[at]].as_py())  # type: ignore[index]
        pieces = [
            columns.to_rows(columns.plain(column), width, self.dtype, row_of, name, self.origin)
            for column, width, name in zip(batch.columns, self.widths, self.names, strict=False)
        ]
        yield blocks.checked(Block(ids, blocks.beside(pieces)), self.origin, row_of=row_of)

    def __call__(self, batch: pa.RecordBatch) -> Iterator[Block]:
        return (blocks.ordered(block.index, block.data) for block in self.as_they_come(batch))


@dataclass(frozen=True)
class _Scan:
    """How to read the rows, and what a first look at them found."""

    stream: Input
    decoder: Decoder
    batch_rows: int
    packing: Packing
    coverage: Coverage
    rows: int  # of the table, which has more than ``coverage`` if ids repeat
    nbytes: float
    in_place: bool  # whether each row's id is its position in the table
    census: Census | None = None
    rising: bool = False  # whether it is known that each id is above the one before


def read(table: Table, options: Options, size: tuple[int, int] | None = None) -> Labelled:
    """``size`` is the matrix's, where its source knows that but does not mean the gaps between ids as zeros."""
    choice = grid_columns.choose(table, options)
    shape = options.shape or size or (None if choice.ids_are_labels or choice.is_part else table.declared_shape)
    if shape is None and choice.is_part and table.declared_shape and choice.values == [len(table.names) - 1]:
        shape = table.declared_shape if choice.ids == 0 else None  # our own file, with its one column of values named
    dtype = np.result_type(*(columns.storage_type(table.types[i]) for i in choice.values))
    decoder = Decoder(
        [table.names[i] for i in choice.values], _widths(table, choice.values, shape), dtype, table.origin
    )
    if choice.ids is None:
        source, rows, notes = _in_order(table, choice.values, choice.index, decoder, options)
    else:
        gaps_are_zeros = bool(options.shape) or (size is None and table.declared_ids[0] is None)
        source, rows, notes = _by_id(table, choice, decoder, options, shape, gaps_are_zeros)
    places = Axis(_column_labels(table, choice))
    if shape is not None and shape == table.declared_shape:
        rows, places = (
            axis if saved is None else dataclasses.replace(axis, labels=labels.as_numpy(saved))
            for axis, saved in zip((rows, places), table.declared_labels, strict=True)
        )
    elif (
        places.labels is None and table.declared_labels[1] is not None and len(table.declared_labels[1]) == source.width
    ):
        places = Axis(labels.as_numpy(table.declared_labels[1]))
    unused = [table.names[i] for i in choice.unused]
    notes = (
        f"values in {text.listing(decoder.names, 3)}" if table.has_names else "a grid",
        *notes,
        *([f"not used: {text.listing(unused, 3)}"] if unused else []),
    )
    return Labelled(View(source), (rows, places), (*table.notes, *notes))


def _in_order(
    table: Table, values: list[int], index: list[int], decoder: Decoder, options: Options
) -> tuple[Source, Axis, tuple[str, ...]]:
    """The rows as they stand in the table, labelled by the columns ``index`` if there are any."""
    scan = _scan(table, values, None, decoder)
    source = _source(table, values, scan, scan.coverage.end)
    options.check_shape((source.count, source.width), table.origin)
    if index:
        found = labels.in_order(table, index)
        rows = Axis(counted=True) if found is None else Axis(found, unordered=table.order())
    elif table.range_index is None:
        rows = Axis(unordered=table.order())
    elif table.range_index == range(source.count):
        rows = Axis(counted=True)
    else:
        rows = Axis(labels.as_numpy(np.array(table.range_index)))
    return source, rows, ("rows in order", *(["index column"] if index else []))


def _by_id(
    table: Table,
    choice: Choice,
    decoder: Decoder,
    options: Options,
    shape: tuple[int, int] | None,
    gaps_are_zeros: bool,
) -> tuple[Source, Axis, tuple[str, ...]]:
    """Each row at its id, or at its label's place among the sorted labels."""
    assert choice.ids is not None
    name, origin = table.names[choice.ids], table.origin
    known = labels.distinct(table, [[choice.ids]])[0] if choice.ids_are_labels else None
    scan = _scan(table, choice.values, choice.ids, dataclasses.replace(decoder, id_name=name, labels=known))
    coverage, is_whole = scan.coverage, known is None or pa.types.is_integer(known.type)

    if coverage.repeated is not None:
        if table.if_ids_repeat is not None:
            raise DataError(table.if_ids_repeat)
        # Whole numbers that the user named as ids, or gave a shape for, are places in a matrix. Others are only names.
        if not is_whole or (choice.ids_are_guessed and shape is None):
            source, rows, _ = _in_order(table, choice.values, [choice.ids], decoder, options)
            names = labels.whole_if_all_are(rows.labels) if is_whole and known is not None else rows.labels
            note = f"row labels in {name!r}, which repeat, so the rows stay in order"
            return source, dataclasses.replace(rows, labels=names, id_column=name), (note,)
        example = coverage.repeated if known is None else known[coverage.repeated].as_py()
        remedy = f"leave the column {name!r} out with drop= (--drop), and give no row= (--row)"
        row_ids.warn_of_repeats(origin, scan.rows, coverage.rows, example, remedy)

    source = _source(table, choice.values, scan, row_ids.row_count(coverage, scan.packing.width, shape, origin))
    if known is not None:
        options.check_shape((len(known), source.width), origin)
    elif shape is None or not gaps_are_zeros:
        source.present = Present.of(coverage, source.count), None
    rows = Axis(None if known is None else labels.as_numpy(known), inferred=shape is None, id_column=name)
    note = f"row {'ids' if known is None else 'labels'} in {name!r}"
    return source, rows, (note, *row_ids.notes_on_gaps(source.present[0]))


def _column_labels(table: Table, choice: Choice) -> Any:
    names = [table.names[i] for i in choice.values]
    if not table.has_names or any(columns.is_nested(table.types[i]) for i in choice.values):
        return None
    if all(re.fullmatch(f"(_c)?{i}", name) for i, name in enumerate(names)):
        return None  # pandas's and Spark's names for columns that have none
    found = labels.as_numpy(names)
    return (
        labels.whole_if_all_are(found) if choice.index and not columns.is_text(table.types[choice.index[0]]) else found
    )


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


@dataclass(frozen=True)
class _Ids:
    """What a pass over the ids alone has found."""

    coverage: Coverage
    rows: int
    are_positions: bool
    stretches: list[tuple[int, int, int]] | None  # each batch's position, first id and last id, if its ids rise

    @staticmethod
    def merge(*seen: _Ids) -> _Ids:
        all_rise = all(each.stretches is not None for each in seen)
        return _Ids(
            Coverage.union([each.coverage for each in seen]),
            sum(each.rows for each in seen),
            all(each.are_positions for each in seen),
            [stretch for each in seen for stretch in each.stretches or ()] if all_rise else None,
        )

    @property
    def are_rising(self) -> bool:
        return self.stretches is not None and all(a[2] < b[1] for a, b in itertools.pairwise(sorted(self.stretches)))


def _ids(table: Table, ids: int | None, decoder: Decoder) -> _Ids:
    if ids is None and table.length is not None:
        return _Ids(Coverage(np.zeros(1, np.int64), np.array([table.length])), table.length, True, None)
    numbered = ids is None or table.length is not None

    def look(batch: pa.RecordBatch) -> _Ids:
        found, positions = decoder.ids(batch.column(0)), batch.columns[-1]
        rises = numbered and bool(np.all(found[1:] > found[:-1]))
        stretches = [(positions[0].as_py(), int(found[0]), int(found[-1]))] if rises else None
        return _Ids(Coverage.of(found), len(found), numbered and np.array_equal(found, positions), stretches)

    def look_at_all(part: Iterator[pa.RecordBatch]) -> _Ids:
        return _Ids.merge(*map(look, filter(len, part)))

    batches = table.batches([] if ids is None else [ids], numbered, _ID_BATCH)
    return passes.fold(batches, look_at_all, _Ids.merge, nbytes=1000, what="reading the row ids")


def _scan(table: Table, values: list[int], ids: int | None, decoder: Decoder) -> _Scan:
    """Reads only the ids, unless some rows may be sparse."""
    width, dtype = sum(decoder.widths), decoder.dtype
    may_be_sparse = any(columns.is_vector(table.types[i]) and table.may_be_sparse(i) for i in values)
    batch_rows = blocks.rows_per_block(min(width, 4096) if may_be_sparse else width, dtype.itemsize)
    positions = len(values) if decoder.labels is None else None  # Spark cannot find a row's position from its label
    stream = table.batches(values + ([] if ids is None else [ids]), ids is None, batch_rows, positions)
    if may_be_sparse:
        found = decoding.survey(
            stream, lambda batch, decoder: decoder.as_they_come(batch), decoder, origin=table.origin
        )
        packing, census = packing_of(width, found.is_sparse, dtype), found.census
        return _Scan(
            stream, decoder, batch_rows, packing, found.coverage, census.rows, census.nbytes, ids is None, census
        )
    seen = _ids(table, ids, decoder)
    packing, nbytes = packing_of(width, False, dtype), seen.rows * (width * dtype.itemsize + 8)
    in_place = seen.are_positions and decoder.labels is None
    return _Scan(
        stream, decoder, batch_rows, packing, seen.coverage, seen.rows, nbytes, in_place, rising=seen.are_rising
    )


def _source(table: Table, values: list[int], scan: _Scan, count: int) -> Source:
    packing, decoder, reader = scan.packing, scan.decoder, None
    if scan.in_place:
        reader = table.reader(values, scan.batch_rows, lambda batch: map(packing.conform, decoder(batch)))
    source: Source
    if reader is not None:
        source = Ranged(reader, count, packing, nbytes=scan.nbytes, pace=scan.stream.pace)
    else:
        source = decoding.decoded(
            scan.stream,
            lambda batch, decode: decode(batch),
            decoder,
            count=count,
            packing=packing,
            nbytes=scan.nbytes,
            rising=scan.in_place or scan.rising,
        )
    source.stored = min(scan.coverage.rows, source.stored)
    if scan.coverage.repeated is not None and source.reader is None:
        return shuffle.regrouped(source)
    if packing.is_sparse and source.learnt.census is None and scan.census is not None:
        source.learn_census(scan.census)
    return source
