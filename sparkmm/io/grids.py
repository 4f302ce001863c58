"""A table with one matrix row in each of its rows."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.distributed import passes
from sparkmm.distributed.first_read import Work
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Source, View
from sparkmm.errors import DataError
from sparkmm.io import columns, grid_columns, grid_scans, labels, row_ids
from sparkmm.io.grid_columns import Choice
from sparkmm.io.grid_scans import Decoder
from sparkmm.io.options import Options
from sparkmm.io.table import Table
from sparkmm.maths import missing
from sparkmm.maths.coverage import Present


def read(table: Table, options: Options, size: tuple[int, int] | None = None, work: Work | None = None) -> Labelled:
    """``size`` is the matrix's, where its source knows that but does not mean the gaps between ids as zeros."""
    choice = grid_columns.choose(table, options)
    shape = options.shape or size or (None if choice.ids_are_labels or choice.is_part else table.declared_shape)
    if shape is None and choice.is_part and table.declared_shape and choice.values == [len(table.names) - 1]:
        shape = table.declared_shape if choice.ids == 0 else None  # our own file, with its one column of values named
    dtype = np.result_type(*(columns.storage_type(table.types[i]) for i in choice.values))
    widths = _widths(table, choice.values, shape, options.missing)
    decoder = Decoder([table.names[i] for i in choice.values], widths, dtype, table.origin, options.missing)
    if choice.ids is None:
        source, rows, notes = _in_order(table, choice.values, choice.index, decoder, options, work)
    else:
        gaps_are_zeros = bool(options.shape) or (size is None and table.declared_ids[0] is None)
        gaps_are_zeros = gaps_are_zeros and options.missing != "unknown"
        source, rows, notes = _by_id(table, choice, decoder, options, shape, gaps_are_zeros, work)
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
    table: Table, values: list[int], index: list[int], decoder: Decoder, options: Options, work: Work | None = None
) -> tuple[Source, Axis, tuple[str, ...]]:
    """The rows as they stand in the table, labelled by the columns ``index`` if there are any."""
    scan = grid_scans.scan(table, values, None, decoder, work)
    source = grid_scans.source_of(table, scan, scan.coverage.end)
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
    work: Work | None,
) -> tuple[Source, Axis, tuple[str, ...]]:
    """Each row at its id, or at its label's place among the sorted labels."""
    assert choice.ids is not None
    name, origin = table.names[choice.ids], table.origin
    known = labels.distinct(table, [[choice.ids]])[0] if choice.ids_are_labels else None
    scan = grid_scans.scan(
        table, choice.values, choice.ids, dataclasses.replace(decoder, id_name=name, labels=known), work
    )
    coverage, is_whole = scan.coverage, known is None or pa.types.is_integer(known.type)

    if coverage.repeated is not None:
        if table.if_ids_repeat is not None:
            raise DataError(table.if_ids_repeat)
        # Whole numbers that the user named as ids, or gave a shape for, are places in a matrix. Others are only names.
        if not is_whole or (choice.ids_are_guessed and shape is None):
            source, rows, _ = _in_order(table, choice.values, [choice.ids], decoder, options)
            names = labels.whole_if_all_are(rows.labels) if is_whole and known is not None else rows.labels
            note = f"row labels in {name!r}, which repeat, so the rows stay in order"
            return source, dataclasses.replace(rows, labels=names, id_column=name, table_order="kept"), (note,)
        example = coverage.repeated if known is None else known[coverage.repeated].as_py()
        remedy = f"leave the column {name!r} out with drop= (--drop), and give no row= (--row)"
        row_ids.warn_of_repeats(origin, scan.rows, coverage.rows, example, remedy)

    source = grid_scans.source_of(table, scan, row_ids.row_count(coverage, scan.packing.width, shape, origin))
    if known is not None:
        options.check_shape((len(known), source.width), origin)
    elif shape is None or not gaps_are_zeros:
        source.present = Present.of(coverage, source.count), None
    rows = Axis(None if known is None else labels.as_numpy(known), inferred=shape is None, id_column=name)
    have_moved = coverage.fell or (scan.came_sorted is False and coverage.repeated is None)
    are_positions = known is None and source.present[0] is None and not (choice.ids_are_guessed and have_moved)
    if shape is None and not are_positions and (have_moved or scan.came_sorted) and table.order() is None:
        rows = dataclasses.replace(rows, table_order="changed" if have_moved else "kept")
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


def _widths(table: Table, values: list[int], shape: tuple[int, int] | None, if_missing: str) -> list[int]:
    if all(columns.is_number(table.types[i]) for i in values):
        return [1] * len(values)
    first = table.first_row(values)
    if first is None:
        if shape is None or len(values) > 1:
            raise DataError(f"{table.origin} has no rows, so its width is unknown. Give shape=.")
        return [shape[1]]
    widths = []
    for i, column in zip(values, first.columns, strict=True):
        if column.null_count and if_missing == "refuse":
            place = f"its first row (row 0 by position), column {table.names[i]!r}"
            raise DataError(f"{table.origin} has a null in {place}. {missing.REMEDY}")
        is_unseen = column.null_count and columns.is_nested(table.types[i])
        widths.append(_longest(table, i) if is_unseen else int(columns.widths(columns.plain(column))[0]))
    return widths


def _longest(table: Table, column: int) -> int:
    """The width of a column of vectors whose first is missing. Each task looks only until it has found one."""

    def look(part: Iterator[pa.RecordBatch]) -> int:
        found = filter(len, (columns.plain(batch.column(0)).drop_null() for batch in part))
        return next((int(columns.widths(vectors)[0]) for vectors in found), 0)

    width = passes.fold(table.batches([column], False, 256), look, max, nbytes=8, what="reading the shape")
    if not width:
        raise DataError(f"{table.origin} has only nulls in {table.names[column]!r}, so its width is unknown.")
    return width
