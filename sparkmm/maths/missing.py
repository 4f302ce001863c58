"""What becomes of a missing value, which every reader first turns into NaN. An infinite value is always refused.

Under "zero" it is replaced at once. Under "drop" it stays NaN until its row has been found and left out.

Under "unknown", a dense block keeps the NaN. A sparse block cannot, since there every *absent* entry is unknown. What
it must record instead is a zero that is known, and SciPy drops stored zeros whenever it adds or transposes. So in a
sparse block with unknowns, **NaN stands for a known zero**. `known_entries` and `as_dense` give the values as a user
means them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Data, Ints

CHOICES = ("refuse", "zero", "drop", "unknown")
REMEDY = 'Fill it, or say what a missing value means with missing="zero", "drop" or "unknown" (--missing).'


def are_refused(values: Any, missing: str) -> Any:
    return ~np.isfinite(values) if missing == "refuse" else np.isinf(values)


def refusal(origin: str, value: float, row: object, column: object, nan_is: str = "NaN") -> DataError:
    found, remedy = (nan_is, REMEDY) if np.isnan(value) else ("an infinite value", "Replace it or drop the row.")
    return DataError(f"{origin} has {found} in row {row}, column {column}. {remedy}")


def checked(block: Block, origin: str, missing: str, by_columns: bool = False, row_of: Any = None) -> Block:
    """``block`` as ``missing`` wants it, or a `DataError` that names the first value that is refused."""
    values = block.data.data if block.is_sparse else block.data
    if missing == "refuse":
        bad = blocks.first_non_finite(block.data)
    elif values.size and (np.fmax.reduce(values, axis=None) == np.inf or np.fmin.reduce(values, axis=None) == -np.inf):
        bad = blocks.first_non_finite(without_nan(block.data))
    else:
        return Block(block.index, without_nan(block.data)) if missing == "zero" else block
    if bad is None:
        return block
    row, column = (row_of or block.index.item)(bad[0]), bad[1]
    raise refusal(origin, bad[2], *((column, row) if by_columns else (row, column)))


def without_nan(data: Data) -> Data:
    if not sparse.issparse(data):
        return np.where(np.isnan(data), 0, data)
    found = blocks.csr(without_nan(data.data), data.indices.copy(), data.indptr.copy(), data.shape[1])
    found.eliminate_zeros()
    return found


def gathered(rows: Ints, columns: Ints, values: Any, width: int, missing: str) -> Block:
    """Entries as a block that can be added to others of its kind. `finished` then makes the matrix's block of the sum.

    Under "unknown" it is twice as wide: beside each entry it counts the known values that were added into it.
    """
    if missing != "unknown":
        return blocks.from_entries(rows, columns, without_nan(values) if missing == "zero" else values, width)
    known = ~np.isnan(values)
    rows, columns, values = rows[known], 2 * columns[known].astype(np.int64), values[known]
    both = np.append(rows, rows), np.append(columns, columns + 1), np.append(values, np.ones_like(values))
    return blocks.from_entries(*both, 2 * width)


def finished(block: Block, missing: str) -> Block:
    if missing != "unknown":
        return block
    data = block.data.sorted_indices()
    is_count = data.indices % 2 == 1
    counts = np.flatnonzero(is_count)
    is_zero = np.append(True, is_count)[counts]  # no value stands before the count
    values = np.where(is_zero, np.nan, data.data[counts - 1]).astype(data.dtype)
    pointers = np.append(0, np.cumsum(is_count))[data.indptr]
    return Block(block.index, blocks.csr(values, data.indices[counts] // 2, pointers, block.width // 2))


def known_entries(data: Data) -> Data:
    """Of a sparse block with unknowns: every known value as an entry, the zeros too."""
    return blocks.csr(without_nan(data.data), data.indices.copy(), data.indptr.copy(), data.shape[1])


def as_dense(data: Data) -> Any:
    """Of any block with unknowns: its values, with NaN for the unknown ones."""
    if not sparse.issparse(data):
        return data
    values = np.full(data.shape, np.nan, data.dtype)
    values[np.repeat(np.arange(data.shape[0]), np.diff(data.indptr)), data.indices] = without_nan(data.data)
    return values
