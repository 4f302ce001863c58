"""Delimited lines as Arrow columns. Arrow parses them; only a chunk it rejects is gone through in Python."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sparkmm import text
from sparkmm.io.text import spelling
from sparkmm.io.text.dialects import SPACES, Dialect, Row
from sparkmm.io.text.lines import Lines
from sparkmm.maths import missing

Types: TypeAlias = dict[int, pa.DataType]  # by the column's position
Columns: TypeAlias = dict[int, pa.Array]


def parse(lines: Lines, dialect: Dialect, names: Sequence[str], wanted: Types) -> Columns:
    """The ``wanted`` columns: integers, finite floats, truth values, vectors or text. Integers may come as floats.

    Any but text may have nulls, if the dialect allows missing values.
    """
    data = _joined(lines, dialect)
    for kinds in _attempts(wanted) if _suits_arrow(data, dialect) else ():
        found = _with_arrow(data, len(lines), dialect, len(names), kinds)
        if found is not None:
            converted = {i: _converted(found[i], kind, dialect) for i, kind in wanted.items()}
            if all(values is not None for values in converted.values()):
                return converted
    return _cell_by_cell(lines, dialect, names, wanted)


def _joined(lines: Lines, dialect: Dialect) -> bytes:
    values = pc.ascii_trim(lines.values, " \t") if dialect.delimiter == SPACES else lines.values
    data = pc.binary_join(pa.ListArray.from_arrays([0, len(values)], values), "\n")[0].as_buffer().to_pybytes()
    if dialect.delimiter == SPACES:
        data = data.replace(b"\t", b" ")
        while b"  " in data and not (dialect.quoted and b'"' in data):
            data = data.replace(b"  ", b" ")
    return (data.replace(b"::", b"\x1f") if dialect.delimiter == "::" else data) + b"\n"


def _suits_arrow(data: bytes, dialect: Dialect) -> bool:
    """Arrow would overlook a last cell that is not closed, and keep the quotes of one that begins with a space."""
    if not dialect.quoted or b'"' not in data:
        return True
    may_be_padded = dialect.delimiter != SPACES and b' "' in data  # far quicker than the search
    padded = may_be_padded and re.search(re.escape(dialect.delimiter).encode() + b' +"', data)
    return not padded and data.count(b'"') % 2 == 0


def _attempts(wanted: Types) -> Iterator[Types]:
    """The types to ask Arrow for, quickest first: as wanted, with floats for integers, and with text for numbers."""
    direct = {i: pa.string() if pa.types.is_list(kind) else kind for i, kind in wanted.items()}
    yield direct
    if any(map(pa.types.is_integer, direct.values())):
        yield {i: pa.float64() if pa.types.is_integer(kind) else kind for i, kind in direct.items()}
    yield {i: pa.string() if spelling.holds_numbers(kind) else kind for i, kind in direct.items()}


def _with_arrow(data: bytes, rows: int, dialect: Dialect, width: int, kinds: Types) -> Columns | None:
    if any(map(pa.types.is_integer, kinds.values())) and b"0x" in data:  # Arrow would read hexadecimal
        return None
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.delimiter.replace("::", "\x1f"), quote_char='"' if dialect.quoted else False
            ),
            arrow_csv.ConvertOptions(
                column_types={str(column): kind for column, kind in kinds.items()},
                include_columns=list(map(str, kinds)),
                null_values=sorted(spelling.MISSING) if dialect.allows_missing else [],
                decimal_point=dialect.spelling.decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != rows:
        return None
    found = {}
    for (column, kind), chunks in zip(kinds.items(), table.columns, strict=True):
        values = chunks.combine_chunks()
        if pa.types.is_string(kind):
            padded, values = values, pc.utf8_trim_whitespace(values)
            if column < dialect.labels and not values.equals(padded):  # Arrow does not say which were quoted
                return None
        found[column] = values
    return found


def _converted(values: pa.Array, kind: pa.DataType, dialect: Dialect) -> pa.Array | None:
    """A column that Arrow has cut out, as ``kind``. None if some cell needs a closer look."""
    if pa.types.is_string(values.type) and not pa.types.is_string(kind):
        if dialect.allows_missing and not pa.types.is_list(kind):
            values = pc.if_else(pc.is_in(values, pa.array(sorted(spelling.MISSING))), None, values)
        bare = spelling.vectors(values) if pa.types.is_list(kind) else dialect.spelling.without_separators(values)
        if bare is None:
            return None
        has_fractions = pa.types.is_integer(kind) and pc.any(pc.match_substring(bare, ".")).as_py()
        try:
            values = bare.cast(pa.float64() if has_fractions else kind)
        except pa.ArrowInvalid:
            return None
    flat = values.flatten() if pa.types.is_list(kind) else values
    return None if pa.types.is_floating(flat.type) and not pc.all(pc.is_finite(flat), min_count=0).as_py() else values


def _cell_by_cell(lines: Lines, dialect: Dialect, names: Sequence[str], wanted: Types) -> Columns:
    found: dict[int, list[Any]] = {column: [] for column in wanted}
    readers = {column: _reader(kind, dialect) for column, kind in wanted.items()}
    for position, line in enumerate(lines.values.to_pylist()):
        row = dialect.split(line)
        if problem := _misshapen(row, dialect, len(names)):
            raise lines.error(position, problem)
        for column, values in found.items():
            cell = row.as_written(column) if column < dialect.labels else row.cells[column]
            value = readers[column](cell)
            if value is None and not (dialect.allows_missing and cell.strip() in spelling.MISSING):
                raise lines.error(position, f"column {names[column]!r} has {_complaint(cell, wanted[column], dialect)}")
            values.append(value)
    return {
        column: _numbers(values) if spelling.holds_numbers(wanted[column]) else pa.array(values, wanted[column])
        for column, values in found.items()
    }


def _numbers(values: list[float | None]) -> pa.Array:
    """Integers if all are."""
    nulls = np.array([value is None for value in values])
    return pa.array(np.array([0 if value is None else value for value in values]), mask=nulls)


def _reader(kind: pa.DataType, dialect: Dialect) -> Any:
    """A function from a cell to its value, or to None if it is not of this ``kind``."""
    numbers = dialect.spelling

    def integer(cell: str) -> float | None:
        exact = spelling.INTEGER.fullmatch(cell) and len(cell) < 100 and abs(int(cell)) < 2**63
        return int(cell) if exact else numbers.number(cell.strip())

    if pa.types.is_string(kind):
        return str
    if pa.types.is_boolean(kind):
        return {**spelling.TRUTHS, "1": True, "0": False}.get
    if pa.types.is_list(kind):
        return lambda cell: spelling.vector(cell, dialect.allows_missing)
    return integer if pa.types.is_integer(kind) else lambda cell: numbers.number(cell.strip())


def _misshapen(row: Row, dialect: Dialect, width: int) -> str | None:
    if row.unclosed and not (dialect.allows_lone_quotes and len(row) == width):
        return (
            'a quoted cell is not closed. Close it, and write a quotation mark inside it as "". If it does close, '
            "far below, compress the file with gzip so that it is read in one piece."
        )
    if len(row) != width:
        remedy = " If it is a note, begin it with #." if sum(map(bool, row.cells)) == 1 else ""
        return f"it has {text.count(len(row), 'cell')}, where {width:,} are expected.{remedy}"
    return None


def _complaint(cell: str, kind: pa.DataType, dialect: Dialect) -> str:
    if pa.types.is_list(kind) and spelling.vector(cell, allows_missing=True) is not None:
        return f"{cell[:40]!r}, in which a value is missing. {missing.REMEDY}"
    if cell.strip() in spelling.MISSING:
        return dialect.spelling.complaint(cell.strip())
    if cell and pa.types.is_boolean(kind):
        return f"{cell[:40]!r}, which is neither TRUE nor FALSE. Correct it or drop the line."
    if pa.types.is_list(kind) and "..." in cell:
        return "a vector that was shortened with '...' when it was saved. Save it again as a list, or as Parquet."
    if cell and pa.types.is_list(kind):
        return f"{cell[:40]!r}, which is not a list of finite numbers. Correct it or drop the line."
    return dialect.spelling.complaint(cell)
