"""The first lines of a delimited file, cut into cells by the delimiter that suits them best."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from sparkmm.io.options import Options
from sparkmm.io.text import lines, spelling
from sparkmm.io.text.dialects import SPACES, Dialect, Row
from sparkmm.io.text.lines import TextFile

_DELIMITERS = ("\t", ";", "|", ",", "::", SPACES)
_MOST_CELLS = 100_000
_LEAST_LINES, _MOST_LINES, _SCORED_LINES = 8, 2000, 50
_VECTOR = "[]"  # stands for a vector, whose commas and spaces are no delimiters
_BLANK = re.compile(r'[,;|\t ]*(?:""(?!")[,;|\t ]*)*')  # how a spreadsheet saves an empty row
# The Gene Expression Omnibus puts its table between two such lines, below lines that begin with ! or ^.
_TABLE_BEGINS, TABLE_ENDS = r"!\w*table_begin\W*", r"!\w*table_end\W*"


class Line(NamedTuple):
    number: int  # from 0
    text: str  # it holds line feeds if a cell spans lines

    @property
    def next_number(self) -> int:
        return self.number + self.text.count("\n") + 1


@dataclass(frozen=True)
class Sample:
    """Lines that are neither blank nor comments."""

    path: str
    dialect: Dialect
    lines: list[Line]
    rows: list[Row]
    start: int  # the number of the first line that could belong to the table
    fenced: bool  # a line marks the table's beginning, and so another may mark its end

    def after(self, count: int) -> Sample:
        start = self.lines[count - 1].next_number if count else self.start
        return dataclasses.replace(self, lines=self.lines[count:], rows=self.rows[count:], start=start)

    def place(self) -> str:
        return f"{self.path}, line {self.lines[0].number + 1}"


def take(source: TextFile, options: Options) -> Sample | None:
    """None if the file has no data."""
    source = dataclasses.replace(source, skip=options.skip or 0)
    found = _head(source)
    fence = next((line for line in found if re.fullmatch(_TABLE_BEGINS, line.text)), None)
    if fence is not None:
        source = dataclasses.replace(source, skip=fence.next_number)
        found = _head(source)
    if not (found := _shortened(found)):
        return None
    delimiters = [options.delimiter] if options.delimiter else _possible_delimiters(found, options.decimal)
    readings = [_reading(source, found, delimiter) for delimiter in delimiters]
    dialect, found = max(readings, key=lambda reading: _score(*reading))
    if dialect.delimiter != SPACES and not options.delimiter and _spaces_may_divide(found, dialect):
        dialect, found = readings[-1]
        warnings.warn(
            f"{source.file.path} has lines such as {found[-1].text[:40]!r}, which were cut at their spaces. If those "
            "separate thousands, name the delimiter with delimiter= (--delimiter). If not, say delimiter='space'.",
            stacklevel=2,
        )
    rows = [dialect.split(line.text) for line in found]
    return Sample(source.file.path, dialect, found, rows, source.skip, fence is not None)


def _head(source: TextFile) -> list[Line]:
    def enough(seen: list[str]) -> bool:
        return sum(not (lines.is_comment(line) or line.startswith(("!", "^"))) for line in seen) >= _LEAST_LINES

    found = map(Line, *lines.head(source, enough))
    return [
        line
        for line in found
        if not (lines.is_comment(line.text) or _BLANK.fullmatch(line.text) or re.fullmatch(TABLE_ENDS, line.text))
    ]


def _shortened(found: list[Line]) -> list[Line]:
    cells_in_line = max(sum(map(found[-1].text.count, _DELIMITERS)), 1) if found else 1
    return found[: max(_LEAST_LINES, min(_MOST_LINES, _MOST_CELLS // cells_in_line))]


def _possible_delimiters(found: list[Line], decimal: str | None) -> list[str]:
    """Commas can be both the decimal mark and the delimiter only where numbers are quoted."""
    quotes_numbers = decimal == "," and any(re.search(r'"[-+0-9. ]+,[0-9]+"', line.text) for line in found)
    return [delimiter for delimiter in _DELIMITERS if delimiter != decimal or quotes_numbers]


def _reading(source: TextFile, found: list[Line], delimiter: str) -> tuple[Dialect, list[Line]]:
    """The dialect with this delimiter, and the lines as it joins them."""
    dialect = Dialect(delimiter, quoted=delimiter != "::")
    if not dialect.quoted or not _have_unpaired_quotes(found):
        return dialect, found
    joined = _shortened(_head(dataclasses.replace(source, spanning=delimiter))) if dialect.may_span_lines else found
    if dialect.allows_lone_quotes and _quotes_are_words(joined or found, dialect):
        return Dialect(delimiter), found
    return dialect, joined or found


def _have_unpaired_quotes(found: list[Line]) -> bool:
    return any(line.text.count('"') % 2 for line in found)


def _quotes_are_words(found: list[Line], dialect: Dialect) -> bool:
    """Whether a quotation mark is unpaired in a line of data. A title may have one while cells are quoted."""
    width = len(dialect.split(found[-1].text))
    rows = (dialect.split(line.text) for line in found if '"' in line.text)
    return _have_unpaired_quotes(found[-_SCORED_LINES:]) or any(row.unclosed and len(row) == width for row in rows)


def _spaces_may_divide(found: list[Line], dialect: Dialect) -> bool:
    """Whether ``dialect`` reads 1 234 as one number, though spaces cut every line evenly into numbers too."""
    texts = [line.text for line in found[-_SCORED_LINES:]]
    words = [line.split() for line in texts]
    if len(set(map(len, words))) > 1 or not all(spelling.is_plain_number(word) for row in words for word in row[:200]):
        return False
    return any(" " in cell for line in texts for cell in dialect.split(line).cells[:200])


def _score(dialect: Dialect, found: list[Line]) -> float:
    """Higher as the dialect cuts the lines more evenly, and into more numbers. A vector counts as one number."""
    rows = [dialect.split(spelling.VECTOR.sub(_VECTOR, line.text)) for line in found[-_SCORED_LINES:]]
    width, agreeing = Counter(map(len, reversed(rows))).most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row.cells[:200]]
    numbers = sum(cell == _VECTOR or spelling.is_number(cell) for cell in cells) / max(1, len(cells))
    return (agreeing / len(rows)) * (numbers + 0.5) if width > 1 else 0.7 * numbers
