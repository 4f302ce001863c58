"""Open a store as a matrix that already knows its norms."""

from __future__ import annotations

from sparkmm import text
from sparkmm.engine import terms
from sparkmm.engine.ranged import Ranged
from sparkmm.engine.source import View, packing_of
from sparkmm.io import files
from sparkmm.io.options import Options
from sparkmm.io.store import manifest, summary
from sparkmm.io.store.chunks import ChunkReader, Folder
from sparkmm.maths.census import Census
from sparkmm.maths.deflation import Deflation
from sparkmm.matrices import Axis, Matrix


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
    rank = known.basis.shape[1]
    for name, index in known.indexes.items():
        exact = Deflation(known.basis, known.basis, known.image, known.image) if rank and name == "hybrid" else None
        terms.preset(
            source,
            name,
            terms.Terms(summary.thin(folder, chunks, found.rows, summary.FIELDS[name], 2), index, exact),
        )

    # Two openings of one store share its order, whatever that order is.
    order = found.chunks[0].path if found.rows_unordered and chunks else None
    axes = (
        Axis(known.labels[0], found.rows_inferred, order, found.rows_counted),
        Axis(known.labels[1], found.columns_inferred),
    )
    view = View(source, found.transposed)
    options.check_shape(view.shape, location)
    notes = (f"store, {text.count(len(chunks), 'chunk')}", f"deflation rank {rank}")
    return Matrix(view, (axes[1], axes[0]) if found.transposed else axes, notes)
