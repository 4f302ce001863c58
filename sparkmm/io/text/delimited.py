"""CSV, TSV and space-separated files as a table."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import text
from sparkmm.engine import Input
from sparkmm.errors import DataError
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.table import Table
from sparkmm.io.text import cells, lines, samples, sniffing, spelling
from sparkmm.io.text.lines import Lines, Part
from sparkmm.io.text.sniffing import Form

# A spreadsheet would take such a label for a formula, a number or a date, so we write an apostrophe before it.
NEEDS_APOSTROPHE = r"'* *[=+\-@\t.$(0-9]"
_APOSTROPHE = f"^'({NEEDS_APOSTROPHE})"
_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


@dataclass(frozen=True)
class _Parser:
    forms: dict[str, Form]  # by path

    def records(self, part: Part) -> Iterator[Lines]:
        form = self.forms[part.file.path]
        # A line of only delimiters is how a spreadsheet saves a blank one. A lone "" is a missing value.
        padding = form.dialect.delimiter + (' "' if len(form.names) > 1 else " ")
        for found in lines.read(part, keeps_tabs=form.dialect.delimiter == "\t"):
            unwanted = lines.comments(found)
            if pa.types.is_string(form.types[0]):  # a label may begin with # too
                for i in np.flatnonzero(unwanted):
                    unwanted[i] = not _fits(found.values[i].as_py(), form)
            if form.fenced:
                unwanted |= lines.as_mask(pc.match_substring_regex(found.values, f"^{samples.TABLE_ENDS}$"))
            empty = pc.binary_length(pc.ascii_ltrim(found.values, padding)).to_numpy() == 0
            of_gaps = empty & _is_row_of_gaps(found, form) if empty.any() else empty
            if form.dialect.allows_missing:  # such a line is then a row in which nothing is known
                empty = empty & ~of_gaps
            is_kept = ~(unwanted | empty)
            if len(kept := found.keep(is_kept)):
                yield dataclasses.replace(kept, empty_rows=_empty_rows(found, is_kept, of_gaps, form))

    def batches(self, part: Part, wanted: list[tuple[int, pa.DataType]], numbered: bool) -> Iterator[pa.RecordBatch]:
        form, position = self.forms[part.file.path], part.first
        for found in self.records(part):
            parsed = cells.parse(found, form.dialect, form.names, dict(wanted)) if wanted else {}
            arrays = [_checked(parsed[column], column, kind, found, form) for column, kind in wanted]
            if numbered:
                arrays.append(pa.array(np.arange(position, position := position + len(found))))
            yield pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])


def _is_row_of_gaps(found: Lines, form: Form) -> Any:
    """For lines of only delimiters. A row that should have a label, and has none, is no row."""
    if len(form.names) == 1 or form.dialect.delimiter == " " or form.has_index or pa.string() in form.types[:1]:
        return np.zeros(len(found), bool)
    return pc.count_substring(found.values, form.dialect.delimiter).to_numpy() == len(form.names) - 1


def _empty_rows(found: Lines, is_kept: Any, of_gaps: Any, form: Form) -> int:
    """How many lines between the rows were passed over, though they could be rows. In one column a blank line could."""
    first, last = np.flatnonzero(is_kept)[[0, -1]]
    if len(form.names) == 1:
        return int(found.numbers[last] - found.numbers[first] - (last - first))
    return int(np.sum((of_gaps & ~is_kept)[first:last]))


def _fits(line: str, form: Form) -> bool:
    """Whether a line that begins like a comment is a row of the table."""
    row = form.dialect.split(line).cells
    if len(row) != len(form.types):
        return False
    numbers = [cell for cell, kind in zip(row, form.types, strict=True) if spelling.holds_numbers(kind)]
    numbers = [cell for cell in numbers if not (form.dialect.allows_missing and cell in spelling.MISSING)]
    if not numbers:
        others = (cell for cell, kind in zip(row, form.types, strict=True) if not pa.types.is_string(kind))
        return any(map(spelling.looks_like_value, others)) or not re.match(r"\s*[#%]+(\s|$)", line)
    return all(spelling.is_number(cell.replace("\u2212", "-")) for cell in numbers)


def _checked(values: pa.Array, column: int, kind: pa.DataType, found: Lines, form: Form) -> pa.Array:
    """A parsed column, refused if a label is empty or a number is in doubt, and without our apostrophes."""
    if pa.types.is_string(kind):
        if (empty := pc.index(values, "").as_py()) >= 0:
            raise found.error(empty, f"column {form.names[column]!r} has an empty cell.")
        return pc.replace_substring_regex(values, _APOSTROPHE, r"\1") if form.is_ours else values
    if values.type != kind and form.dialect.delimiter == ";" and not form.shows_decimal:
        # The first lines held only whole numbers, so nothing has said yet what the point in 1.234 is.
        written = cells.parse(found, form.dialect, form.names, {column: pa.string()})[column].to_pylist()
        pointed = [(i, cell) for i, cell in enumerate(written) if "." in cell and cell not in spelling.MISSING]
        if pointed and all(spelling.is_doubtful(cell) for _, cell in pointed):
            raise found.error(pointed[0][0], f"column {form.names[column]!r} has {spelling.doubt_about(pointed[0][1])}")
    return values


def _require_same_columns(forms: list[Form], model: Form) -> None:
    for form in forms:
        if len(form.names) != len(model.names) or (form.has_header and model.has_header and form.names != model.names):
            raise DataError(
                f"{form.source.file.path} has the columns {text.listing(form.names)}, but {model.source.file.path} "
                f"has {text.listing(model.names)}. Files that are read together must agree."
            )


def _notes(form: Form) -> tuple[str, ...]:
    return (
        f"text split by {_DELIMITER_NAMES.get(form.dialect.delimiter, repr(form.dialect.delimiter))}",
        *form.source.notes(),
        *(["decimal commas"] if form.dialect.spelling.decimal == "," else []),
        *(["thousands separators"] if form.has_separators else []),
        *(["TRUE as 1 and FALSE as 0"] if pa.bool_() in form.types else []),
        *([f"{text.count(form.titles, 'title line')} skipped"] if form.titles else []),
        "header" if form.has_header else "no header",
    )


class TextTable(Table):
    def __init__(self, found: list[File], origin: str, options: Options) -> None:
        def examine(file: File) -> Form | None:
            return sniffing.sniff(lines.open_text(file, options.encoding), options)

        with ThreadPoolExecutor(8) as pool:
            forms = sniffing.settle_decimals([form for form in pool.map(examine, found) if form is not None])
        if not forms:
            raise DataError(f"{origin} has no data: it is empty, or holds only comments.")
        form = next((form for form in forms if form.sampled_rows), forms[0])
        _require_same_columns(forms, form)
        self.origin, self.types, self.notes = origin, list(form.types), _notes(form)
        self.names = [re.sub(_APOSTROPHE, r"\1", name) if form.is_ours else name for name in form.names]
        self.has_names, self.first_rows = form.has_header, form.sampled_rows
        self.index = [0] if form.has_index else []
        self.absent = [i for i, kind in enumerate(form.types) if pa.types.is_null(kind)]
        self.guessed_encoding = any(own.source.guessed for own in forms)
        self._parser = _Parser({own.source.file.path: dataclasses.replace(own, types=form.types) for own in forms})
        self._parts = lines.split([own.source for own in forms])
        self._paths, self._counted = [file.path for file in found], False

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        wanted = [(i, self.types[i]) for i in columns]
        batches = (batch for part in self._parts for batch in self._parser.batches(part, wanted, False))
        return next((batch.slice(0, 1) for batch in batches), None)

    def as_text(self, column: int) -> bool:
        self.types[column] = pa.string()
        return True

    def checked_labels(self, labels: pa.Array) -> None:
        if pa.types.is_string(labels.type):
            totals = labels.filter(pc.match_substring_regex(labels, "^(Total|TOTAL|Sum|SUM|Grand [Tt]otal)s?:?$"))
            if len(totals):
                message = f"{self.origin} has a line labelled {totals[0].as_py()!r}, which was read as data."
                warnings.warn(message + " If it adds up the others, remove it.", stacklevel=2)
        if self.guessed_encoding and pa.types.is_string(labels.type) and not pc.all(pc.string_is_ascii(labels)).as_py():
            example = labels.filter(pc.invert(pc.string_is_ascii(labels)))[0].as_py()
            message = (
                f"{self.origin} is not UTF-8, so it was read as Windows-1252. If {example!r} is wrong, give encoding=."
            )
            warnings.warn(message, stacklevel=2)

    def count_rows(self) -> int | None:
        if not self._counted:
            self._parts, self.length = lines.numbered(self._parts, self._parser.records)
            self._counted = True
        return self.length

    def rows_per_file(self) -> dict[str, int]:
        """How many rows of data each file has, by path, in reading order. A file with no data has 0."""
        total = self.count_rows() or 0
        ends = [*(part.first for part in self._parts[1:]), total]
        rows = dict.fromkeys(self._paths, 0)
        for part, end in zip(self._parts, ends, strict=True):
            rows[part.file.path] += end - part.first
        return rows

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if numbered:
            self.count_rows()
        parser, wanted = self._parser, [(i, self.types[i]) for i in columns]
        return lines.stream(self._parts, lambda part: parser.batches(part, wanted, numbered))
