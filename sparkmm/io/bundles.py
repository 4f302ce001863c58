"""Outputs that are not one matrix: a folder of factors, and a table of draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import checks
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import UsageError
from sparkmm.io import atomic, files, writing
from sparkmm.io.text import formatting

_OF_SVD, _OF_PCA = ("U", "s", "Vt"), ("scores", "mean", "explained_variance")
_FACTORS = (*(f"{name}." for name in _OF_SVD + _OF_PCA), *atomic.PARQUET_PARTS)


def is_factor(name: str) -> bool:
    stem, _, ending = name.partition(".")
    return stem in _OF_SVD + _OF_PCA and ending in writing.WRITERS


def check(location: str, overwrite: bool) -> None:
    atomic.check(location, overwrite, _FACTORS)


def write(parts: Mapping[str, Labelled], location: str, format: str, overwrite: bool) -> None:
    checks.one_of("format", format, list(writing.WRITERS))
    with (
        atomic.replacing(location, overwrite, _FACTORS) as (system, draft),
        files.reporting(f"Cannot write {location}"),
    ):
        system.create_dir(draft)
        for name, part in parts.items():
            writing.WRITERS[format](part, writing.Target(system, f"{draft}/{name}.{format}", None))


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
    with atomic.replacing(location, overwrite) as (system, draft):
        if format == "parquet":
            pq.write_table(pa.table(columns, names), draft, filesystem=system)
            return
        delimiter = "," if format == "csv" else "\t"
        with system.open_output_stream(draft, compression=compression) as stream:
            stream.write(f"{delimiter.join(names)}\n".encode())
            stream.write(formatting.as_lines(list(map(formatting.quoted, columns)), delimiter))
