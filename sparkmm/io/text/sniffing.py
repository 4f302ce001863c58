"""Work out a delimited file's delimiter, decimal mark, header and column types from its first lines.

Where two readings would give different numbers and nothing decides between them, it stops and asks.
"""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass

import pyarrow as pa

from sparkmm.errors import DataError, TooLargeError
from sparkmm.io import layouts
from sparkmm.io.options import Options
from sparkmm.io.text import cells, lines
from sparkmm.io.text.cells import SPACES, Dialect
from sparkmm.io.text.lines import TextFile

MOST_COLUMNS = 1_000_000
OUR_HEADERS = ('"",', '""\t', '"row","column","value"', '"row"\t"column"\t"value"')
_SAMPLE_CELLS = 100_000
_DELIMITERS = ("\t", ";", "|", ",", "::", SPACES)
# What stands where a number should: it marks a line as data, and is refused when that line is parsed.
_NEARLY_NUMBER = re.compile(
    r"[+\-\u2212]?((?!')[0-9.,' \xa0\u202f]*[0-9][.]?([eEdD][+-]?[0-9]+)?|inf|infinity|nan)|na|n/a|null|none", re.I
)
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}\{mark}[0-9]{{3}}") for mark in ".,"}


@dataclass(frozen=True)
class Form:
    dialect: Dialect
    names: list[str]  # positions, as text, when there is no header
    types: list[pa.DataType]  # null for a column with neither name nor values
    has_header: bool
    skip: int
    titles: int
    header_line: str
    sampled_rows: int


def _is_number(cell: str) -> bool:
    return _NEARLY_NUMBER.fullmatch(cell) is not None


def _is_plain_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in cells.NUMBERS.values())


def _is_blank(line: str) -> bool:
    """Only delimiters and empty cells, unless it is our own header, naming a column in such marks."""
    return not line.strip(',;|\t" ') and not re.match(r'""[,\t]"(?!"([,\t]|\s*$))', line)


def _choose_dialect(sample: list[str], options: Options) -> Dialect:
    """The delimiter that cuts the lines evenly, and into the most numbers."""
    best, best_score = Dialect(",", quoted=True), -1.0
    for delimiter in _DELIMITERS if options.delimiter is None else [options.delimiter]:
        # Between tabs or spaces, a lone quotation mark is a word.
        dialect = Dialect(delimiter, quoted=delimiter in ",;|" or not any(line.count('"') % 2 for line in sample))
        dialect = Dialect(delimiter) if delimiter == "::" else dialect
        if delimiter == options.decimal:
            continue
        if options.delimiter is not None:
            return dialect
        rows = [dialect.split(line) for line in sample]
        width, agreeing = Counter(map(len, reversed(rows))).most_common(1)[0]
        fitting = [cell for row in rows if len(row) == width for cell in row[:200]]
        numbers = sum(map(_is_plain_number, fitting)) / max(1, len(fitting))
        score = (agreeing / len(rows)) * (numbers + 0.5) if width > 1 else 0.7 * numbers
        if score > best_score:
            best, best_score = dialect, score
    return best


def _decimal_mark(numbers: list[str], dialect: Dialect, path: str) -> str:
    marked = {mark: [c for c in numbers if mark in c and cells.NUMBERS[mark].fullmatch(c)] for mark in ".,"}
    sure = {mark: sum(not _THOUSANDS[mark].fullmatch(cell) for cell in found) for mark, found in marked.items()}
    if any(sure.values()):
        return "," if sure[","] > sure["."] else "."
    doubtful = marked[","] or (marked["."] if dialect.delimiter == ";" else [])
    if doubtful:
        raise DataError(
            f"{path} has numbers such as {doubtful[0]!r}, whose mark could be a decimal one or separate thousands. "
            f"If it is decimal, say decimal={doubtful[0][-4]!r} (--decimal {doubtful[0][-4]}). If not, save the "
            "file without separators."
        )
    return "."


def _column_type(values: list[str]) -> pa.DataType:
    present = [cell for cell in values if cell]
    if not present:
        return pa.null()
    padded = any(re.fullmatch("0[0-9]+", cell) for cell in present) and all(map(str.isdigit, present))
    if padded or 2 * sum(map(_is_number, present)) < len(present):  # 007 is an id, and not the same as 7
        return pa.string()
    return pa.int64() if all(cells.INTEGER.fullmatch(cell) for cell in present) else pa.float64()


def _has_quoted_words(labels: list[str], sample: list[str]) -> bool:
    """Whether a label such as NA or ",7", which could pass for a number, was written as text."""
    doubtful = {cell for cell in labels if _is_number(cell) and not cells.NUMBERS["."].fullmatch(cell)}
    return any(f'"{cell}"' in line for cell in doubtful for line in sample)


