"""Write a store, or add to one. Nothing a reader can see changes until the new manifest is moved in."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyarrow import fs as arrow_fs

from sparkmm import engine, limits, text
from sparkmm.distributed import (
    fetch,
    norm_pass,
    observations,
    operands,
    order,
    passes,
    pilots,
    renumbering,
    shuffle,
    terms,
)
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Source, View
from sparkmm.errors import DataError
from sparkmm.io import files, labels
from sparkmm.io.store import manifest, summary
from sparkmm.io.store.chunks import Folder
from sparkmm.io.store.manifest import Chunk, Manifest
from sparkmm.maths import blocks, deflation, kernels, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.census import Census
from sparkmm.maths.packing import packing_of

# A task holds one chunk while writing it, and a query opens each chunk that it draws from.
CHUNK_BYTES = 2**27
CHUNK_ROWS = 2**20


@dataclass(frozen=True)
class _Written:
    chunks: list[Chunk]
    image: Floats
    census: Census

    def merge(self, other: _Written) -> _Written:
        return _Written(self.chunks + other.chunks, self.image + other.image, self.census + other.census)


def write(A: Labelled, location: str, *, append: bool, overwrite: bool) -> None:
    system, root = files.resolve(location)
    with files.reporting(f"Cannot write the store {location}"):
        existed = system.get_file_info(root).type != arrow_fs.FileType.NotFound
        before = _current(system, root)
        _check_target(system, root, location, append or overwrite)
        old = manifest.load(system, root, location) if append else None
        if old is not None:
            manifest.require_files(old, system, root, location)
        generation = manifest.new_generation()
        try:
            system.create_dir(f"{root}/{generation}")
            new = _write_generation(A, system, root, generation, old, location)
            if _current(system, root) != before:
                raise DataError(f"The store {location} was changed by another writer meanwhile. Try again.")
            manifest.commit(new, system, root, generation)
        except BaseException:
            if _current(system, root) == before or not _names(system, root, generation):
                with contextlib.suppress(OSError):
                    system.delete_dir(f"{root}/{generation}" if existed or _current(system, root) else root)
            raise
    with contextlib.suppress(OSError):  # the store is whole; what is left over only takes space
        _sweep(system, root, new, generation, old)


def _current(system: Any, root: str) -> bytes | None:
    if not system.get_file_info(f"{root}/{manifest.NAME}").is_file:
        return None
    with system.open_input_stream(f"{root}/{manifest.NAME}") as stream:
        return stream.read()


def _names(system: Any, root: str, generation: str) -> bool:
    return generation.encode() in (_current(system, root) or b"")


def _check_target(system: Any, root: str, location: str, may_change: bool) -> None:
    names = manifest.contents(system, root)
    if system.get_file_info(root).is_file or (names and not manifest.is_store(location)):
        raise DataError(f"{location} exists and is not a store, so it is left alone. Choose another path.")
    if manifest.NAME in names and not may_change:
        raise DataError(
            f"The store {location} exists. Replace it with overwrite=True (--overwrite), or add rows with "
            "append=True (--append)."
        )


def _sweep(system: Any, root: str, new: Manifest, generation: str, old: Manifest | None) -> None:
    """Remove what failed attempts left, and what this write replaced."""
    live = new.file_sizes()
    for item in system.get_file_info(arrow_fs.FileSelector(f"{root}/{generation}")):
        if f"{generation}/{item.base_name}" not in live:
            system.delete_file(item.path)
    if old is not None:
        system.delete_file(f"{root}/{old.summary}")
        return
    for name in manifest.contents(system, root):
        if manifest.GENERATION.fullmatch(name) and name != generation:
            system.delete_dir(f"{root}/{name}")


def _in_columns_of(A: Labelled, stored: Any, width: int, location: str) -> Labelled:
    """Rows to append, with their labelled columns moved to where the store has them."""
    own = A.column_labels
    if stored is None and own is not None and own.dtype != object:
        stored = np.arange(width)
    elif own is None and stored is not None and stored.dtype != object and A.axes[1].counted:
        own = np.arange(A.shape[1])
    if own is None or stored is None:
        if (own is None) != (stored is None) and A.axes[1].inferred:
            raise DataError(f"Of the store {location} and the rows to append, one has column labels and the other ids.")
        return A
    if np.array_equal(own, stored):
        return A
    places = operands.find_labels(own, stored)
    if np.any(places < 0) or (len(own) < len(stored) and not A.axes[1].inferred):
        odd = own[places < 0] if np.any(places < 0) else stored[operands.find_labels(stored, own) < 0]
        raise DataError(
            f"The store {location} and the rows to append differ in the columns {text.listing(odd.tolist())}."
        )
    return Labelled(renumbering.rows_moved(A.view.T, places, len(stored)).T, (A.axes[0], Axis(stored)))


def _more_labels(stored: Any, new: Any, location: str) -> Any:
    if (stored is None) != (new is None):
        raise DataError(f"Of the store {location} and the rows to append, only one has row labels.")
    if stored is None:
        return None
    repeated = new[operands.find_labels(new, np.unique(stored)) >= 0]
    if len(repeated):
        raise DataError(f"The store {location} already has the rows {text.listing(repeated.tolist())}.")
    return labels.as_numpy(
        np.concatenate([stored, new]) if stored.dtype == new.dtype else [*map(str, stored), *map(str, new)]
    )


def _rows_to_store(A: Labelled, old: Manifest | None, location: str) -> tuple[Source, bool]:
    """The rows, and whether they are the matrix's columns."""
    view = A.view
    if old is None:
        # An array in Fortran order is held by columns by accident. Queries sample the long dimension.
        accident = view.transposed and view.source.random_access and view.shape[0] > view.shape[1]
        return (shuffle.by_rows(view), False) if accident else (view.source, view.transposed)
    if old.transposed:
        raise DataError(f"The store {location} holds its matrix by columns, so rows cannot be appended to it.")
    if view.shape[1] != old.columns and not (A.axes[1].inferred and view.shape[1] < old.columns):
        raise DataError(f"Cannot append {text.shape(view.shape)} to {location}, which has {old.columns:,} columns.")
    if A.dtype.itemsize > np.dtype(old.dtype).itemsize:
        raise DataError(f"The store {location} holds float32, and appending float64 would round it. Convert it first.")
    return shuffle.by_rows(fetch.stretched(view, (view.shape[0], old.columns))), False


