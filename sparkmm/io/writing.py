"""Write a matrix in the format that its path names."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparkmm import checks, text
from sparkmm.distributed import collecting, passes, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Source
from sparkmm.errors import TooLargeError, UsageError
from sparkmm.io import arrays, atomic, exports, named_tables, parquet_writing, sequential
from sparkmm.io.drafts import Draft
from sparkmm.io.storage import uris
from sparkmm.io.text import formatting
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_COMPRESSIONS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd"}
# Zeros take room in a dense file. Past this many for each stored value, it is surely a mistake.
_MOST_PADDING = 1000


@dataclass(frozen=True)
class Target:
    draft: Draft
    compression: str | None

    def write(self, source: Source, format: sequential.Format, header: Callable[[int], bytes]) -> None:
        sequential.write(source, format, header, self.draft, self.compression)


def _dense_rows(A: Labelled, by_columns: bool = False) -> Source:
    source, nbytes = A.view.source, float(A.shape[0]) * A.shape[1] * A.dtype.itemsize
    if nbytes > max(2**33, _MOST_PADDING * source.nbytes):
        raise TooLargeError(
            f"A dense {text.shape(A.shape)} file would take {text.size(nbytes)}, nearly all zeros. Write .parquet, "
            "or read the input with relabel=True."
        )
    rows = shuffle.by_rows(A.view.T if by_columns else A.view)
    if not rows.is_sparse:
        return rows
    packing, step = packing_of(rows.width, False, A.dtype), blocks.rows_per_block(rows.width, 8)

    def densify(block: Block) -> Iterator[Block]:
        return (packing.conform(block.take(slice(low, low + step))) for low in range(0, len(block), step))

    return passes.mapped(rows, densify, packing=packing, nbytes=nbytes)


def _npy(A: Labelled, target: Target) -> None:
    header, dtype = io.BytesIO(), A.dtype
    by_columns = A.view.transposed and not A.view.source.is_resident  # Fortran order saves a shuffle
    arrays.write(header, dtype, A.shape, [], fortran=by_columns)
    target.write(
        _dense_rows(A, by_columns), lambda block: np.asarray(block.data, dtype).tobytes(), lambda _: header.getvalue()
    )


def _npz(A: Labelled, target: Target) -> None:
    buffer = io.BytesIO()
    sparse.save_npz(buffer, collecting.to_sparse(A.view).sorted_indices())
    target.draft.write_file(lambda stream: stream.write(buffer.getbuffer()))


def _mtx(A: Labelled, target: Target) -> None:
    size, transposed = f"{A.shape[0]} {A.shape[1]}", A.view.transposed
    if not A.is_sparse:
        header = f"%%MatrixMarket matrix array real general\n{size}\n".encode()
        target.write(
            _dense_rows(A, True),
            lambda block: formatting.as_lines([formatting.numbers(block.data)], " "),
            lambda _: header,
        )
        return

    def format(block: Block) -> bytes:
        rows, columns, values = blocks.entries(block)
        rows, columns = (columns, rows) if transposed else (rows, columns)
        return formatting.as_lines([formatting.numbers(x) for x in (rows + 1, columns + 1, values)], " ")

    target.write(
        A.view.source,
        format,
        lambda count: f"%%MatrixMarket matrix coordinate real general\n{size} {count}\n".encode(),
    )


def _delimited(A: Labelled, target: Target, delimiter: str) -> None:
    """Entries if sparse. Otherwise a grid, with a header and an index column if it has labels."""
    given = map(exports.arrow_labels, (A.row_labels, A.column_labels))
    labels, transposed = [None if x is None else formatting.quoted(x) for x in given], A.view.transposed
    labelled, lists_ranks = any(x is not None for x in labels), A.lists_ranks  # tasks cannot be sent A itself

    def named(side: int, ids: Any) -> pa.Array:
        known = labels[side]
        return formatting.numbers(ids) if known is None else known.take(ids)

    def entries(block: Block) -> bytes:
        rows, columns, values = blocks.entries(block)
        rows, columns = (columns, rows) if transposed else (rows, columns)
        ranks = [formatting.numbers(exports.ranks(block))] if lists_ranks else []
        return formatting.as_lines([named(0, rows), named(1, columns), formatting.numbers(values), *ranks], delimiter)

    def grid(block: Block) -> bytes:
        index = [named(0, block.index)] if labelled else []
        return formatting.as_lines([*index, formatting.grid(block.data, delimiter)], delimiter)

    if A.is_sparse:
        exports.require_distinct(A)
        header = delimiter.join(['"row"', '"column"', '"value"'] + ['"rank"'] * A.lists_ranks) + "\n"
        target.write(A.view.source, entries, lambda _: header.encode())
        return
    names = delimiter.join(['""', *named(1, np.arange(A.shape[1])).to_pylist()]) + "\n" if labelled else ""
    target.write(_dense_rows(A), grid, lambda _: names.encode())


WRITERS: dict[str, Callable[[Labelled, Target], None]] = {
    "parquet": lambda A, target: parquet_writing.write(A, target.draft),
    "npy": _npy,
    "npz": _npz,
    "mtx": _mtx,
    "csv": lambda A, target: _delimited(A, target, ","),
    "tsv": lambda A, target: _delimited(A, target, "\t"),
}


def format_of(location: str, format: str | None) -> tuple[str, str | None]:
    """The format and the compression."""
    if format == "table":
        return format, None
    name = uris.name_in(location).lower()
    compression = _COMPRESSIONS.get(name.rpartition(".")[2])
    name = re.sub(r"\.\w+$", "", name) if compression else name
    ending = (
        checks.one_of("format", format, [*WRITERS, "table"])
        if format
        else name.rpartition(".")[2]
        if "." in name
        else "parquet"
    )
    if ending not in WRITERS:
        endings = text.listing(f".{name}" for name in WRITERS)
        raise UsageError(f"Cannot tell which format to write {location} in. End its name with one of {endings}.")
    if compression and ending in ("parquet", "npz"):
        raise UsageError(f"A .{ending} file compresses itself. Leave the last ending off {location}.")
    return ending, compression


def _own_files(format: str) -> tuple[str, ...]:
    return atomic.PARQUET_PARTS if format == "parquet" else ()


def check(location: str, format: str | None, overwrite: bool) -> None:
    if format == "table":
        return named_tables.check(location, overwrite)
    atomic.check(location, overwrite, _own_files(format_of(location, format)[0]))


def write(A: Labelled, location: str, format: str | None, overwrite: bool) -> None:
    format, compression = format_of(location, format)
    if format == "table":
        return named_tables.write(A, location, overwrite)
    with atomic.replacing(location, overwrite, _own_files(format)) as draft:
        WRITERS[format](A, Target(draft, compression))
