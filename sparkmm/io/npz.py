"""Arrays that can only be read from start to end: SciPy's and NumPy's .npz, and a compressed .npy."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm import limits, text
from sparkmm.distributed import assembling, decoding
from sparkmm.distributed.assembling import Entries
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io import arrays, compression, files, memory
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_STEP = 2**19


class _Array:
    def __init__(self, stream: Any, origin: str) -> None:
        self.stream, self.origin = stream, origin
        self.shape, self.fortran, self.dtype = arrays.read_header(stream, origin)
        self.size = math.prod(self.shape)

    def take(self, count: int) -> Any:
        limits.require_room(count * self.dtype.itemsize, f"An array in {self.origin}", "Convert it to Parquet.")
        data = self.stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise DataError(f"{self.origin} is truncated: an array of shape {self.shape} ends early.")
        return np.frombuffer(data, self.dtype)


@dataclass(frozen=True)
class _Member:
    """One array: the whole of a .npy file if ``name`` is None, else a member of a zip."""

    file: File
    name: str | None = None
    first: int = 0

    def using(self, file: File) -> _Member:
        return _Member(file, self.name, self.first)

    @contextlib.contextmanager
    def open(self, name: str | None = None) -> Iterator[_Array]:
        name = name or self.name
        with compression.opened(self.file, None if name else compression.kind(self.file)) as stream:
            if name is not None and name not in zipfile.ZipFile(stream).namelist():
                raise DataError(f"{self.file.path} is damaged: it lacks the array {name}.")
            yield _Array(stream if name is None else zipfile.ZipFile(stream).open(name), self.file.path)  # noqa: SIM115

    def whole(self, name: str) -> Any:
        with self.open(name + ".npy") as array:
            return array.take(array.size)


def names_in(file: File) -> list[str]:
    with compression.opened(file, None) as stream:
        return compression.members(zipfile.ZipFile(stream))


def read(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("a .npz file", "shape")
    if len(found) > 1:
        raise DataError(f"{origin} names {len(found)} files, and a .npz file is a whole matrix. Name one.")
    names = names_in(found[0])
    if "format.npy" in names:
        return _sparse(_Member(found[0]), names, origin, options)
    if len(names) != 1:
        raise DataError(f"{origin} holds the arrays {text.listing(names)}. Save the one that is the matrix by itself.")
    return dense([_Member(found[0], names[0])], origin, options)


def streamed(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("a .npy file", "shape")
    return dense([_Member(file) for file in found], origin, options)


def dense(members: list[_Member], origin: str, options: Options) -> Labelled:
    headers = []
    for member in members:
        with member.open() as array:
            headers.append((member.file.path, array.shape, array.fortran, array.dtype))
    shapes, by_columns, dtype = arrays.stackable(headers)
    starts, width = np.cumsum([0, *(rows for rows, _ in shapes)]).tolist(), shapes[0][1]
    step = blocks.rows_per_block(width, 8)

    def rows(member: _Member) -> Iterator[Block]:
        with member.open() as array:
            count = array.size // width if width else 0
            for low in range(0, count, step):
                data = array.take(min(step, count - low) * width).reshape(-1, width).astype(dtype)
                data = missing.checked(blocks.whole(data, low), member.file.path, options.missing, by_columns).data
                yield blocks.whole(data, member.first + low)

    numbered = [_Member(member.file, member.name, first) for member, first in zip(members, starts, strict=False)]
    sizes = [count * (width * dtype.itemsize + 8) for count, _ in shapes]
    stream = files.stream(numbered, sizes, rows, pace=5.0, resident=sum(sizes) <= limits.RESIDENT_BYTES)
    packing = packing_of(width, False, dtype)
    view = View(
        decoding.decoded(
            stream, lambda block: [block], count=starts[-1], packing=packing, nbytes=sum(sizes), rising=True
        ),
        by_columns,
    )
    options.check_shape(view.shape, origin)
    return Labelled(view, notes=(f"NumPy array of {headers[0][3]}, read in one stream",))


def _sparse(member: _Member, names: list[str], origin: str, options: Options) -> Labelled:
    form, size = member.whole("format").astype(str).item(), member.whole("shape").tolist()
    if len(size) != 2 or min(size) < 0 or form not in ("csr", "csc", "coo", "bsr", "dia"):
        raise DataError(f"{origin} holds a sparse array of format {form!r} and shape {size}, which is not a matrix.")
    shape, notes = (int(size[0]), int(size[1])), (f"SciPy {form}",)
    options.check_shape(shape, origin)
    assembling.require_indexable(shape, origin, "Renumber its rows and columns.")
    with member.open("data.npy") as data:
        count, dtype = data.size, blocks.storage_type(data.dtype, origin)
    if form in ("bsr", "dia") or "coords.npy" in names:  # no use reading these in pieces
        limits.require_room(32.0 * count, origin, "Save it as CSR.")
        with member.file.open_in_order() as stream, compression.reporting(member.file):
            try:
                loaded = sparse.load_npz(stream)
                getattr(loaded, "check_format", bool)()
            except (ValueError, KeyError) as error:
                raise DataError(f"{origin} is damaged: {error}") from None
        return Labelled(memory.from_sparse(loaded, Options(missing=options.missing), origin).view, notes=notes)
    held = shape[::-1] if form == "csc" else shape

    def entries(member: _Member) -> Iterator[Entries]:
        with contextlib.ExitStack() as stack:
            keys = ["data", "row", "col"] if form == "coo" else ["data", "indices"]
            values, *ids = (stack.enter_context(member.open(key + ".npy")) for key in keys)
            pointers = None if form == "coo" else member.whole("indptr")
            if pointers is not None and (
                len(pointers) != held[0] + 1 or pointers[0] or np.any(np.diff(pointers) < 0) or pointers[-1] > count
            ):
                raise DataError(f"{origin} is damaged: its row pointers are out of order.")
            total = count if pointers is None else int(pointers[-1])
            for low in range(0, total, _STEP):
                size = min(_STEP, total - low)
                outer = (
                    ids[0].take(size)
                    if pointers is None
                    else np.searchsorted(pointers, np.arange(low, low + size), side="right") - 1
                )
                found = Entries(
                    outer.astype(np.int64), ids[-1].take(size).astype(np.int64), values.take(size).astype(dtype)
                )
                outside = (
                    (np.minimum(found.rows, found.columns) < 0) | (found.rows >= held[0]) | (found.columns >= held[1])
                )
                if (bad := outside | missing.are_refused(found.values, options.missing)).any():
                    at = np.argmax(bad)
                    row, column = (found.rows[at], found.columns[at])[:: -1 if form == "csc" else 1]
                    if not outside[at]:
                        raise missing.refusal(origin, found.values[at], row, column)
                    raise DataError(
                        f"{origin} has an entry in row {row}, column {column}, which is outside the matrix."
                    )
                yield found

    stream = files.stream([member], [12 * count], entries, pace=10.0, resident=12 * count <= limits.RESIDENT_BYTES)
    source = assembling.from_entries(
        stream, assembling.as_they_are, shape=held, entries=count, dtype=dtype, if_missing=options.missing
    )
    return Labelled(View(source, transposed=form == "csc"), notes=notes)
