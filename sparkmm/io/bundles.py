"""Outputs that are not one matrix: a folder of factors, and a table of draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import checks
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import UsageError
from sparkmm.io import atomic, uploading, writing
from sparkmm.io.text import formatting

_OF_SVD_AND_PCA = "U", "s", "Vt", "scores", "mean", "explained_variance", "scale"
_NAMES = *_OF_SVD_AND_PCA, "Q", "R"
_FACTORS = (*(f"{name}." for name in _NAMES), *atomic.PARQUET_PARTS, uploading.UNFINISHED)


def is_factor(name: str) -> bool:
    stem, _, ending = name.partition(".")
    return stem in _NAMES and ending in writing.WRITERS


def check(location: str, overwrite: bool) -> None:
    atomic.check(location, overwrite, _FACTORS)


def write(parts: Mapping[str, Labelled], location: str, format: str, overwrite: bool) -> None:
    checks.one_of("format", format, list(writing.WRITERS))
    with atomic.replacing(location, overwrite, _FACTORS) as draft:
        for name, part in parts.items():
            writing.WRITERS[format](part, writing.Target(draft.inside(f"{name}.{format}"), None))


def check_draws(location: str, overwrite: bool) -> tuple[str, str | None]:
    format, compression = writing.format_of(location, None)
    if format not in ("parquet", "csv", "tsv"):
        raise UsageError(f"The draws are a table, so {location} must end in .parquet, .csv or .tsv.")
    atomic.check(location, overwrite)
    return format, compression


def write_draws(entries: Sequence[tuple[Any, ...]], probabilities: Any, location: str, overwrite: bool) -> None:
    format, compression = check_draws(location, overwrite)
    names = ["row", "column", "value", "probability"]
    columns = [*map(pa.array, zip(*entries, strict=True)), pa.array(probabilities)]
    delimiter = "," if format == "csv" else "\t"

    def fill(stream: Any) -> None:
        if format == "parquet":
            return pq.write_table(pa.table(columns, names), stream)
        stream.write(f"{delimiter.join(names)}\n".encode())
        stream.write(formatting.as_lines(list(map(formatting.quoted, columns)), delimiter))

    with atomic.replacing(location, overwrite) as draft:
        draft.write_file(fill, compression)
