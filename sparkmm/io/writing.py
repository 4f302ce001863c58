"""Write a matrix in the format that its path names."""

from __future__ import annotations

import json
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from pyarrow import fs as arrow_fs

from sparkmm import request, text
from sparkmm.engine import folding
from sparkmm.errors import UsageError
from sparkmm.io import arrays, atomic, exports, files, parquet
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.matrices import MatrixLike


def _npy(A: MatrixLike, system: Any, path: str) -> None:
    with system.open_output_stream(path, compression=None) as stream:
        arrays.write(stream, A.dtype, A.shape, [A.to_numpy()])


def _parquet(A: MatrixLike, system: Any, path: str) -> None:
    """One file from the driver, or a folder of parts from the executors."""
    source, encoder = exports.encoded(A)
    schema = encoder.schema.with_metadata({parquet.METADATA_KEY: json.dumps({"shape": A.shape})})

    def write_file(part: Iterable[Block], target: str, encoder: exports.Encoder) -> int:
        first = np.iinfo(np.int64).max
        with pq.ParquetWriter(target, schema, filesystem=system, use_dictionary=False) as writer:
            for block in blocks.resized(filter(len, part)):
                first = min(first, int(block.index[0]))
                writer.write_batch(encoder(block))
        return first

    def write_part(part: Iterator[Block], encoder: exports.Encoder) -> list[tuple[int, str]]:
        target = f"{path}/attempt-{uuid.uuid4().hex}"
        with files.reporting(f"Cannot write in {path}, which every executor must be able to do"):
            return [(write_file(part, target, encoder), target)]

    if source.near:
        write_file(source.read(), path, encoder)
        return
    system.create_dir(path)
    written = folding.in_each_task(source, write_part, encoder, what="writing Parquet")
    for number, (_, target) in enumerate(sorted(written)):
        system.move(target, f"{path}/part-{number:05}.parquet")
    for item in system.get_file_info(arrow_fs.FileSelector(path)):
        if item.base_name.startswith("attempt-"):  # from tasks that failed or lost a race
            system.delete_file(item.path)


WRITERS: dict[str, Callable[[MatrixLike, Any, str], None]] = {"npy": _npy, "parquet": _parquet}


def format_of(location: str, format: str | None) -> str:
    if format is not None:
        return request.one_of("format", format, list(WRITERS))
    name = location.rstrip("/").rpartition("/")[2].lower()
    ending = name.rpartition(".")[2] if "." in name else "parquet"
    if ending not in WRITERS:
        endings = text.listing(f".{name}" for name in WRITERS)
        raise UsageError(f"Cannot tell which format to write {location} in. End its name with one of {endings}.")
    return ending


def check(location: str, format: str | None, overwrite: bool) -> None:
    atomic.check(location, overwrite, "." + format_of(location, format))


def write(A: MatrixLike, location: str, format: str | None, overwrite: bool) -> None:
    format = format_of(location, format)
    with atomic.replacing(location, overwrite, "." + format) as (system, draft):
        WRITERS[format](A, system, draft)
