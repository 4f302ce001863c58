"""Text ids as labels, and the positions that stand for them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import limits
from sparkmm.distributed import lookalikes, passes
from sparkmm.errors import DataError
from sparkmm.io import columns
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Ints

_WHOLE = "^(0|-?[1-9][0-9]*)$"
_BATCH = 2**18
_BYTES_EACH = 80  # a Python string's, beside its text


def comparable(column: pa.Array, name: str, origin: str) -> pa.Array:
    """Whole numbers as int64, and anything else as text."""
    column = columns.plain(column)
    if column.null_count or (pa.types.is_floating(column.type) and pc.any(pc.is_nan(column)).as_py()):
        raise DataError(f"{origin} has a row with no id in column {name!r}.")
    if columns.is_number(column.type):
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            if pa.types.is_floating(column.type):  # past 2^53 distinct ids would merge
                raise DataError(
                    f"{origin} has ids in {name!r} that are not whole numbers. Store them as text."
                ) from None
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        raise DataError(f"{origin} has ids of type {column.type} in {name!r}. Use whole numbers or text.") from None


def keep_as_written(table: Table, column: int) -> None:
    """In text, an id such as TRUE or [1, 2] is a label, and not the value that it spells."""
    if pa.types.is_boolean(table.types[column]) or columns.is_nested(table.types[column]):
        table.as_text(column)


def _union(found: Sequence[pa.Array]) -> pa.Array:
    kind = pa.int64() if all(pa.types.is_integer(labels.type) for labels in found) else pa.string()
    return pc.unique(pa.chunked_array([labels.cast(kind) for labels in found], kind))


def distinct(table: Table, groups: list[list[int]]) -> list[pa.Array]:
    """The sorted ids in each group of columns, in one pass."""
    flat = [column for group in groups for column in group]
    # A file's first lines may show only plain numbers where later ids are text, or differ by leading zeros.
    spelt = {column for column in flat if pa.types.is_integer(table.types[column]) and table.as_text(column)}
    names, origin, room = [table.names[i] for i in flat], table.origin, limits.driver_bytes()
    places = [[flat.index(column) for column in group] for group in groups]

    def merge(*seen: list[pa.Array]) -> list[pa.Array]:
        merged = [_union([each[i] for each in seen]) for i in range(len(places))]
        nbytes = sum(labels.nbytes + _BYTES_EACH * len(labels) for labels in merged)
        limits.require_room(nbytes, f"The labels of {origin}", "Number the ids from 0 beforehand.", room)
        return merged

    def look(part: Iterator[pa.RecordBatch]) -> list[pa.Array]:
        seen = [merge()]
        for batch in part:
            ids = [comparable(column, name, origin) for column, name in zip(batch.columns, names, strict=True)]
            seen.append([_union([ids[i] for i in group]) for group in places])
            if sum(len(each[0]) + len(each[-1]) for each in seen[1:]) > len(seen[0][0]) + len(seen[0][-1]):
                seen = [merge(*seen)]
        return merge(*seen)

    try:
        found = passes.fold(table.batches(flat, False, _BATCH), look, merge, nbytes=2**24, what="reading the ids")
    except DataError:
        numeric = [column for column in flat if columns.is_number(table.types[column])]
        if not numeric or not all(table.as_text(column) for column in numeric):
            raise
        return distinct(table, groups)
    for labels in found:
        table.checked_labels(labels)
        lookalikes.warn(labels, origin)
    for i, group in enumerate(groups):
        if spelt.issuperset(group) and pc.all(pc.match_substring_regex(found[i].cast(pa.string()), _WHOLE)).as_py():
            with contextlib.suppress(pa.ArrowInvalid):  # past int64
                found[i] = found[i].cast(pa.int64())
    return [labels.sort() for labels in found]


def positions(column: pa.Array, labels: pa.Array, name: str, origin: str) -> Ints:
    ids = comparable(column, name, origin).cast(labels.type)
    if pa.types.is_integer(labels.type) and len(labels) > 4 * len(ids):  # cheaper than hashing every label again
        known, asked = labels.to_numpy(), ids.to_numpy()
        places = np.minimum(np.searchsorted(known, asked), len(known) - 1)
        if np.array_equal(known[places], asked):
            return places
    found = pc.index_in(ids, labels)
    if found.null_count:
        raise DataError(f"{origin} has changed since it was opened: {name!r} has new ids. Read it again.")
    return found.to_numpy().astype(np.int64)


def as_numpy(labels: Any) -> Any:
    """A read-only array of int64 or of Python strings."""
    if isinstance(labels, pa.Array):
        labels = labels.to_numpy(zero_copy_only=False)
    whole = len(labels) and not isinstance(labels[0], str | tuple) and np.asarray(labels).dtype.kind == "i"
    found = np.array(labels, np.int64) if whole else np.array([str(label) for label in labels], object)
    found.flags.writeable = False
    return found


def whole_if_all_are(labels: Any) -> Any:
    """A header can only spell numbers as text."""
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", str(label)) for label in labels)
    return as_numpy(labels.astype(np.int64)) if whole else labels


def in_order(table: Table, index: list[int]) -> Any:
    """An index column's values, row by row. None if they only number the rows from 0."""
    origin, room = table.origin, limits.driver_bytes()

    def look(part: Iterator[pa.RecordBatch]) -> list[tuple[int, int, Any]]:
        found, nbytes = [], 0
        for batch in filter(len, part):
            *levels, places = (columns.plain(column) for column in batch.columns)
            counts = len(levels) == 1 and columns.is_number(levels[0].type) and np.array_equal(levels[0], places)
            nbytes += 0 if counts else batch.nbytes + _BYTES_EACH * len(batch)
            limits.require_room(nbytes, f"The index of {origin}", "Leave it out with drop=.", room)
            if not counts and not (
                len(levels) == 1 and pa.types.is_integer(levels[0].type) and not levels[0].null_count
            ):
                levels = [
                    pc.binary_join_element_wise(*(level.cast(pa.string()).fill_null("") for level in levels), ", ")
                ]
            found.append((places[0].as_py(), len(batch), None if counts else levels[0]))
        return found

    pieces = passes.fold(table.batches(index, True, _BATCH), look, list.__add__, nbytes=2**24, what="reading the index")
    if all(values is None for _, _, values in pieces):
        return None
    pieces.sort(key=lambda piece: piece[0])
    arrays = [pa.array(np.arange(first, first + rows)) if values is None else values for first, rows, values in pieces]
    kind = pa.int64() if all(pa.types.is_integer(array.type) for array in arrays) else pa.string()
    labels = pa.concat_arrays([array.cast(kind) for array in arrays])
    table.checked_labels(labels)
    lookalikes.warn(labels, origin)
    return as_numpy(labels)
