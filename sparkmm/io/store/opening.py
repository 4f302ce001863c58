"""Open a store as a matrix that already knows its norms."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator

from sparkmm import text
from sparkmm.engine import folding, limits, terms
from sparkmm.engine.ranged import Ranged
from sparkmm.engine.source import Source, View, packing_of
from sparkmm.io import files, row_ids
from sparkmm.io.options import Options
from sparkmm.io.store import manifest, summary
from sparkmm.io.store.chunks import ChunkReader, Folder
from sparkmm.maths.blocks import Block
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage, Present
from sparkmm.maths.deflation import Deflation
from sparkmm.matrices import Axis, Matrix
from sparkmm.order import RowOrder


def _ids(records: Source) -> Coverage:
    def of(part: Iterator[Block]) -> Coverage:
        return Coverage.union([Coverage.of(block.index) for block in part])

    if records.stored <= limits.DRIVER_TERMS:
        return of(records.read())
    return folding.fold(records, of, lambda a, b: Coverage.union([a, b]), nbytes=2**24, what="reading the row ids")


def read(location: str, options: Options) -> Matrix:
    options.allow("a store", "shape")
    system, root = files.resolve(location)
    found = manifest.load(system, root, location)
    manifest.require_files(found, system, root, location)
    known = summary.Summary.load(system, f"{root}/{found.summary}")

    packing, chunks = packing_of(found.columns, found.sparse, found.dtype), found.chunks
    folder = Folder(system, root, packing)
    rows = sum(chunk.rows for chunk in chunks)
    entries = sum(chunk.entries for chunk in chunks) if found.sparse else rows * found.columns
    nbytes = entries * (packing.dtype.itemsize + found.sparse * packing.column_type.itemsize) + 12 * rows
    source = Ranged(ChunkReader(folder, chunks), found.rows, packing, nbytes=nbytes, pace=0.25)
    source.learn(Census(rows, entries, found.squares, nbytes))
    source.kept()["norms", False] = summary.thin(folder, chunks, found.rows, "norm", 1)
    source.kept()["frobenius"] = known.frobenius
    if rows < found.rows and not found.gaps_are_zeros and options.shape is None:
        if found.gaps_are_zeros is None:
            warnings.warn(
                f"The store {location} has {rows:,} of its {found.rows:,} rows, and was written in a format that does "
                "not say what the others are. Statistics take them for gaps between ids, and leave them out. If they "
                "are rows of zeros, give shape= (--shape). To end this warning, prepare a new store from this one.",
                stacklevel=2,
            )
        records = summary.thin(folder, chunks, found.rows, "norm", 1)
        source.present = Present(found.rows, rows, functools.partial(_ids, records)), None
    rank = known.basis.shape[1]
    for name, index in known.indexes.items():
        exact = Deflation(known.basis, known.basis, known.image, known.image) if rank and name == "hybrid" else None
        terms.preset(
            source,
            name,
            terms.Terms(summary.thin(folder, chunks, found.rows, summary.FIELDS[name], 2), index, exact),
        )

    # Two openings of one store share its order, whatever that order is.
    order: object = found.chunks[0].path if found.rows_unordered and chunks else None
    if order is None and found.order_unseen is not None:
        order = RowOrder(found.order_unseen, arbitrary=False)
    axes = (
        Axis(known.labels[0], found.rows_inferred, order, found.rows_counted, id_column=found.id_column),
        Axis(known.labels[1], found.columns_inferred),
    )
    view = View(source, found.transposed)
    options.check_shape(view.shape, location)
    notes = (
        f"store, {text.count(len(chunks), 'chunk')}",
        f"deflation rank {rank}",
        *row_ids.notes_on_gaps(source.present[0]),
    )
    return Matrix(view, (axes[1], axes[0]) if found.transposed else axes, notes)
