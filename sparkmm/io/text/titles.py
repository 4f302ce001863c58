"""What stands above a table: titles, and a line that gives the table's size."""

from __future__ import annotations

import warnings

import pyarrow as pa

from sparkmm.errors import DataError
from sparkmm.io.options import Options
from sparkmm.io.text import headers, spelling
from sparkmm.io.text.dialects import SPACES, Row
from sparkmm.io.text.samples import Sample
from sparkmm.io.text.spelling import looks_numeric


def counted_columns(sample: Sample, width: int) -> int | None:
    """The columns of values that a first line such as word2vec's "120 4" promises. None if it is no such line."""
    first, body = sample.rows[0].cells, sample.rows[1:]
    if len(first) != 2 or width <= 2 or not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in first):
        return None
    rows, columns = map(int, first)
    # A file of word vectors is often cut short, or has words that pass for comments, so its rows prove nothing.
    names_rows = columns == width - 1 and sample.dialect.delimiter in (SPACES, "\t") and rows >= len(body)
    return columns if names_rows or (columns == width and rows == len(body)) else None


def count(sample: Sample, width: int, options: Options) -> int:
    """How many leading lines are words that are neither the header nor data."""
    rows = sample.rows
    titles = next((i for i in range(len(rows) - 1) if not _is_title(rows[i], rows[i + 1 :], width, options)), None)
    titles = len(rows) - 1 if titles is None else titles
    if titles:
        _refuse_two_headers(sample, titles, width)
        _warn_of_one_column(sample, titles, width, options)
        _warn_of_a_bad_first_value(sample, titles, width)
    return titles


def _is_title(row: Row, below: list[Row], width: int, options: Options) -> bool:
    if _begins_with_number(row) or _is_data_with_a_cell_missing(row, below):
        return False
    if len(row) != width and not _is_uneven_header(row, below[0], width):
        return True
    return _is_padded_title(row, below[-1], width) or _stands_above_header(row, below, width, options)


def _has_numbers(row: Row) -> bool:
    return any(map(looks_numeric, row.cells))


def _begins_with_number(row: Row) -> bool:
    return looks_numeric(next(filter(None, row.cells), ""))


def _is_data_with_a_cell_missing(row: Row, below: list[Row]) -> bool:
    """A label and then only numbers, above more lines of labels and numbers."""
    filled = list(filter(None, row.cells))
    if sum(map(looks_numeric, filled)) < max(1, len(filled) - 1) or not _has_numbers(below[0]):
        return False
    labels = spelling.column_type([other.cells[0] for other in below if other.cells])
    return not spelling.holds_numbers(labels) and labels != pa.null()


def _is_uneven_header(row: Row, following: Row, width: int) -> bool:
    """Names with none above the first column, as R writes them, or with a delimiter after the last."""
    if _has_numbers(row) or len(following) != width or not any(map(spelling.looks_like_value, following.cells)):
        return False
    if len(row) == width + 1:
        return width > 1 and all(row.cells[:-1]) and not row.cells[-1]
    one_quoted_name = list(row.quoted) == list(following.quoted) == [0] and looks_numeric(following.cells[-1])
    return len(row) == width - 1 and (len(row) > 1 or one_quoted_name)


def _is_padded_title(row: Row, last: Row, width: int) -> bool:
    """A spreadsheet saves a title with an empty cell for each other column."""
    return len(row) > 1 and bool(row.cells[0]) and not any(row.cells[1:]) and sum(map(bool, last.cells)) > 1


def _stands_above_header(row: Row, below: list[Row], width: int, options: Options) -> bool:
    following = below[0]
    if len(following) != width or _has_numbers(following) or not _has_numbers(below[-1]):
        return False
    # If this line has the names asked for, or the next has ids that recur, the next is data with a bad cell.
    return len(row) != width or not (
        headers.has_wanted_name(row.cells, options) or headers.recurs(following.cells, [r.cells for r in below[1:]])
    )


def _refuse_two_headers(sample: Sample, titles: int, width: int) -> None:
    last_title = sample.rows[titles - 1]
    # Between spaces a title can have as many words as there are columns. Over numbers alone, that is harmless.
    harmless = sample.dialect.delimiter == SPACES and all(map(looks_numeric, sample.rows[-1].cells))
    if not harmless and len(last_title) == width > 1 and all(last_title.cells[1:]):
        first, second = sample.lines[titles - 1 : titles + 1]
        raise DataError(
            f"{sample.path}, lines {first.number + 1} and {second.number + 1}: either could be the header. Use the "
            f"second with skip={second.number} (--skip {second.number}), or neither with skip={second.next_number} "
            "and names=."
        )


def _warn_of_one_column(sample: Sample, titles: int, width: int, options: Options) -> None:
    """A single name above lines such as 1,5 or 1,234.5 may head one column, whose numbers were cut in two."""
    title, body = sample.rows[titles - 1], sample.lines[titles:]
    if options.delimiter is None and len(title) == 1 < width and all(spelling.is_number(line.text) for line in body):
        warnings.warn(
            f"{sample.path} was read as {width} columns under the title {title.cells[0][:40]!r}. If "
            f"{body[0].text!r} is one number, say delimiter='tab' (--delimiter tab).",
            stacklevel=2,
        )


def _warn_of_a_bad_first_value(sample: Sample, titles: int, width: int) -> None:
    """In one column, a header above a bad cell looks just like a title above a header."""
    title, header = sample.rows[titles - 1 : titles + 1]
    if width == len(title) == len(header) == 1 and not spelling.looks_like_value(header.cells[0]):
        line = sample.lines[titles]
        warnings.warn(
            f"{sample.path}, line {line.number + 1}: {header.cells[0][:40]!r} was taken for the header, and the line "
            f"above for a title. If it is a value, correct it. If not, say skip={line.number} (--skip {line.number}).",
            stacklevel=2,
        )
