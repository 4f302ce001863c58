"""Matrix Market files: coordinate and array, of any real field and any symmetry."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.distributed import assembling
from sparkmm.distributed.assembling import Entries
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io import columns
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.text import cells, lines
from sparkmm.io.text.dialects import Dialect
from sparkmm.io.text.lines import Part, TextFile
from sparkmm.maths.blocks import Ints

BANNER = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


@dataclass(frozen=True)
class Header:
    is_vector: bool
    is_array: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int  # lines of data
    skip: int


def _header(source: TextFile) -> Header:
    path = source.file.path
    numbers, found = lines.head(source, lambda seen: not all(map(lines.is_comment, seen)))
    if not found or not (banner := BANNER.match(found[0])):
        raise DataError(f"{path}, line 1: the banner is missing. A Matrix Market file begins with %%MatrixMarket.")
    words = found[0][banner.end() :].lower().split()
    for (name, allowed), word in zip(_WORDS.items(), [*words, "", "", "", ""], strict=False):
        if word not in allowed:
            raise DataError(
                f"{path}, line {numbers[0] + 1}: the {name} is {word!r}, not one of {text.listing(allowed)}."
            )
    is_vector, is_array, field, symmetry = words[0] == "vector", words[1] == "array", words[2], words[3]
    if field == "complex":
        raise DataError(f"{path} has complex values, which are not supported. Save the real and imaginary parts apart.")
    at = next((i for i, line in enumerate(found) if not lines.is_comment(line)), None)
    if at is None:
        raise DataError(f"{path} is truncated: it ends before the line that gives its size.")
    place, sizes = f"{path}, line {numbers[at] + 1}", found[at].split()
    expected = 3 - is_vector - is_array
    if len(sizes) != expected or not all(re.fullmatch(r"\+?[0-9]{1,18}", size) for size in sizes):
        raise DataError(f"{place}: the size should be {text.count(expected, 'whole number')}, not {found[at][:60]!r}.")
    rows, width = int(sizes[0]), 1 if is_vector else int(sizes[1])
    if symmetry != "general" and rows != width:
        raise DataError(f"{place}: a {symmetry} matrix must be square, not {text.shape((rows, width))}.")
    if is_array and field == "pattern":
        raise DataError(f"{path}, line {numbers[0] + 1}: an array cannot have the field 'pattern'.")
    side = rows - (symmetry == "skew-symmetric")
    count = int(sizes[-1]) if not is_array else rows * width if symmetry == "general" else side * (side + 1) // 2
    return Header(is_vector, is_array, field, symmetry, (rows, width), count, numbers[at] + 1)


def _places(positions: Ints, header: Header) -> tuple[Ints, Ints]:
    """An array lists its columns in turn; with a symmetry, only what lies on or under the diagonal."""
    rows = header.shape[0]
    if header.symmetry == "general":
        return positions % rows, positions // rows
    gap = int(header.symmetry == "skew-symmetric")
    starts = np.append(0, np.cumsum(np.arange(rows - gap, 0, -1)))
    column = np.searchsorted(starts, positions, side="right") - 1
    return positions - starts[column] + column + gap, column


def _entries(part: Part, header: Header, if_missing: str) -> Iterator[Entries]:
    indices = [] if header.is_array else ["row", "column"][: 2 - header.is_vector]
    names = indices + ([] if header.field == "pattern" else ["value"])
    kinds = {i: pa.float64() if name == "value" else pa.int64() for i, name in enumerate(names)}
    position, dialect = part.first, Dialect(allows_missing=if_missing != "refuse")
    for found in lines.records(part):
        parsed = [columns.to_numpy(array) for array in cells.parse(found, dialect, names, kinds).values()]
        for name, ids, size in zip(indices, parsed, header.shape, strict=False):
            if (bad := (ids < 1) | (ids > size) | (ids != np.floor(ids))).any():
                at = int(np.argmax(bad))
                raise found.error(
                    at, f"{name} {ids[at]:g} is out of range: it must be a whole number from 1 to {size:,}."
                )
        if header.is_array:
            rows, places = _places(np.arange(position, position := position + len(found)), header)
        else:
            rows = parsed[0].astype(np.int64) - 1
            places = np.zeros_like(rows) if header.is_vector else parsed[1].astype(np.int64) - 1
        entries = Entries(rows, places, np.ones(len(found)) if header.field == "pattern" else parsed[-1])
        yield entries if header.symmetry == "general" else entries.mirrored(-1 if "skew" in header.symmetry else 1)


def read(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("a Matrix Market file", "shape", "encoding")
    if len(found) > 1:
        raise DataError(f"{origin} names {len(found)} files, and a Matrix Market file is a whole matrix. Name one.")
    source = lines.open_text(found[0], options.encoding)
    header = _header(source)
    options.check_shape(header.shape, origin)
    assembling.require_indexable(header.shape, origin, "Renumber its rows and columns.")
    parts, count = lines.numbered(lines.split([dataclasses.replace(source, skip=header.skip)]), lines.records)
    stream = lines.stream(parts, lambda part: _entries(part, header, options.missing))
    if count != header.count:
        if not header.is_array:
            assembling.extent(stream, assembling.as_they_are)  # a bad line says more than the count does
        state = "is truncated" if count < header.count else "has too many entries"
        raise DataError(f"{found[0].path} {state}: its header promises {header.count:,}, and it has {count:,}.")
    stored = count * (1 if header.symmetry == "general" else 2)
    built = assembling.from_entries(
        stream,
        assembling.as_they_are,
        shape=header.shape,
        entries=stored,
        dense=header.is_array,
        if_missing=options.missing,
    )
    kind = f"Matrix Market {'array' if header.is_array else 'coordinate'}, {header.field}, {header.symmetry}"
    return Labelled(View(built), notes=(kind, *source.notes()))
