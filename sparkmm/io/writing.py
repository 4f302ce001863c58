"""Write a matrix in the format that its path names."""

from __future__ import annotations

import io
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs as arrow_fs
from scipy import sparse

from sparkmm import checks, engine, text
from sparkmm.distributed import collecting, passes, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Source
from sparkmm.errors import TooLargeError, UsageError
from sparkmm.io import arrays, atomic, descriptions, exports, files, sequential
from sparkmm.io.text import formatting
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_COMPRESSIONS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd"}
# Zeros take room in a dense file. Past this many for each stored value, it is surely a mistake.
_MOST_PADDING = 1000


@dataclass(frozen=True)
class Target:
    system: Any
    path: str
    compression: str | None

    def write(self, source: Source, format: sequential.Format, header: Callable[[int], bytes]) -> None:
        with self.system.open_output_stream(self.path, compression=self.compression) as stream:
            sequential.write(source, format, stream, self.system, self.path + ".parts", header)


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
    with target.system.open_output_stream(target.path, compression=None) as stream:
        stream.write(buffer.getbuffer())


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


def _parquet(A: Labelled, target: Target) -> None:
    """One file for a resident matrix, and otherwise a folder with a part from each task."""
    source, encoder = exports.encoded(A)
    system, path = target.system, target.path
    schema, write = encoder.schema.with_metadata(descriptions.of_matrix(A)), uuid.uuid4().hex

    def write_file(part: Iterable[Block], file: str, encoder: exports.Encoder, place: tuple[str, int, int]) -> int:
        first, rows = np.iinfo(np.int64).max, 0
        with pq.ParquetWriter(file, schema, filesystem=system, use_dictionary=["row", "column"]) as writer:
            for block in blocks.split_all(filter(len, part)):
                batch = encoder(block)
                first, rows = min(first, int(block.index[0])), rows + len(batch)
                writer.write_batch(batch)
            writer.add_key_value_metadata(descriptions.Part(*place, rows).as_metadata())
        return first

    def write_part(part: Iterator[Block], place: engine.Place, encoder: exports.Encoder) -> list[tuple[int, str]]:
        file = f"{path}/attempt-{uuid.uuid4().hex}"
        with files.reporting(f"Cannot write in {path}, which every task must be able to do"):
            return [(write_file(part, file, encoder, (write, *place)), file)]

    if source.is_resident:
        write_file(passes.each_block(source), path, encoder, ("", 0, 1))
        return
    system.create_dir(path)
    written = engine.write(source.stream(), write_part, encoder, what="writing Parquet")
    for number, (_, file) in enumerate(sorted(written)):
        system.move(file, f"{path}/part-{number:05}.parquet")
    for item in system.get_file_info(arrow_fs.FileSelector(path)):
        if item.base_name.startswith("attempt-"):  # from tasks that failed or lost a race
            system.delete_file(item.path)


WRITERS: dict[str, Callable[[Labelled, Target], None]] = {
    "parquet": _parquet,
    "npy": _npy,
    "npz": _npz,
    "mtx": _mtx,
    "csv": lambda A, target: _delimited(A, target, ","),
    "tsv": lambda A, target: _delimited(A, target, "\t"),
}


def format_of(location: str, format: str | None) -> tuple[str, str | None]:
    """The format and the compression."""
    name = location.rstrip("/").rpartition("/")[2].lower()
    compression = _COMPRESSIONS.get(name.rpartition(".")[2])
    name = re.sub(r"\.\w+$", "", name) if compression else name
    ending = (
        checks.one_of("format", format, list(WRITERS))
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
    atomic.check(location, overwrite, _own_files(format_of(location, format)[0]))


def write(A: Labelled, location: str, format: str | None, overwrite: bool) -> None:
    format, compression = format_of(location, format)
    with atomic.replacing(location, overwrite, _own_files(format)) as (system, draft):
        WRITERS[format](A, Target(system, draft, compression))