def _write_generation(
    A: Labelled, system: Any, root: str, generation: str, old: Manifest | None, location: str
) -> Manifest:
    known = None if old is None else summary.Summary.load(system, f"{root}/{old.summary}")
    A = A if old is None or known is None else _in_columns_of(A, known.labels[1], old.columns, location)
    source, transposed = _rows_to_store(A, old, location)
    rows, columns = A.axes[::-1] if transposed else A.axes
    names = (
        (rows.labels, columns.labels)
        if known is None
        else (_more_labels(known.labels[0], rows.labels, location), known.labels[1])
    )
    folder = Folder(system, root, source.packing if old is None else packing_of(old.columns, old.sparse, old.dtype))
    home = f"{root}/{generation}"
    if (
        not source.is_resident
        and files.is_local(system)
        and not engine.visible_to_tasks(lambda: system.get_file_info(home).type != arrow_fs.FileType.NotFound)
    ):
        raise DataError(f"The executors cannot see {location}. A store must be on storage that every machine shares.")
    if old is None or known is None:
        view = View(source)
        directions = pilots.usual_directions(view, view)
        basis = np.zeros((0, 0)) if directions is None or directions[0] is None else directions[0]
        total = _Written([], np.zeros(basis.shape), Census())
    else:
        basis, total = known.basis, _Written(old.chunks, known.image, Census(squares=old.squares))
    if not source.in_order:  # no chunk may have rows that lie between another's
        source = shuffle.regrouped(source, shuffle.tile_span(source.count, source.nbytes, CHUNK_BYTES / 2))
    offset = 0 if old is None else old.rows
    shared = folder, generation, basis, offset
    total = total.merge(
        passes.fold(source, _write_part, _Written.merge, *shared, nbytes=basis.nbytes, what="writing the store")
    )

    chunks, count = sorted(total.chunks, key=lambda chunk: chunk.first), offset + source.count
    summarised = dataclasses.replace(_summarise(folder, chunks, count, basis, total.image), labels=names)
    size = summarised.save(system, f"{home}/summary.npz")
    return Manifest(
        rows=count,
        columns=folder.packing.width,
        transposed=transposed,
        sparse=folder.packing.is_sparse,
        dtype=folder.packing.dtype.name,
        rows_inferred=rows.inferred,
        columns_inferred=columns.inferred if old is None else old.columns_inferred,
        rows_unordered=order.is_arbitrary(rows.unordered) or (old is not None and old.rows_unordered),
        rows_counted=rows.counted and (old is None or old.rows_counted),
        squares=total.census.squares,
        summary=f"{generation}/summary.npz",
        summary_size=size,
        chunks=chunks,
        gaps_are_zeros=_gaps_are_zeros(A.T if transposed else A, total.census.rows, old, location),
        order_unseen=order.doubt(rows.unordered) or (None if old is None else old.order_unseen),
        id_column=rows.id_column if old is None else old.id_column,
    )


