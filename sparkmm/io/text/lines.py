"""Text files as numbered lines of UTF-8, whatever their compression, encoding and line ends."""

from __future__ import annotations

import codecs
import dataclasses
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import limits, text
from sparkmm.distributed import passes
from sparkmm.engine import Input
from sparkmm.errors import DataError, TooLargeError, UsageError
from sparkmm.io import compression, files
from sparkmm.io.files import File
from sparkmm.io.text import spanning
from sparkmm.maths.blocks import Ints

LINE_BYTES = 2**26
CHUNK_BYTES = 2**22
PART_BYTES = 2**24
_MOST_WARNINGS = 3
_HEAD_BYTES = 2**18
_RECORD_BYTES = 2**24  # the most that a cell may hold if it spans lines
_REACH_BYTES = 2**18
_PACE = 15.0
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SPREADSHEET_ERROR = r"^#(N/A|[A-Z/0]+[!?])"  # a bad cell, not a comment
_LINE_END = re.compile(rb"\r\n|\r|\n")


@dataclass(frozen=True)
class TextFile:
    file: File
    compression: str | None
    encoding: str
    guessed: bool = False  # the file is not UTF-8, and nothing says what it is
    skip: int = 0  # lines before the data
    spanning: str | None = None  # the delimiter, if quoted cells may span lines
    longest_record: int = 0  # in characters, among the first that do span lines

    @property
    def splittable(self) -> bool:
        if 8 * self.longest_record > _REACH_BYTES:  # a part might not find where its first record begins
            return False
        return self.compression is None and not self.encoding.startswith(("utf-16", "utf-32", "iso2022", "utf-7"))

    def notes(self) -> list[str]:
        encoding = "not UTF-8, so taken as Windows-1252" if self.guessed else self.encoding.upper()
        return [note for note in (self.compression, encoding) if note not in (None, "UTF-8")]  # type: ignore[misc]


def open_text(file: File, encoding: str | None) -> TextFile:
    packed = compression.kind(file)
    with compression.opened(file, packed) as stream:
        start = stream.read(_HEAD_BYTES)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if marked is not None:
        return TextFile(file, packed, marked)
    if encoding is not None:
        try:
            "".encode(encoding)
            name = codecs.lookup(encoding).name
        except LookupError:
            raise UsageError(f"There is no text encoding named {encoding!r}.") from None
        return TextFile(file, packed, "utf-8" if name == "utf-8-sig" else name)
    if b"\0" in start:
        even, odd = (half.count(0) / len(start) for half in (start[::2], start[1::2]))
        if max(even, odd) < 0.3 or min(even, odd) > 0.02:
            raise DataError(f"{file.path} is not text, nor Parquet, .npy or .npz. Convert it to one of them.")
        return TextFile(file, packed, "utf-16-be" if even > odd else "utf-16-le")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start, final=len(start) < _HEAD_BYTES)
    except UnicodeDecodeError:
        # Text that is mostly good UTF-8 is damaged, not legacy, and reading it will say where.
        accented = [letter for letter in start.decode(errors="replace") if letter > "\x7f"]
        if 2 * accented.count("\ufffd") > len(accented):
            return TextFile(file, packed, "cp1252", guessed=True)
    return TextFile(file, packed, "utf-8")


@dataclass(frozen=True)
class Part:
    """The lines that begin in bytes ``[start, stop)``. ``first`` numbers its first record, once counted.

    Where cells may span lines, each end moves on by up to ``reach`` bytes, to where a record begins.
    """

    source: TextFile
    start: int = 0
    stop: int | None = None
    first: int = 0
    reach: int = 0

    @property
    def file(self) -> File:
        return self.source.file

    def using(self, file: File) -> Part:
        return dataclasses.replace(self, source=dataclasses.replace(self.source, file=file))

    def place(self, line: int) -> str:
        """The file and number of this part's ``line``. Lines before it are counted only now, for a message."""
        earlier = dataclasses.replace(self, start=0, stop=self.start)
        before = sum(chunk.count(b"\n") for chunk in _chunks(earlier)) if self.start else 0
        return f"{self.file.path}, line {before + line + 1}"


@dataclass(frozen=True)
class Lines:
    """Lines that are not blank, and where each stands in its part."""

    part: Part
    values: pa.Array
    numbers: Ints
    empty_rows: int = 0  # how many lines were passed over among these, though they could be rows with no values

    def __len__(self) -> int:
        return len(self.numbers)

    def keep(self, mask: Any) -> Lines:
        return self if mask.all() else Lines(self.part, self.values.filter(mask), self.numbers[mask])

    def error(self, position: int, problem: str) -> DataError:
        return DataError(f"{self.part.place(int(self.numbers[position]))}: {problem}")


