"""Delimited lines as Arrow columns. Arrow parses them; only a chunk it rejects is gone through in Python."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sparkmm import text
from sparkmm.io.text.lines import Lines

SPACES = " "  # as a delimiter: any run of spaces and tabs
INTEGER = re.compile(r"[+-]?[0-9]+")
_NUMBER = r"[+-]?(?:[0-9]+{0}?[0-9]*|{0}[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
NUMBERS = {".": re.compile(_NUMBER.format(r"\.")), ",": re.compile(_NUMBER.format(","))}
_QUOTED = r'"((?:[^"]|"")*)"'


@dataclass(frozen=True)
class Dialect:
    delimiter: str = SPACES
    decimal: str = "."
    quoted: bool = False
    labels: int = 0  # how many leading cells keep the spaces inside their quotes

    def split(self, line: str) -> list[str]:
        if self.delimiter == SPACES:
            if not (self.quoted and '"' in line):
                return line.split()
            return [bare or inside.replace('""', '"') for inside, bare in re.findall(_QUOTED + r"|(\S+)", line)]
        if not (self.quoted and '"' in line):
            return [cell.strip() for cell in line.split(self.delimiter)]
        try:
            found = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:  # a cell past the module's own limit
            return [line]
        row = [cell.strip() for cell in found]
        for i, cell in enumerate(found[: self.labels]):
            if cell != row[i] and '"' + cell.replace('"', '""') + '"' in line:
                row[i] = cell
        return row

    def number(self, cell: str) -> float | None:
        cell = cell.replace("\u2212", "-")
        if not NUMBERS[self.decimal].fullmatch(cell):
            return None
        return float(cell.replace(",", ".").lower().replace("d", "e"))


def parse(lines: Lines, dialect: Dialect, names: Sequence[str], wanted: dict[int, pa.DataType]) -> dict[int, pa.Array]:
    """The ``wanted`` columns, each of integers, finite floats or text. An integer column may come back as floats."""
    widened = {column: pa.float64() if pa.types.is_integer(kind) else kind for column, kind in wanted.items()}
    data = _joined(lines, dialect)
    # Arrow would keep the quotes of a cell that begins with a space.
    if dialect.delimiter == SPACES or not dialect.quoted or b' "' not in data:
        for kinds in (wanted, widened) if widened != wanted else (wanted,):
            found = _with_arrow(data, len(lines), dialect, len(names), kinds)
            if found is not None:
                return found
    return _cell_by_cell(lines, dialect, names, wanted)


def _joined(lines: Lines, dialect: Dialect) -> bytes:
    values = pc.ascii_trim(lines.values, " \t") if dialect.delimiter == SPACES else lines.values
    data = pc.binary_join(pa.ListArray.from_arrays([0, len(values)], values), "\n")[0].as_buffer().to_pybytes()
    if dialect.delimiter == SPACES:
        data = data.replace(b"\t", b" ")
        while b"  " in data and not (dialect.quoted and b'"' in data):
            data = data.replace(b"  ", b" ")
    return (data.replace(b"::", b"\x1f") if dialect.delimiter == "::" else data) + b"\n"


def _with_arrow(
    data: bytes, rows: int, dialect: Dialect, width: int, kinds: dict[int, pa.DataType]
) -> dict[int, pa.Array] | None:
    if b"0x" in data and any(map(pa.types.is_integer, kinds.values())):  # Arrow would read hexadecimal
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
                null_values=[],
                decimal_point=dialect.decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != rows or (dialect.quoted and data.count(b'"') % 2):
        return None
    found = {}
    for (column, kind), chunks in zip(kinds.items(), table.columns, strict=True):
        values = chunks.combine_chunks()
        if pa.types.is_string(kind):
            padded, values = values, pc.utf8_trim_whitespace(values)
            if column < dialect.labels and not values.equals(padded):  # Arrow does not say which were quoted
                return None
        elif pa.types.is_floating(kind) and not np.isfinite(values.to_numpy()).all():
            return None
        found[column] = values
    return found


def _cell_by_cell(
    lines: Lines, dialect: Dialect, names: Sequence[str], wanted: dict[int, pa.DataType]
) -> dict[int, pa.Array]:
    found: dict[int, list[Any]] = {column: [] for column in wanted}
    is_text = {column: pa.types.is_string(kind) for column, kind in wanted.items()}
    for position, line in enumerate(lines.values.to_pylist()):
        cells = dialect.split(line)
        if (
            dialect.quoted
            and line.count('"') % 2
            and any(c.lstrip().startswith('"') for c in line.split(dialect.delimiter))
        ):
            raise lines.error(position, "a quoted cell is not closed. A cell cannot span lines.")
        if len(cells) != len(names):
            raise lines.error(position, f"it has {text.count(len(cells), 'cell')}, where {len(names):,} are expected.")
        for column, values in found.items():
            cell = cells[column]
            value = cell if is_text[column] else dialect.number(cell)
            if value is None or (isinstance(value, float) and not math.isfinite(value)):
                what = f"{cell[:40]!r}, which is not a finite number" if cell else "an empty cell"
                raise lines.error(position, f"column {names[column]!r} has {what}. Correct it or drop the line.")
            exact = pa.types.is_integer(wanted[column]) and INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63
            values.append(int(cell) if exact else value)
    return {column: pa.array(values if is_text[column] else np.array(values)) for column, values in found.items()}
