"""Whether a table's first line names its columns. Each rule gives a verdict, or None to leave it to the next."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from sparkmm.errors import DataError
from sparkmm.io import layouts
from sparkmm.io.options import Options
from sparkmm.io.text import spelling
from sparkmm.io.text.dialects import Row
from sparkmm.io.text.samples import Sample
from sparkmm.io.text.spelling import INTEGER, is_plain_number, looks_numeric

# How our own files begin, and how many columns of labels they then have. R begins a CSV file like our grids.
_OUR_HEADERS = {'"",': 1, '""\t': 1, '"row","column","value"': 2, '"row"\t"column"\t"value"': 2}


@dataclass(frozen=True)
class Header:
    names: list[str]
    our_labels: int = 0  # in a file that we wrote, how many leading columns are labels; else 0


class Verdict(enum.Enum):
    HEADER = enum.auto()
    DATA = enum.auto()
    UNCLEAR = enum.auto()


def find(sample: Sample, width: int, options: Options) -> Header | None:
    """The header, if the sample's first line is one. Titles have been taken off the sample."""
    if options.header is False:
        return None
    row, body = sample.rows[0], [row for row in sample.rows[1:] if len(row) == width]
    our_labels = next((n for start, n in _OUR_HEADERS.items() if sample.lines[0].text.startswith(start)), 0)
    if our_labels and len(row) == width:
        return Header([row.as_written(i) for i in range(width)], our_labels)
    names = _evened(sample, body, width, options)
    if len(names) != width:
        if options.header or our_labels:
            raise DataError(f"{sample.place()}: the header has {len(names):,} cells, and the data {width:,}.")
        return None
    if options.header or (len(row) < width and not names[0]):
        return Header(names)
    top = _Top(names, row.quoted, body, options)
    verdict = next(filter(None, (rule(top) for rule in _RULES)), Verdict.DATA)
    if verdict is Verdict.UNCLEAR:
        shown = ", ".join(names[:4])[:60] + (", ..." if width > 4 else "")
        raise DataError(
            f"{sample.place()}: cannot tell whether this line ({shown}) is a header or data. "
            "Say header=True or header=False (--header, --no-header)."
        )
    return Header(names) if verdict is Verdict.HEADER else None


def _evened(sample: Sample, body: list[Row], width: int, options: Options) -> list[str]:
    """The first line's cells, made as many as the data's where they are names and one is missing or to spare."""
    row = sample.rows[0]
    quoted_apart = len(row.quoted) == len(row) and not any(width - 1 in other.quoted for other in body)
    if any(map(is_plain_number, row.cells)) and not quoted_apart:
        return row.cells
    if len(row) == width + 1 and not row.cells[-1]:
        return row.cells[:-1]
    if len(row) != width - 1 or not any(row.cells):
        return row.cells
    if row.cells[-1] and not any(other.cells[-1] for other in body):  # only the data's lines end with a delimiter
        return [*row.cells, ""]
    if options.header or options.row in (0, "0") or _has_row_names(row, body, sample.dialect.delimiter):
        return ["", *row.cells]
    skip = sample.lines[0].next_number
    raise DataError(
        f"{sample.place()}: it has {len(row)} names over {width} columns. If it is a title, pass over it with "
        f"skip={skip} (--skip {skip}). If it is a header and the first column names the rows, say header=True "
        "(--header)."
    )


def _has_row_names(row: Row, body: list[Row], delimiter: str) -> bool:
    """R writes no name above its row names. A title can also be one word short, and would cost a column."""
    firsts = [other.cells[0] for other in body]
    kind = spelling.column_type(firsts)
    if not spelling.holds_numbers(kind):
        return kind != pa.null()
    unlike_a_title = delimiter == "\t" or 0 in row.quoted
    return unlike_a_title and kind == pa.int64() and len(set(firsts)) == len(firsts)


def has_wanted_name(cells: list[str], options: Options) -> bool:
    wanted = {name.lower() for name in (options.row, options.column, options.value) if isinstance(name, str)}
    return any(cell.lower() in wanted for cell in cells if not cell.isdigit())


def recurs(cells: list[str], body: list[list[str]]) -> bool:
    """Whether a word among ``cells`` appears again lower in its column, as ids do and column names do not."""
    words = [(i, cell) for i, cell in enumerate(cells[:8]) if cell and not looks_numeric(cell)]
    return any(other[i : i + 1] == [cell] for other in body if other != cells for i, cell in words)


