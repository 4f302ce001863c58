"""LIBSVM files. The matrix is the features; each line's label is not part of it."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import text
from sparkmm.distributed import assembling, decoding
from sparkmm.distributed.assembling import Entries
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io import columns
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.text import cells, lines
from sparkmm.io.text.dialects import Dialect
from sparkmm.io.text.lines import Lines, Part
from sparkmm.maths import missing
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_LABEL = r"[+\-.0-9][+\-.,0-9eE]*"
LINE = re.compile(rf"\s*({_LABEL}\s+)?(qid:\S+\s+)?[0-9]+:[^\s:,;]+(\s+[0-9]+:|\s*(#|$))")


def _entries(if_missing: str, part: Part) -> Iterator[Entries]:
    position, dialect = part.first, Dialect(":", allows_missing=if_missing != "refuse")
    for found in lines.records(part):
        bare = pc.list_element(pc.split_pattern(found.values, "#", max_splits=1), 0)
        split = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(bare))
        words, owners = split.flatten(), pc.list_parent_indices(split).to_numpy()
        features = ~lines.as_mask(pc.starts_with(words, "qid:"))
        firsts = split.offsets.to_numpy()[:-1]
        features[firsts] &= ~lines.as_mask(pc.match_substring_regex(words.take(firsts), f"^{_LABEL}$"))
        words, owners = words.filter(features), owners[features]
        if len(words):
            # Each index:value is parsed as a line of its own, under its line's number.
            pairs = Lines(part, words, found.numbers[owners])
            odd = pc.count_substring(words, ":").to_numpy() != 1
            if odd.any():
                at = int(np.argmax(odd))
                raise pairs.error(at, f"{words[at].as_py()[:40]!r} is not of the form index:value.")
            parsed = cells.parse(pairs, dialect, ["index", "value"], {0: pa.int64(), 1: pa.float64()})
            indices = columns.to_numpy(parsed[0])
            if (bad := (indices < 0) | (indices != np.floor(indices)) | (indices >= assembling.MOST_INDEX)).any():
                at = int(np.argmax(bad))
                raise pairs.error(
                    at, f"the index {indices[at]} is not a whole number from 0 to {assembling.MOST_INDEX:,}."
                )
            yield Entries(position + owners, indices.astype(np.int64), columns.to_numpy(parsed[1]))
        position += len(found)


def read(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("a LIBSVM file", "shape", "encoding", "base")
    sources = [lines.open_text(file, options.encoding) for file in found]
    pieces, count = lines.numbered(lines.split(sources), lines.records)
    stream = lines.stream(pieces, functools.partial(_entries, options.missing))
    seen = assembling.extent(stream, assembling.as_they_are)
    has_zero = seen.entries > 0 and seen.first_column == 0
    base = int(not has_zero) if options.base is None else options.base
    if base and has_zero:
        raise DataError(f"{origin} has the index 0, so it cannot count from 1. Leave out base=.")
    width = max(0, seen.shape[1] - base)
    if options.shape is not None:
        if options.shape[0] != count or options.shape[1] < width:
            raise DataError(
                f"{origin} has {count:,} rows and {width:,} columns, but shape says {text.shape(options.shape)}."
            )
        width = options.shape[1]

    def decode(entries: Entries) -> list[Block]:  # a line is a whole row, so nothing needs a shuffle
        found = missing.gathered(entries.rows, entries.columns - base, entries.values, width, options.missing)
        return [missing.finished(found, options.missing)]

    source = decoding.decoded(
        stream,
        decode,
        count=count,
        packing=packing_of(width, True),
        nbytes=12 * seen.entries + 16 * count,
        rising=True,
    )
    why = (
        "as told"
        if options.base is not None
        else "since index 0 appears"
        if has_zero
        else "since index 0 never appears"
    )
    axis = Axis(inferred=options.shape is None, base=None if options.base is not None and base else base)
    return Labelled(
        View(source), (Axis(), axis), ("LIBSVM", *sources[0].notes(), f"{base}-based, {why}", "labels not used")
    )
