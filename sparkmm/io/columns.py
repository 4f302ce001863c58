"""Arrow columns of numbers, arrays or ML vectors as matrix rows, with no loop over the rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm.distributed.decoding import uneven
from sparkmm.errors import DataError
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Data, Ints

_types = pa.types


def plain(column: pa.Array) -> pa.Array:
    if isinstance(column, pa.ExtensionArray):
        return column.storage
    return column.dictionary_decode() if _types.is_dictionary(column.type) else column


def plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type
    return kind.value_type if _types.is_dictionary(kind) else kind


def is_number(kind: pa.DataType) -> bool:
    return any(test(kind) for test in (_types.is_integer, _types.is_floating, _types.is_decimal, _types.is_boolean))


def is_text(kind: pa.DataType) -> bool:
    return _types.is_string(kind) or _types.is_large_string(kind)


def is_array(kind: pa.DataType) -> bool:
    is_list = _types.is_list(kind) or _types.is_large_list(kind) or _types.is_fixed_size_list(kind)
    return is_list and is_number(kind.value_type)


def is_vector(kind: pa.DataType) -> bool:
    """The struct that Spark stores for its ml and mllib vectors."""
    return _types.is_struct(kind) and [field.name for field in kind] == ["type", "size", "indices", "values"]


def is_nested(kind: pa.DataType) -> bool:
    return is_array(kind) or is_vector(kind)


def storage_type(kind: pa.DataType) -> np.dtype[Any]:
    kind = kind.value_type if is_array(kind) else kind
    small = (_types.is_integer(kind) and kind.bit_width <= 16) or (_types.is_floating(kind) and kind.bit_width <= 32)
    return np.dtype(np.float32 if small or _types.is_boolean(kind) else np.float64)


def to_numpy(column: pa.Array, dtype: Any = None) -> Any:
    column = column.cast(pa.float64()) if _types.is_decimal(column.type) else column
    column = column.cast(pa.int8()) if _types.is_boolean(column.type) else column
    if column.null_count or not len(column) or not is_number(column.type):
        return np.asarray(column.to_numpy(zero_copy_only=False), dtype)
    # Arrow's own conversion imports pandas, which takes as long as reading a hundred megabytes.
    kind = "f" if _types.is_floating(column.type) else "i" if _types.is_signed_integer(column.type) else "u"
    stored = np.dtype(f"{kind}{column.type.bit_width // 8}")
    values = np.frombuffer(column.buffers()[1], stored, len(column), column.offset * stored.itemsize)
    values.flags.writeable = False
    return np.asarray(values, dtype)


def of_integers(values: Ints) -> pa.Array:
    """A column, made without importing pandas."""
    return pa.Array.from_buffers(pa.int64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values, np.int64))])


def positions(start: int, count: int) -> pa.Array:
    return of_integers(np.arange(start, start + count))


def first_null(column: pa.Array) -> int | None:
    return int(np.argmax(column.is_null().to_numpy(zero_copy_only=False))) if column.null_count else None


def _lengths(column: pa.Array) -> Ints:
    if _types.is_fixed_size_list(column.type):
        return np.full(len(column), column.type.list_size)
    return np.diff(to_numpy(column.offsets))


def rows_where(column: pa.Array, wanted: Any) -> pa.Array:
    """``column.filter(wanted)``. For lists of one length, NumPy does that ten times as fast as Arrow."""
    if len(column) and not column.null_count and is_vector(column.type):
        parts = [rows_where(part, wanted) for part in column.flatten()]
        return pa.StructArray.from_arrays(parts, [field.name for field in column.type])
    if len(column) and not column.null_count and is_array(column.type) and _types.is_floating(column.type.value_type):
        lengths, flat = _lengths(column), column.flatten()
        if not flat.null_count and np.all(lengths == lengths[0]) and 0 < len(flat) < 2**31:
            rows = to_numpy(flat).reshape(len(column), -1)[wanted]
            offsets = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
            return pa.ListArray.from_arrays(offsets, rows.ravel())
    return column.filter(wanted)


def widths(column: pa.Array) -> Ints:
    """How many values each row of the column stands for."""
    if is_vector(column.type):
        kinds, sizes, _, values = column.flatten()
        if not kinds.null_count and to_numpy(kinds).all():  # every vector is dense
            return _lengths(values)
        return np.where(
            to_numpy(kinds.fill_null(1), np.int8) == 0,
            to_numpy(sizes.fill_null(0), np.int64),
            _lengths(values),
        )
    return _lengths(column) if is_array(column.type) else np.ones(len(column), np.int64)


def to_rows(
    column: pa.Array, width: int, dtype: Any, row_of: Callable[[int], Any], name: str, origin: str, allows_nulls: bool
) -> Data:
    """A column as rows of ``width`` values, with NaN for nulls. ``row_of`` names the row at a position."""

    def refuse_null(position: int | None) -> None:
        if position is not None and not allows_nulls:
            raise missing.refusal(origin, np.nan, row_of(position), repr(name), nan_is="a null")

    if not allows_nulls:
        refuse_null(first_null(column))
    if is_number(column.type):
        return to_numpy(column, dtype)[:, None]
    if column.null_count:
        valid = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False))
        rows = to_rows(column.drop_null(), width, dtype, lambda at: row_of(valid[at]), name, origin, True)
        with_nulls = blocks.stacked([rows, np.full((1, width), np.nan, dtype)])
        places = np.full(len(column), len(valid))
        places[valid] = np.arange(len(valid))
        return with_nulls[places]
    found = widths(column)
    if np.any(found != width):
        odd = int(np.argmax(found != width))
        raise uneven(origin, row_of(odd), int(found[odd]), "the first row", width)
    lists = column.field("values") if is_vector(column.type) else column
    pointers, flat = np.append(0, np.cumsum(_lengths(lists))), lists.flatten()
    if (null := first_null(flat)) is not None:
        refuse_null(int(np.searchsorted(pointers, null, side="right")) - 1)
    values = to_numpy(flat, dtype)
    is_sparse = to_numpy(column.field("type"), np.int8) == 0 if is_vector(column.type) else np.zeros(1, bool)
    if not is_sparse.any():
        return values.reshape(len(column), width)
    counts = np.diff(pointers)
    places = np.arange(len(values)) - np.repeat(pointers[:-1], counts)
    places[np.repeat(is_sparse, counts)] = to_numpy(column.field("indices").filter(is_sparse).flatten(), np.int64)
    return checked_csr(values.copy(), places, pointers, width, row_of, origin)


def checked_csr(
    values: Any, places: Ints, pointers: Ints, width: int, row_of: Callable[[int], Any], origin: str
) -> Data:
    """SciPy trusts its indices, and counts a repeated one twice in a norm."""
    outside = np.flatnonzero((places < 0) | (places >= width))
    if len(outside):
        row = row_of(int(np.searchsorted(pointers, outside[0], side="right")) - 1)
        raise DataError(f"{origin} has index {places[outside[0]]} in row {row}, whose length is {width:,}.")
    data = blocks.csr(values, places, pointers, width)
    data.sum_duplicates()
    data.eliminate_zeros()
    return data


def to_ids(column: pa.Array, name: str, origin: str) -> Ints:
    if column.null_count:
        raise DataError(f"{origin} has a row with no id in column {name!r}.")
    return checked_ids(to_numpy(column), name, origin)


def checked_ids(values: Any, name: str, origin: str) -> Ints:
    with np.errstate(invalid="ignore"):
        ids = values.astype(np.int64, copy=False)
    bad = (ids < 0) | (ids == 2**63 - 1) | ((ids != values) | (ids > 2**53) if values.dtype.kind == "f" else False)
    if bad.any():
        raise DataError(
            f"{origin} has the id {values[np.argmax(bad)]} in {name!r}. Ids are positions: whole numbers from 0. "
            "For other ids, use relabel=True (--relabel)."
        )
    return ids