def _gaps_are_zeros(A: Labelled, written: int, old: Manifest | None, location: str) -> bool | None:
    """What an absent row means in the store, once ``written`` of A's rows are in it. It means one thing throughout."""
    rows, columns = A.view.present
    is_kept = rows is not None and rows.count == written
    for lost in (columns, None if is_kept else rows):
        observations.warn_of_filled_gaps(lost, "the store", "Read the input with relabel=True")
    if old is None or sum(chunk.rows for chunk in old.chunks) == old.rows:
        return not is_kept
    if written < A.shape[0] and old.gaps_are_zeros is is_kept:
        raise DataError(
            f"The store {location} and the rows to append both lack some rows, which count as zeros in one and are "
            "only gaps between ids in the other. Read both with shape= (--shape), or both without."
        )
    return old.gaps_are_zeros


def _write_part(part: Iterator[Block], folder: Folder, generation: str, basis: Floats, offset: int) -> _Written:
    chunks, image, census = [], np.zeros(basis.shape), Census()
    held: list[Block] = []
    measured: list[Floats] = []

    def flush() -> None:
        if held:
            chunks.append(folder.write(generation, held, measured))
        held.clear()
        measured.clear()

    for whole in filter(len, part):
        if held and whole.index[0] + offset != held[-1].index[-1] + 1:  # another task may hold the rows between
            flush()
        for piece in blocks.split(whole):
            if sum(b.nbytes for b in held) + piece.nbytes > CHUNK_BYTES or sum(map(len, held)) >= CHUNK_ROWS:
                flush()
            block = folder.packing.conform(Block(piece.index + offset, piece.data))
            data = blocks.as_float64(block.data)
            if basis.size:
                coordinates, norm, residual = deflation.project(data, basis)
                image += kernels.transposed_product(data, coordinates)
            else:
                norm = residual = norms.row_norms(data)
            census += Census.of([block])
            held.append(block)
            measured.append(np.column_stack([norm, residual]))
    flush()
    return _Written(chunks, image, census)


def _summarise(folder: Folder, chunks: list[Chunk], count: int, basis: Floats, image: Floats) -> summary.Summary:
    def thin(field: str, power: int) -> Source:
        resident = sum(chunk.rows for chunk in chunks) <= limits.DRIVER_TERMS
        return summary.thin(folder, chunks, count, field, power, resident)

    frobenius = norm_pass.frobenius(thin("norm", 1))
    overflows = not frobenius < 1e154
    indexes = {} if overflows else {name: terms.indexed(thin(field, 2)).index for name, field in summary.FIELDS.items()}
    return summary.Summary(frobenius, basis, image, indexes)