def _ask_about_header(path: str, number: int, row: list[str]) -> DataError:
    shown = ", ".join(row[:4])[:60] + (", ..." if len(row) > 4 else "")
    return DataError(
        f"{path}, line {number + 1}: cannot tell whether this line ({shown}) is a header or data. "
        "Say header=True or header=False (--header, --no-header)."
    )


def _names_wanted(row: list[str], options: Options) -> bool:
    wanted = {name.lower() for name in (options.row, options.column, options.value) if isinstance(name, str)}
    return any(cell.lower() in wanted for cell in row if not cell.isdigit())


def _recurs(row: list[str], body: list[list[str]]) -> bool:
    """Whether a word of ``row`` appears again lower in its column, as ids do and column names do not."""
    words = [(i, cell) for i, cell in enumerate(row[:8]) if cell and not _is_number(cell)]
    return any(other[i : i + 1] == [cell] for other in body if other != row for i, cell in words)


def _counts_up(values: list[int | None]) -> bool:
    return values[0] is not None and values == list(range(values[0], values[0] + len(values)))


def _is_header(row: list[str], body: list[list[str]], options: Options) -> bool | None:
    """Whether ``row`` names the columns of ``body``. None when that cannot be told."""
    if not body:
        return not any(map(_is_number, row))
    numeric = [i for i in range(len(row)) if _column_type([r[i] for r in body]) not in (pa.string(), pa.null())]
    if _names_wanted(row, options):
        return True
    if not numeric:
        if set(row) & {cell for r in body if r != row for cell in r}:
            return False
        return not layouts.sound_like_ids(body[0][:2]) if layouts.sound_like_ids(row[:2]) else None
    words = [i for i in numeric if row[i] and not _is_number(row[i])]
    if len(row) > 1 and not row[0] and all(r[0] for r in body) and all(row[1:-1]):
        counting = [r[0] for r in body[:3]] == list(map(str, range(len(body[:3]))))
        whole = all(cells.INTEGER.fullmatch(cell) for cell in row[1:] if cell)
        # The corner above an index column is empty. So is a missing first value.
        return (
            True
            if words or 0 not in numeric or counting or row[1:3] == ["0", "1"][: len(row) - 1]
            else None
            if whole
            else False
        )
    if words:
        return None if _recurs(row, body) or any(_is_plain_number(row[i]) for i in numeric) else True
    if len(row) > 1 and row == list(map(str, range(len(row)))):  # how pandas heads columns that have no names
        decimals = any(not cells.INTEGER.fullmatch(cell) for cell in body[0])
        return None if decimals or (len(row) > 3 and body[0][0] != str(len(row))) else False
    top, below = ([int(r[i]) if cells.INTEGER.fullmatch(r[i]) else None for i in numeric] for r in (row, body[0]))
    if len(top) > 1 and _counts_up(top) and not _counts_up(below):
        years = 1900 <= (top[0] or 0) <= 2100
        if years or (len(numeric) < len(row) and (len(top) > 2 or None in below)):
            return None  # such as "country,2019,2020" or "gene,1,2,3"
    if layouts.sound_like_ids([cell for i, cell in enumerate(row) if i not in numeric][:1], strictly=True):
        return None
    return False


