"""Write a store, add rows to one, or bring one up to date."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from sparkmm import engine, limits, text
from sparkmm.distributed import (
    fetch,
    norm_pass,
    observations,
    operands,
    order,
    pilots,
    renumbering,
    shuffle,
    terms,
)
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Source, View
from sparkmm.engine import RowOrder
from sparkmm.errors import DataError
from sparkmm.io import labels
from sparkmm.io.storage import systems
from sparkmm.io.store import chunk_writing, committing, section_writing, sources, summary
from sparkmm.io.store.chunk_table import Chunks
from sparkmm.io.store.chunks import Folder
from sparkmm.io.store.committing import Change
from sparkmm.io.store.manifest import Manifest
from sparkmm.maths.blocks import Floats
from sparkmm.maths.census import Census
from sparkmm.maths.packing import packing_of


def write(A: Labelled, location: str, *, append: bool, overwrite: bool) -> None:
    committing.change(location, functools.partial(_with_rows, A), builds_on=append, replaces=overwrite)


def upgrade(location: str) -> None:
    """Summarise a store's sections afresh, in the newest format. Its rows stay where they are."""

    def build(change: Change) -> tuple[Manifest, summary.Summary]:
        old, known = change.old, change.known
        assert old is not None
        assert known is not None
        folder = Folder(change.system, change.root, packing_of(old.columns, old.sparse, old.dtype))
        kept = section_writing.extended(folder, old.chunks, known.frobenius, None, change.new_generation)
        if kept is not None and known.sections is not None:
            kept = dataclasses.replace(kept, has_drifted=known.sections.has_drifted)
        known = dataclasses.replace(known, sections=kept)
        return dataclasses.replace(old, **change.with_summary(known)), known

    committing.change(location, build, builds_on=True, replaces=True)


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


def _renumbered(rows: Axis) -> Axis:
    """The positions that rows had before some were dropped are not kept, as every batch would have the same ones."""
    why = 'it is a store from which missing="drop" left rows out'
    return Axis(unordered=rows.unordered if order.is_arbitrary(rows.unordered) else RowOrder(why, arbitrary=False))


def _with_rows(A: Labelled, change: Change) -> tuple[Manifest, summary.Summary]:
    system, root, location, old, known = change.system, change.root, change.location, change.old, change.known
    generation = change.generations[0]
    A = A if old is None or known is None else _in_columns_of(A, known.labels[1], old.columns, location)
    source, transposed = _rows_to_store(A, old, location)
    rows, columns = A.axes[::-1] if transposed else A.axes
    rows = rows if rows.former_size is None else _renumbered(rows)
    names = (
        (rows.labels, columns.labels)
        if known is None
        else (_more_labels(known.labels[0], rows.labels, location), known.labels[1])
    )
    folder = Folder(system, root, source.packing if old is None else packing_of(old.columns, old.sparse, old.dtype))
    home = f"{root}/{generation}"
    uses_tasks = systems.is_far(system) or (not source.is_resident and systems.tasks_can_open(system, source.placement))
    if uses_tasks and system.type_name == "local" and not engine.visible_to_tasks(lambda: systems.exists(system, home)):
        raise DataError(f"The executors cannot see {location}. A store must be on storage that every machine shares.")
    if old is None or known is None:
        view = View(source)
        directions = pilots.usual_directions(view, view)
        basis = np.zeros((0, 0)) if directions is None or directions[0] is None else directions[0]
        image, squares = np.zeros(basis.shape), 0.0
    else:
        basis, image, squares = known.basis, known.image, old.squares
    if not source.in_order:  # no chunk may have rows that lie between another's
        source = shuffle.regrouped(
            source, shuffle.tile_span(source.count, source.nbytes, chunk_writing.CHUNK_BYTES / 2)
        )
    offset = 0 if old is None else old.rows
    shared = folder, generation, basis, offset
    total = chunk_writing.Written([], image, Census(squares=squares)).merge(chunk_writing.write(source, *shared))
    assert total.image is not None

    added, count = Chunks.of(sorted(total.chunks, key=lambda chunk: chunk.first)), offset + source.count
    chunks = added if old is None else old.chunks + added
    summarised = _summarise(folder, chunks, count, basis, total.image)
    earlier = None if known is None else known.sections
    kept = section_writing.extended(folder, chunks, summarised.frobenius, earlier, change.new_generation)
    summarised = dataclasses.replace(summarised, labels=names, sections=kept)
    new = Manifest(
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
        chunks=chunks,
        gaps_are_zeros=_gaps_are_zeros(A.T if transposed else A, total.census.rows, old, location),
        order_unseen=order.doubt(rows.unordered) or (None if old is None else old.order_unseen),
        id_column=rows.id_column if old is None else old.id_column,
        **change.with_summary(summarised),
    )
    return new, summarised


def _gaps_are_zeros(A: Labelled, written: int, old: Manifest | None, location: str) -> bool | None:
    """What an absent row means in the store, once ``written`` of A's rows are in it. It means one thing throughout."""
    rows, columns = A.view.present
    is_kept = rows is not None and rows.count == written
    for lost in (columns, None if is_kept else rows):
        observations.warn_of_filled_gaps(lost, "the store", "Read the input with relabel=True")
    if old is None or old.chunks.rows.sum() == old.rows:
        return not is_kept
    if written < A.shape[0] and old.gaps_are_zeros is is_kept:
        raise DataError(
            f"The store {location} and the rows to append both lack some rows, which count as zeros in one and are "
            "only gaps between ids in the other. Read both with shape= (--shape), or both without."
        )
    return old.gaps_are_zeros


def _summarise(folder: Folder, chunks: Chunks, count: int, basis: Floats, image: Floats) -> summary.Summary:
    def thin(field: str, power: int) -> Source:
        resident = chunks.rows.sum() <= limits.DRIVER_TERMS
        return sources.thin(folder, chunks, count, field, power, resident)

    frobenius = norm_pass.frobenius(thin("norm", 1))
    overflows = not frobenius < 1e154
    indexes = {} if overflows else {name: terms.indexed(thin(field, 2)).index for name, field in summary.FIELDS.items()}
    return summary.Summary(frobenius, basis, image, indexes)
