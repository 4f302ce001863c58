"""Blocks as lines of CSV or Matrix Market. Every number has the digits to read back as the same value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm.errors import DataError
from sparkmm.io.text.delimited import NEEDS_APOSTROPHE


def numbers(values: Any) -> pa.Array:
    array = pa.array(np.ravel(values))
    # A float32 is written as the float64 that it equals, since that is how it is read.
    return (array.cast(pa.float64()) if pa.types.is_floating(array.type) else array).cast(pa.string())


def quoted(labels: pa.Array) -> pa.Array:
    """Labels as CSV cells that a spreadsheet keeps as text."""
    if not pa.types.is_string(labels.type):
        return labels.cast(pa.string())
    broken = pc.match_substring_regex(labels, r"[\r\n]")
    if pc.any(broken).as_py():
        raise DataError(
            f"The label {labels.filter(broken)[0].as_py()!r} spans lines, which CSV cannot keep. Use Parquet."
        )
    guarded = pc.replace_substring_regex(labels, f"^({NEEDS_APOSTROPHE})", r"'\1")
    return pc.binary_join_element_wise('"', pc.replace_substring(guarded, '"', '""'), '"', "")


def grid(values: Any, delimiter: str) -> pa.Array:
    rows, width = values.shape
    offsets = np.arange(rows + 1, dtype=np.int32) * width
    cells = numbers(values)
    if width <= 6:  # a narrow grid of whole numbers could be taken for entries
        cells = pc.replace_substring_regex(cells, r"^(-?[0-9]+)$", r"\1.0")
    return pc.binary_join(pa.ListArray.from_arrays(offsets, cells), delimiter)


def as_lines(cells: list[pa.Array], delimiter: str) -> bytes:
    if not len(cells[0]):
        return b""
    joined = pc.binary_join_element_wise(*cells, delimiter)
    return pc.binary_join(pa.ListArray.from_arrays([0, len(joined)], joined), "\n")[0].as_buffer().to_pybytes() + b"\n"
