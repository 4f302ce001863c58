"""CSV, TSV and space-separated files as a table."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import text
from sparkmm.engine.parts import Input
from sparkmm.errors import DataError
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.table import Table
from sparkmm.io.text import cells, lines, sniffing
from sparkmm.io.text.lines import Lines, Part, TextFile
from sparkmm.io.text.sniffing import Form

# A spreadsheet would take such a label for a formula, a number or a date, so we write an apostrophe before it.
NEEDS_APOSTROPHE = r"'* *[=+\-@\t.$(0-9]"
_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


@dataclass(frozen=True)
class _Parser:
    forms: dict[str, Form]  # by path

    def records(self, part: Part) -> Iterator[Lines]:
        form = self.forms[part.file.path]
        # A line of only delimiters is how a spreadsheet saves a blank one. A lone "" is a missing value.
        padding = form.dialect.delimiter + (' "' if len(form.names) > 1 else " ")
        for found in lines.read(part):
            unwanted = lines.comments(found)
            if pa.types.is_string(form.types[0]):  # a label may begin with # too
                for i in np.flatnonzero(unwanted):
                    unwanted[i] = not _fits(found.values[i].as_py(), form)
            empty = pc.binary_length(pc.ascii_ltrim(found.values, padding)).to_numpy() == 0
            if len(kept := found.keep(~(unwanted | empty))):
                yield kept

    def batches(self, part: Part, wanted: list[tuple[int, pa.DataType]], numbered: bool) -> Iterator[pa.RecordBatch]:
        form, position = self.forms[part.file.path], part.first
        for found in self.records(part):
            parsed = cells.parse(found, form.dialect, form.names, dict(wanted)) if wanted else {}
            arrays = [parsed[column] for column, _ in wanted]
            for i, array in enumerate(arrays):
                if pa.types.is_string(array.type):
                    if (empty := pc.index(array, "").as_py()) >= 0:
                        raise found.error(empty, f"column {form.names[wanted[i][0]]!r} has an empty cell.")
                    if form.header_line.startswith(sniffing.OUR_HEADERS):
                        arrays[i] = pc.replace_substring_regex(array, f"^'({NEEDS_APOSTROPHE})", r"\1")
            if numbered:
                arrays.append(pa.array(np.arange(position, position := position + len(found))))
            yield pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])


def _fits(line: str, form: Form) -> bool:
    row = form.dialect.split(line)
    numeric = [i for i, kind in enumerate(form.types) if pa.types.is_integer(kind) or pa.types.is_floating(kind)]
    if len(row) != len(form.types) or (not numeric and re.match(r"\s*[#%]+(\s|$)", line)):
        return False
    return all(form.dialect.number(row[i]) is not None for i in numeric)


class TextTable(Table):
    def __init__(self, found: list[File], origin: str, options: Options) -> None:
        def examine(file: File) -> tuple[TextFile, Form | None]:
            source = lines.open_text(file, options.encoding)
            return source, sniffing.sniff(source, options)

        with ThreadPoolExecutor(8) as pool:
            examined = [(source, form) for source, form in pool.map(examine, found) if form is not None]
        if not examined:
            raise DataError(f"{origin} has no data: it is empty, or holds only comments.")
        source, form = next((pair for pair in examined if pair[1].sampled_rows), examined[0])
        for other, own in examined:
            if len(own.names) != len(form.names) or (own.has_header and form.has_header and own.names != form.names):
                raise DataError(
                    f"{other.file.path} has the columns {text.listing(own.names)}, but {source.file.path} has "
                    f"{text.listing(form.names)}. Files that are read together must agree."
                )
        self.origin, self.types = origin, list(form.types)
        self.names = list(form.names)
        if form.header_line.startswith(sniffing.OUR_HEADERS):
            self.names = [re.sub(f"^'({NEEDS_APOSTROPHE})", r"\1", name) for name in form.names]
        self.has_names, self.first_rows = form.has_header, form.sampled_rows
        self.index = [0] if form.has_header and not form.names[0] and not pa.types.is_null(form.types[0]) else []
        self.absent = [i for i, kind in enumerate(form.types) if pa.types.is_null(kind)]
        self.guessed_encoding = any(source.guessed for source, _ in examined)
        self._parser = _Parser({s.file.path: dataclasses.replace(f, types=form.types) for s, f in examined})
        self._parts = lines.split([dataclasses.replace(s, skip=f.skip) for s, f in examined])
        self._paths, self._counted = [file.path for file in found], False
        delimiter = _DELIMITER_NAMES.get(form.dialect.delimiter, repr(form.dialect.delimiter))
        self.notes = (
            f"text split by {delimiter}",
            *source.notes(),
            *(["decimal commas"] if form.dialect.decimal == "," else []),
            *([f"{text.count(form.titles, 'title line')} skipped"] if form.titles else []),
            "header" if form.has_header else "no header",
        )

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
        ends = [*(part.first for part in self._counted_parts()[1:]), self.length or 0]
        rows = dict.fromkeys(self._paths, 0)
        for part, end in zip(self._parts, ends, strict=True):
            rows[part.file.path] += end - part.first
        return rows

    def _counted_parts(self) -> list[Part]:
        self.count_rows()
        return self._parts

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if numbered:
            self.count_rows()
        parser, wanted = self._parser, [(i, self.types[i]) for i in columns]
        return lines.stream(self._parts, lambda part: parser.batches(part, wanted, numbered))
