"""A saved sketch: a .npz archive with a versioned description. docs/sketches.md gives the format."""

from __future__ import annotations

import functools
import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from sparkmm import limits
from sparkmm.distributed import memory, order
from sparkmm.distributed.labelled import Axis
from sparkmm.distributed.sketch_contents import Contents
from sparkmm.errors import DataError
from sparkmm.io import atomic, labels
from sparkmm.io.files import File
from sparkmm.io.storage import uris
from sparkmm.maths import blocks, sketches
from sparkmm.maths.blocks import Block
from sparkmm.maths.sketches import Projection

VERSION = 1
MARK = "sparkmm_sketch.npy"


def is_named(location: str, format: str | None) -> bool:
    return format == "sketch" or (format is None and uris.name_in(location).lower().endswith(".sketch"))


def write(contents: Contents, location: str, overwrite: bool) -> None:
    block, projection, columns = contents.block, contents.projection, contents.columns
    described = {
        "version": VERSION,
        "kind": projection.kind,
        "size": projection.size,
        "seed": projection.seed,
        "columns": block.width,
        "columns_inferred": columns.inferred,
        "columns_base": columns.base,
        "column_labels": None if columns.labels is None else columns.labels.tolist(),
        "pieces": contents.pieces,
        "text_ids": contents.by_text,
        "rows_unordered": order.is_arbitrary(contents.unordered),
        "rows_unplaced": contents.unplaced,
    }
    arrays = {MARK.removesuffix(".npy"): np.frombuffer(json.dumps(described).encode(), np.uint8), "rows": block.index}
    data = block.data
    arrays |= {"data": data.data, "indices": data.indices, "indptr": data.indptr} if block.is_sparse else {"data": data}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    with atomic.replacing(location, overwrite) as draft:
        draft.write_file(lambda stream: stream.write(buffer.getbuffer()))


def read(found: list[File]) -> Contents:
    """Several files are the pieces of one sketch."""
    return functools.reduce(Contents.plus, map(_contents, found))


def _contents(file: File) -> Contents:
    limits.require_room(2.0 * file.size, f"The sketch {file.path}", "Make a smaller one.")
    with file.open() as stream:
        raw = io.BytesIO(stream.read())
    try:
        with zipfile.ZipFile(raw) as archive:
            nbytes = sum(member.file_size for member in archive.infolist())
        limits.require_room(nbytes, f"The sketch {file.path}", "Make a smaller one.")
        raw.seek(0)
        arrays = dict(np.load(raw, allow_pickle=False))
        described = json.loads(arrays[MARK.removesuffix(".npy")].tobytes())
        if described["version"] == VERSION:
            return _decoded(described, arrays)
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError) as error:
        raise DataError(f"{file.path} is not a whole sketch ({error}). Copy or make it again.") from None
    raise DataError(
        f"{file.path} is a sketch of format version {described['version']}, and this sparkmm reads version "
        f"{VERSION}. Upgrade sparkmm."
    )


def _decoded(described: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    width, index, data = int(described["columns"]), arrays["rows"].astype(np.int64), arrays["data"].astype(np.float64)
    if "indptr" in arrays:
        data = blocks.csr(data, arrays["indices"], arrays["indptr"], width)
        data.check_format()
    projection = Projection(described["kind"], int(described["size"]), int(described["seed"]))
    names = None if described["column_labels"] is None else labels.as_numpy(described["column_labels"])
    pieces = tuple((int(low), int(high), float(norm)) for low, high, norm in described["pieces"])
    if (
        projection.kind not in sketches.KINDS
        or data.shape != (len(index), width)
        or np.any(np.diff(index, prepend=-1, append=projection.size) <= 0)
        or (names is not None and len(names) != width)
        or blocks.first_non_finite(data) is not None
        or not all(0 < norm < math.inf for *_, norm in pieces)
    ):
        raise ValueError("its parts do not agree")
    return Contents(
        projection,
        memory.resident(Block(index, data), projection.size),
        Axis(names, bool(described["columns_inferred"]), base=described["columns_base"]),
        pieces,
        bool(described["text_ids"]),
        object() if described["rows_unordered"] else None,
        bool(described.get("rows_unplaced")),
    )