def as_mask(booleans: pa.Array) -> Any:
    return booleans.to_numpy(zero_copy_only=False)


def _line_start(stream: Any, offset: int, file: File) -> int:
    """Where the first line that begins at or after ``offset`` begins."""
    if offset <= 0 or offset >= file.size:
        return min(max(offset, 0), file.size)
    at = offset - 1
    while at < offset + LINE_BYTES:
        stream.seek(at)
        window = stream.read(2**16 + 1)
        found = _LINE_END.search(window)
        if found and (found.start() < 2**16 or len(window) <= 2**16):
            return at + found.end()
        if len(window) <= 2**16:
            return file.size
        at += 2**16
    raise _too_long(file)


def _edge(stream: Any, offset: int, part: Part) -> int:
    """Where the part that begins at ``offset`` takes over from the one before. Both find the same place."""
    start = _line_start(stream, offset, part.file)
    if part.source.spanning is None or not 0 < start < min(offset + part.reach, part.file.size):
        return start
    stream.seek(start)
    return start + spanning.record_start(stream.read(offset + part.reach - start), part.source.spanning)


def _too_long(file: File) -> TooLargeError:
    return TooLargeError(
        f"{file.path} has a line of over {text.size(LINE_BYTES)}, which is the limit. Use Parquet or .npy."
    )


def _raw(part: Part, size: int) -> Iterator[bytes]:
    with compression.opened(part.file, part.source.compression) as stream:
        left = 2**63
        if part.stop is not None:
            start, stop = (_edge(stream, offset, part) for offset in (part.start, part.stop))
            stream.seek(start)
            left = stop - start
        while left > 0 and (piece := stream.read(min(size, left))):
            left -= len(piece)
            yield piece


def _chunks(part: Part, size: int | None = None) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ended by a line feed."""
    source, held, seen = part.source, bytearray(), 0
    decoder = codecs.getincrementaldecoder(source.encoding)()
    pieces = _raw(part, size or CHUNK_BYTES)
    at_start, final = not part.start, False
    while not final:
        piece = next(pieces, b"")
        final = not piece
        try:
            decoded = decoder.decode(piece, final)
        except UnicodeError as error:
            readable = piece[: getattr(error, "start", 0)].decode(source.encoding, "replace")
            line = seen + len(_LINE_END.findall(held + readable.encode()))
            raise DataError(
                f"{part.place(line)}: the text is not {source.encoding}. Name its encoding with encoding= "
                "(--encoding), such as cp1252."
            ) from None
        searched = max(0, len(held) - 1)
        held += (decoded.removeprefix("\ufeff") if at_start else decoded).encode()
        at_start = at_start and not decoded
        # A last carriage return may be half of a line end.
        cut = len(held) if final else max(held.rfind(b"\n", searched), held.rfind(b"\r", searched, len(held) - 1)) + 1
        chunk = bytes(memoryview(held)[:cut])
        del held[:cut]
        if len(held) > LINE_BYTES:
            raise _too_long(part.file)
        if chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
            chunk += b"" if chunk.endswith(b"\n") else b"\n"
            seen += chunk.count(b"\n")
            yield chunk


def _record_chunks(part: Part, size: int | None, skip: int) -> Iterator[tuple[bytes, Ints, Ints]]:
    """Chunks that begin with a record, where each whole record in them ends, and the number of its first line."""
    held, seen, delimiter = b"", 0, part.source.spanning
    chunks = _chunks(part, size)
    while True:
        pieces = [held] if held else []
        # Doubling an unfinished record keeps the searches for its end few.
        while (piece := next(chunks, b"")) and sum(map(len, pieces)) + len(piece) < 2 * len(held):
            pieces.append(piece)
        chunk = b"".join([*pieces, piece])
        if not chunk:
            return
        ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == 10)
        if delimiter is None or b'"' not in chunk:
            yield chunk, ends, seen + np.arange(len(ends))
            held, seen = b"", seen + len(ends)
            continue
        final = not piece or len(held) > _RECORD_BYTES
        lasts = np.flatnonzero(spanning.record_ends(chunk, ends, delimiter, skip - seen, final))
        firsts = seen + np.append(0, lasts + 1)
        yield chunk, ends[lasts], firsts[:-1]
        held, seen = chunk[ends[lasts[-1]] + 1 :] if len(lasts) else chunk, int(firsts[-1])


def read(part: Part, size: int | None = None, keeps_tabs: bool = False) -> Iterator[Lines]:
    """The part's lines after those to skip. Spaces at their ends are dropped; tabs may mark empty cells, and stay.

    Lines that a quoted cell spans come as one. With ``keeps_tabs``, a line of only tabs is not blank.
    """
    skip = 0 if part.start else part.source.skip
    for chunk, ends, numbers in _record_chunks(part, size, skip):
        offsets = np.append(0, ends + 1).astype(np.int32)
        whole = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(chunk))
        values = pc.ascii_trim(whole, " \n\x1a")
        blank = (pc.binary_length(values).to_numpy() == 0) | as_mask(pc.utf8_is_space(values))
        if keeps_tabs and blank.any():
            blank &= ~as_mask(pc.match_substring_regex(values, "^\t[\t ]*$"))
        if len(found := Lines(part, values, numbers).keep(~blank & (numbers >= skip))):
            yield found


def head(source: TextFile, enough: Callable[[list[str]], bool]) -> tuple[list[int], list[str]]:
    """The first lines that are not blank and their numbers: a chunk's worth, and more until ``enough``."""
    numbers: list[int] = []
    found: list[str] = []
    total = 0
    for lines in read(Part(source), _HEAD_BYTES):
        numbers += lines.numbers.tolist()
        found += lines.values.to_pylist()
        total += lines.values.nbytes
        if enough(found) or total > PART_BYTES:
            break
    return numbers, found


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(_SPREADSHEET_ERROR, line.lstrip())


