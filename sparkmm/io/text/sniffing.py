"""Work out how a delimited file was saved, from its first lines.

`samples` finds the delimiter, `titles` what stands above the table, `headers` the header, and `spelling` each column's
type and the decimal mark. Where two readings would give different numbers and nothing decides, they stop and ask.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from dataclasses import dataclass

import pyarrow as pa

from sparkmm.errors import DataError, TooLargeError
from sparkmm.io import layouts
from sparkmm.io.options import Options
from sparkmm.io.text import headers, samples, spelling, titles
from sparkmm.io.text.dialects import MOST_COLUMNS, Dialect, Row
from sparkmm.io.text.headers import Header
from sparkmm.io.text.lines import TextFile
from sparkmm.io.text.samples import Sample
from sparkmm.io.text.spelling import Spelling


@dataclass(frozen=True)
class Form:
    source: TextFile  # set to pass over all that is above the data
    dialect: Dialect
    names: list[str]  # positions, as text, when there is no header
    types: list[pa.DataType]  # null for a column with neither name nor values
    has_header: bool
    has_index: bool  # the first column names the rows
    fenced: bool  # a line may mark the table's end
    titles: int
    sampled_rows: int
    shows_decimal: bool  # the decimal mark was given, or some number shows it
    doubtful: list[str]  # the first number that is like 1,234 and the first like 1.234, where there are such
    has_separators: bool  # of thousands

    @property
    def is_ours(self) -> bool:
        return self.dialect.labels > 0


def sniff(source: TextFile, options: Options) -> Form | None:
    """None if the file has no data."""
    sample = samples.take(source, options)
    if sample is None:
        return None
    width = _width(sample)
    counted = titles.counted_columns(sample, width)
    above = titles.count(sample, width, options) if counted is None else 1
    sample = sample.after(above)
    header = headers.find(sample, width, options) if counted is None or options.header else None
    sample = sample.after(0 if header is None else 1)

    body = [row for row in sample.rows if len(row) == width]
    has_index = counted == width - 1 or (header is not None and not header.names[0])
    types = _types(body, width, header, has_index)
    numbers = [row.cells[i] for i, kind in enumerate(types) if spelling.holds_numbers(kind) for row in body]
    dialect = _dialect(sample, header, are_word_vectors=counted == width - 1)
    given = Spelling(options.decimal, grouped=True, certain=True) if options.decimal else None
    shown = given or spelling.shown_by(numbers, dialect.delimiter)
    dialect = dataclasses.replace(
        dialect, spelling=shown or Spelling(grouped=True), allows_missing=options.missing != "refuse"
    )
    return Form(
        source=_at_the_data(source, sample, dialect),
        dialect=dialect,
        names=list(map(str, range(width))) if header is None else header.names,
        types=types,
        has_header=header is not None,
        has_index=has_index and not pa.types.is_null(types[0]),
        fenced=sample.fenced,
        titles=above,
        sampled_rows=len(body),
        shows_decimal=shown is not None,
        doubtful=[] if shown else list({c[-4]: c for c in reversed(numbers) if spelling.is_doubtful(c)}.values()),
        has_separators=any(map(spelling.GROUPED[dialect.spelling.decimal].fullmatch, numbers)),
    )


def settle_decimals(forms: list[Form]) -> list[Form]:
    """A file whose numbers do not show its decimal mark takes it from those read with it, if they agree."""
    shown = [form.dialect for form in forms if form.shows_decimal]
    by_delimiter = {key: [d.spelling for d in shown if d.delimiter == key] for key in {d.delimiter for d in shown}}
    agreed = {key: found[0] for key, found in by_delimiter.items() if len({each.decimal for each in found}) == 1}

    def settled(form: Form) -> Form:
        if form.shows_decimal:
            return form
        if form.dialect.delimiter in agreed:
            dialect = dataclasses.replace(form.dialect, spelling=agreed[form.dialect.delimiter])
            return dataclasses.replace(form, dialect=dialect, shows_decimal=True)
        # 1.234 is taken at its word, except between semicolons, which go with decimal commas.
        for cell in form.doubtful:
            if "," in cell or form.dialect.delimiter == ";":
                raise DataError(f"{form.source.file.path} has numbers such as {spelling.doubt_about(cell)}")
        return form

    return list(map(settled, forms))


def _width(sample: Sample) -> int:
    """The commonest number of cells among the lines that hold values."""
    last = sample.rows[-1]
    lengths = (len(row) for row in reversed(sample.rows) if row is last or any(map(spelling.looks_numeric, row.cells)))
    width = Counter(lengths).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise TooLargeError(
            f"{sample.path} has more than {MOST_COLUMNS:,} columns, which is the limit for text. Use Parquet or .npy."
        )
    return width


def _dialect(sample: Sample, header: Header | None, are_word_vectors: bool) -> Dialect:
    if are_word_vectors:  # their writers quote nothing, so "a" and a are two words
        return dataclasses.replace(sample.dialect, quoted=False)
    return dataclasses.replace(sample.dialect, labels=0 if header is None else header.our_labels)


def _at_the_data(source: TextFile, sample: Sample, dialect: Dialect) -> TextFile:
    return dataclasses.replace(
        source,
        skip=sample.start,
        spanning=dialect.delimiter if dialect.may_span_lines else None,
        longest_record=max((len(line.text) for line in sample.lines if "\n" in line.text), default=0),
    )


def _types(body: list[Row], width: int, header: Header | None, has_index: bool) -> list[pa.DataType]:
    types = [spelling.column_type([row.cells[i] for row in body]) for i in range(width)]
    last_filled = max((i for i, kind in enumerate(types) if not pa.types.is_null(kind)), default=-1)
    for i, kind in enumerate(types):
        if pa.types.is_null(kind):
            # A column with neither a name nor values is not there. With no header, only the last can be told so.
            is_there = i < last_filled if header is None else bool(header.names[i])
            types[i] = pa.float64() if is_there else kind
        elif pa.types.is_boolean(kind) or pa.types.is_list(kind):
            named_id = header is not None and layouts.sound_like_ids([header.names[i]], strictly=True)
            types[i] = pa.string() if named_id or (has_index and i == 0) else kind
    for i in range(0 if header is None else header.our_labels):
        if any(i in row.quoted and not spelling.PLAIN["."].fullmatch(row.quoted[i]) for row in body):
            types[i] = pa.string()  # a label such as NA or ",7" could pass for a number, but we quoted it
    return types