def sniff(source: TextFile, options: Options) -> Form | None:
    """None if the file has no data."""
    path, skip = source.file.path, options.skip or 0
    numbers, found = lines.head(
        dataclasses.replace(source, skip=skip), lambda seen: sum(not lines.is_comment(line) for line in seen) >= 8
    )
    live = [
        (n, line) for n, line in zip(numbers, found, strict=True) if not lines.is_comment(line) and not _is_blank(line)
    ]
    if not live:
        return None
    widest = max(sum(map(live[-1][1].count, _DELIMITERS)), 1)
    live = live[: max(8, min(2000, _SAMPLE_CELLS // widest))]
    dialect = _choose_dialect([line for _, line in live[-50:]], options)
    top = live[0][1]
    ours = top.startswith(OUR_HEADERS) and options.header is not False
    if ours:
        dialect = dataclasses.replace(dialect, labels=1 if top.startswith('""') else 2)
    rows = [dialect.split(line) for _, line in live]
    if ours:
        rows[0] = dataclasses.replace(dialect, labels=len(rows[0])).split(top)
    width = Counter(len(row) for row in reversed(rows) if any(map(_is_number, row)) or row is rows[-1]).most_common(1)[
        0
    ][0]
    if width > MOST_COLUMNS:
        raise TooLargeError(
            f"{path} has {width:,} columns, and the limit for text is {MOST_COLUMNS:,}. Use Parquet or .npy."
        )

    titles = _count_titles(rows, width, options)
    # Between spaces a title can have as many words as there are columns. Over numbers alone, that is harmless.
    harmless = dialect.delimiter == SPACES and all(map(_is_number, rows[-1]))
    if titles and not harmless and len(rows[titles - 1]) == width > 1 and all(rows[titles - 1][1:]):
        number = live[titles][0]
        raise DataError(
            f"{path}, lines {live[titles - 1][0] + 1} and {number + 1}: either could be the header. Use the second "
            f"with skip={number} (--skip {number}), or neither with skip={number + 1} and names=."
        )
    rows, live = rows[titles:], live[titles:]
    first, body = rows[0], [row for row in rows[1:] if len(row) == width]
    if len(first) == width - 1 and width > 1 and not any(map(_is_plain_number, first)) and options.header is not False:
        first = _short_header(first, body, path, *live[0])
    has_header = options.header
    if has_header is None and live[0][1].startswith(('""' + dialect.delimiter, *OUR_HEADERS)):
        has_header = True  # R too marks the corner above the row names with empty quotes
    if has_header is None:
        has_header = _is_header(first, body, options) if len(first) == width else False
    if has_header is None:
        raise _ask_about_header(path, live[0][0], first)
    if has_header and len(first) != width:
        raise DataError(f"{path}, line {live[0][0] + 1}: the header has {len(first):,} cells, and the data {width:,}.")
    body = body if has_header or len(first) != width else [first, *body]
    types = [_column_type([row[i] for row in body]) for i in range(width)]
    if has_header and live[0][1].startswith(OUR_HEADERS):
        for i in range(min(2 if first[0] else 1, width)):
            if _has_quoted_words([row[i] for row in body], [line for _, line in live[1:]]):
                types[i] = pa.string()
    names = first if has_header else list(map(str, range(width)))
    # A column with neither a name nor values is not there. With no header, only one at the end can be told so.
    for i in range(width):
        if pa.types.is_null(types[i]) and (names[i] if has_header else not all(map(pa.types.is_null, types[i:]))):
            types[i] = pa.float64()
    numeric = [row[i] for row in body for i, kind in enumerate(types) if not pa.types.is_string(kind)]
    dialect = dataclasses.replace(dialect, decimal=options.decimal or _decimal_mark(numeric, dialect, path))
    start = live[0][0] + 1 if has_header else live[0][0] if titles else skip
    return Form(dialect, names, types, has_header, start, titles, live[0][1] if has_header else "", len(body))


def _count_titles(rows: list[list[str]], width: int, options: Options) -> int:
    """Leading lines of words that are neither the header nor data."""
    has_numbers = any(_is_number(cell) for cell in rows[-1])
    for i, row in enumerate(rows[:-1]):
        filled = [cell for cell in row if cell]
        begins_with_word = not _is_number(filled[0]) if filled else True
        numbers, next_is_words = sum(map(_is_number, filled)), not any(map(_is_number, rows[i + 1]))
        # A short line whose later cells are all numbers is data with a cell missing.
        ragged_data = (
            numbers
            and numbers >= len(filled) - 1
            and _column_type([r[0] for r in rows[i + 1 :] if r]) == pa.string()
            and not next_is_words
        )
        if not begins_with_word or ragged_data:
            return i
        misfit = len(row) != width and not (
            len(row) == width - 1 and len(row) > 1 and not numbers and not next_is_words
        )
        padded = len(filled) == 1 and row[0] and width > 1 and sum(map(bool, rows[-1])) > 1
        above_header = has_numbers and next_is_words and len(rows[i + 1]) == width
        if len(row) == width and (_names_wanted(row, options) or _recurs(rows[i + 1], rows[i + 2 :])):
            above_header = False  # what follows is data with a bad cell
        if not (misfit or padded or above_header):
            return i
    return len(rows) - 1


def _short_header(row: list[str], body: list[list[str]], path: str, number: int, line: str) -> list[str]:
    """R writes no name above its row names. A title can also be one word short, and would cost a column."""
    firsts = [r[0] for r in body]
    if _column_type(firsts) == pa.string() or (line[0] == '"' and firsts == list(map(str, range(1, len(body) + 1)))):
        return ["", *row]
    raise DataError(
        f"{path}, line {number + 1}: it has {len(row)} names over {len(row) + 1} columns. If it is a title, "
        f"pass over it with skip={number + 1} (--skip {number + 1}). If it is a header, name the first column."
    )