def comments(lines: Lines) -> Any:
    trimmed = pc.ascii_ltrim(lines.values, " \t")
    marked = as_mask(pc.or_(pc.starts_with(trimmed, "#"), pc.starts_with(trimmed, "%")))
    return marked & ~as_mask(pc.match_substring_regex(trimmed, _SPREADSHEET_ERROR)) if marked.any() else marked


def records(part: Part) -> Iterator[Lines]:
    """The lines that are not comments."""
    return filter(len, (found.keep(~comments(found)) for found in read(part)))  # type: ignore[arg-type]


def split(sources: Sequence[TextFile]) -> list[Part]:
    """Ranges that tasks can read apart. The lines to skip all fall in a file's first."""
    parts: list[Part] = []
    for source in sources:
        if not source.splittable or source.file.only_through_spark:
            parts.append(Part(source))
            continue
        preamble = _preamble_bytes(source) if source.file.size > PART_BYTES else 0
        edges = [0, *range(preamble + PART_BYTES, source.file.size, PART_BYTES), source.file.size]
        reach = min(_REACH_BYTES, PART_BYTES)  # an edge must not pass the next
        parts += [Part(source, start, stop, reach=reach) for start, stop in itertools.pairwise(edges)]
    return parts


def _preamble_bytes(source: TextFile) -> int:
    """At least the bytes in the lines to skip."""
    total = seen = 0
    for chunk in _chunks(Part(source), min(_HEAD_BYTES, PART_BYTES)) if source.skip else ():
        total, seen = total + len(chunk) + chunk.count(b"\n") + 4, seen + chunk.count(b"\n")
        if seen >= source.skip:
            break
    return total


def stream(parts: Sequence[Part], open_part: Callable[[Part], Iterable[Any]]) -> Input:
    """What ``open_part`` yields from every part. Small files are read on the driver."""
    sizes = [
        compression.expanded_size(p.file, p.source.compression) if p.stop is None else p.stop - p.start for p in parts
    ]
    return files.stream(parts, sizes, open_part, pace=_PACE, resident=sum(sizes) <= limits.RESIDENT_BYTES)


def numbered(parts: Sequence[Part], records: Callable[[Part], Iterable[Lines]]) -> tuple[list[Part], int]:
    """The parts with ``first`` set, and the number of records in all. One pass that parses nothing."""

    def count(part: Part) -> Iterator[tuple[int, int, int]]:
        """A count for each chunk, so that the task can be stopped in the middle of a long file."""
        return ((part.first, len(found), found.empty_rows) for found in records(part))

    marked = [dataclasses.replace(part, first=i) for i, part in enumerate(parts)]
    found: list[tuple[int, int, int]] = passes.fold(
        stream(marked, count), list, list.__add__, nbytes=16 * len(parts), what="counting lines"
    )
    totals = [0] * len(parts)
    empty_rows: Counter[str] = Counter()
    for number, total, empty in found:
        totals[number] += total
        empty_rows[parts[number].file.path] += empty
    for path in sorted(+empty_rows)[:_MOST_WARNINGS]:
        warnings.warn(
            f"{path} has {text.count(empty_rows[path], 'empty line')} among its rows. Such lines are passed over, so "
            "the later rows move up. For a row of missing values, write NA in its cells and give missing= (--missing).",
            stacklevel=2,
        )
    firsts = np.cumsum([0, *totals]).tolist()
    return [dataclasses.replace(part, first=first) for part, first in zip(parts, firsts, strict=False)], firsts[-1]
