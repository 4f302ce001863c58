"""How a line is cut into cells."""

from __future__ import annotations

import functools
import itertools
import re
from dataclasses import dataclass, field

from sparkmm.io.text.spelling import Spelling

SPACES = " "  # as a delimiter: any run of spaces and tabs
MOST_COLUMNS = 1_000_000
INSIDE_QUOTES = r'[^"]*(?:""[^"]*)*'
_BETWEEN_SPACES = re.compile(rf'"({INSIDE_QUOTES})"|(\S+)')


@dataclass(frozen=True)
class Row:
    cells: list[str]  # without quotes, and without the spaces around them
    quoted: dict[int, str] = field(default_factory=dict)  # by position, all that stood between a cell's quotes
    unclosed: bool = False  # a cell begins with a quotation mark that nothing closes, and which it keeps

    def __len__(self) -> int:
        return len(self.cells)

    def as_written(self, position: int) -> str:
        """A cell with the spaces inside its quotes."""
        return self.quoted.get(position, self.cells[position])


@dataclass(frozen=True)
class Dialect:
    delimiter: str = SPACES
    quoted: bool = False
    labels: int = 0  # how many leading cells keep the spaces inside their quotes
    spelling: Spelling = field(default_factory=Spelling)
    allows_missing: bool = False  # whether a word for a missing value is read as a null, and not refused

    @property
    def allows_lone_quotes(self) -> bool:
        """Between tabs or spaces, a quotation mark that nothing closes is part of a word."""
        return self.delimiter not in (",", ";", "|")

    @property
    def may_span_lines(self) -> bool:
        return self.quoted and self.delimiter != SPACES

    def split(self, line: str) -> Row:
        """The cells of ``line``. Cutting stops once there are more than `MOST_COLUMNS`."""
        if self.quoted and '"' in line:
            return _split_quoted_at_spaces(line) if self.delimiter == SPACES else _split_quoted(line, self.delimiter)
        if self.delimiter == SPACES:
            return Row(_split_at_spaces(line))
        return Row([cell.strip() for cell in line.split(self.delimiter, MOST_COLUMNS)])


def _split_at_spaces(line: str) -> list[str]:
    if line.isascii() or " " not in line:
        return line.split(None, MOST_COLUMNS)
    # Beside ordinary spaces, a no-break space belongs to the word or the number that it is in.
    cells = (cell.strip() for cell in line.replace("\t", " ").split(" "))
    return list(itertools.islice(filter(None, cells), MOST_COLUMNS + 1))


def _split_quoted_at_spaces(line: str) -> Row:
    found = list(itertools.islice(_BETWEEN_SPACES.finditer(line), MOST_COLUMNS + 1))
    quoted = {i: match[1].replace('""', '"') for i, match in enumerate(found) if match[1] is not None}
    cells = [quoted.get(i, match[2]) for i, match in enumerate(found)]
    return Row(cells, quoted, any(match[2] and match[2].startswith('"') for match in found))


@functools.cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """A delimiter, what stands between quotes if there are any, and what follows up to the next delimiter."""
    mark = re.escape(delimiter)
    return re.compile(rf'{mark} *(?:"({INSIDE_QUOTES})"(?!"))?([^{mark}]*)')


def _split_quoted(line: str, delimiter: str) -> Row:
    cells, quoted, unclosed = [], {}, False
    for i, match in enumerate(itertools.islice(_cell_pattern(delimiter).finditer(delimiter + line), MOST_COLUMNS + 1)):
        inside, rest = match.groups()
        if inside is None:
            unclosed = unclosed or rest.startswith('"')
            cells.append(rest.strip())
        else:
            inside = inside.replace('""', '"')
            quoted[i] = inside + rest.rstrip()
            cells.append((inside + rest).strip())
    return Row(cells, quoted, unclosed)