@dataclass
class _Top:
    """A table's first line, and the rows of the same width below it."""

    cells: list[str]
    quoted: dict[int, str]
    rows: list[Row]
    options: Options

    @functools.cached_property
    def body(self) -> list[list[str]]:
        return [row.cells for row in self.rows]

    @functools.cached_property
    def types(self) -> list[pa.DataType]:
        return [spelling.column_type(column) for column in zip(*self.body, strict=True)]

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers below the first line."""
        return [i for i, kind in enumerate(self.types) if spelling.holds_numbers(kind)]

    def has_word_above(self, columns: list[int]) -> bool:
        return any(self.cells[i] and not looks_numeric(self.cells[i]) for i in columns)

    def could_be_bad_data(self) -> bool:
        return recurs(self.cells, self.body) or any(is_plain_number(self.cells[i]) for i in self.numeric)


def _empty_quotes_in_the_corner(top: _Top) -> Verdict | None:
    """R marks the corner above its row names so, whatever the delimiter."""
    return Verdict.HEADER if len(top.cells) > 1 and top.quoted.get(0) == "" else None


def _only_line(top: _Top) -> Verdict | None:
    if top.body:
        return None
    return Verdict.DATA if any(map(spelling.looks_like_value, top.cells)) else Verdict.HEADER


def _wanted_name(top: _Top) -> Verdict | None:
    return Verdict.HEADER if has_wanted_name(top.cells, top.options) else None


def _above_truths_or_vectors(top: _Top) -> Verdict | None:
    columns = [i for i, kind in enumerate(top.types) if pa.types.is_boolean(kind) or pa.types.is_list(kind)]
    if any(top.cells[i] and not spelling.looks_like_value(top.cells[i]) for i in columns):
        return None if top.could_be_bad_data() else Verdict.HEADER
    are_alike = all(spelling.column_type([top.cells[i]]) == top.types[i] for i in columns)
    return Verdict.DATA if columns and are_alike and not top.numeric else None


def _no_numbers_below(top: _Top) -> Verdict | None:
    """In a list of pairs of words, ids come again, and a header has names such as "source" and "target"."""
    if top.numeric:
        return None
    if set(top.cells) & {cell for row in top.body if row != top.cells for cell in row}:
        return Verdict.DATA
    if not layouts.sound_like_ids(top.cells[:2]):
        return Verdict.UNCLEAR
    return Verdict.DATA if layouts.sound_like_ids(top.body[0][:2]) else Verdict.HEADER


def _empty_corner(top: _Top) -> Verdict | None:
    """The corner above an index column is empty. So is a missing first value."""
    corner, *names = top.cells
    if corner or not names or not all(names[:-1]) or not all(row[0] for row in top.body):
        return None
    index_counts = _counts_from_zero([row[0] for row in top.body[:3]])
    if top.has_word_above(top.numeric) or 0 not in top.numeric or index_counts or _counts_from_zero(names[:2]):
        return Verdict.HEADER
    return Verdict.UNCLEAR if all(INTEGER.fullmatch(name) for name in names if name) else Verdict.DATA


def _words_above_numbers(top: _Top) -> Verdict | None:
    if not top.has_word_above(top.numeric):
        return None
    return Verdict.UNCLEAR if top.could_be_bad_data() else Verdict.HEADER


def _quoted_above_bare_numbers(top: _Top) -> Verdict | None:
    """A program that quotes text and not numbers shows that "2019" is a name. A comma would force the quotes."""
    names_are_quoted = all(i in top.quoted and "," not in top.cells[i] for i in top.numeric)
    if names_are_quoted and not any(i in row.quoted for row in top.rows for i in top.numeric):
        return Verdict.HEADER
    return None


def _positions_as_names(top: _Top) -> Verdict | None:
    """0,1,2 is how pandas heads columns that have no names. It is also how small examples begin."""
    width, following = len(top.cells), top.body[0]
    if width == 1 or not _counts_from_zero(top.cells):
        return None
    breaks_the_count = width > 3 and following[0] != str(width)
    return Verdict.UNCLEAR if breaks_the_count or not all(map(INTEGER.fullmatch, following)) else Verdict.DATA


def _consecutive_numbers(top: _Top) -> Verdict | None:
    """Such as "country,2019,2020" or "gene,1,2,3"."""
    first, following = ([row[i] for i in top.numeric] for row in (top.cells, top.body[0]))
    if len(first) < 2 or not _counts_up(first) or _counts_up(following):
        return None
    are_years, has_labels = 1900 <= int(first[0]) <= 2100, len(first) < len(top.cells)
    unlike_the_data = len(first) > 2 or not all(map(INTEGER.fullmatch, following))
    return Verdict.UNCLEAR if are_years or (has_labels and unlike_the_data) else None


def _id_above_labels(top: _Top) -> Verdict | None:
    """Such as "id,10,25"."""
    numeric = set(top.numeric)
    above_text = [cell for i, cell in enumerate(top.cells) if i not in numeric]
    return Verdict.UNCLEAR if layouts.sound_like_ids(above_text[:1], strictly=True) else None


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == list(map(str, range(len(cells))))


def _counts_up(cells: list[str]) -> bool:
    return all(map(INTEGER.fullmatch, cells)) and all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))


# The first verdict stands. With none, the line is data.
_RULES: tuple[Callable[[_Top], Verdict | None], ...] = (
    _empty_quotes_in_the_corner,
    _only_line,
    _wanted_name,
    _above_truths_or_vectors,
    _no_numbers_below,
    _empty_corner,
    _words_above_numbers,
    _quoted_above_bare_numbers,
    _positions_as_names,
    _consecutive_numbers,
    _id_above_labels,
)
