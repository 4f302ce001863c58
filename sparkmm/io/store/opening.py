"""Open a store as a matrix that already knows its norms."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkmm import limits, redaction, text
from sparkmm.distributed import passes
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Distribution, Source, View, learnt_of
from sparkmm.distributed.summarised import Sections, Summarised
from sparkmm.engine import RowOrder
from sparkmm.io import row_ids
from sparkmm.io.options import Options
from sparkmm.io.storage import locations, systems
from sparkmm.io.store import manifest, section_files, sources, summary
from sparkmm.io.store.chunk_table import Chunks
from sparkmm.io.store.chunks import ChunkReader, Folder
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage, Present
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.packing import packing_of


def _ids(records: Source) -> Coverage:
    def of(part: Iterator[Block]) -> Coverage:
        return Coverage.union([Coverage.of(block.index) for block in part])

    if records.stored <= limits.DRIVER_TERMS:
        return of(records.read())
    return passes.fold(records, of, lambda a, b: Coverage.union([a, b]), nbytes=2**24, what="reading the row ids")


def _ranks(folder: Folder, chunks: Chunks, count: int, ids: Ints) -> Ints:
    """How many rows come before each id. It looks into no more than one chunk for each."""
    places, reader = np.searchsorted(chunks.last, ids), ChunkReader(folder, Chunks.of([]))
    found = np.append(0, np.cumsum(chunks.rows))[places]
    for i in np.flatnonzero(places < len(chunks)):
        chunk, wanted = chunks[places[i]], int(ids[i])
        if chunk.first < wanted and systems.writes_folders(folder.system):  # which cannot read a part of a file
            records = sources.thin(folder, chunks, count, "norm", 1).reader
            assert records is not None
            found[i] += sum(map(len, records.read(chunk.first, wanted)))
        elif chunk.first < wanted:
            found[i] += systems.beside(folder.system, functools.partial(reader.positions, chunk, ids[[i]]))[0]
    return found


def load(system: Any, root: str, location: str) -> tuple[manifest.Manifest, summary.Summary]:
    found = manifest.load(system, root, location)
    manifest.require_files(found, system, root, location)
    return found, summary.Summary.load(system, f"{root}/{found.summary}")


def read(location: str, options: Options) -> Labelled:
    options.allow("a store", "shape")
    (system, root), location = locations.resolve(location), redaction.without_secrets(location)
    found, known = systems.beside(system, functools.partial(load, system, root, location))

    packing, chunks = packing_of(found.columns, found.sparse, found.dtype), found.chunks
    folder = Folder(system, root, packing)
    rows = int(chunks.rows.sum())
    source = sources.of_rows(folder, chunks, found.rows)
    ranked = source if rows == found.rows else sources.by_rank(folder, chunks)
    for each in (source, ranked):
        each.learn_census(Census(rows, sources.entries_in(folder, chunks), found.squares, int(source.nbytes)))
        each.learnt.frobenius = known.frobenius
    ranks_of = functools.partial(_ranks, folder, chunks, found.rows)
    if (kept := known.sections) is not None:
        readers = ranked.reader, section_files.pages(folder, kept.chunks).reader
        assert readers[0] is not None
        assert readers[1] is not None
        expect = ChunkReader(folder, chunks.by_rank()).expect
        sections = Sections(kept.fit, kept.totals, readers[0], readers[1], expect, kept.has_drifted)
        source.summarised = Summarised(sections, 0, found.rows, ranks_of)
        ranked.summarised = Summarised(sections, 0, rows)
    if rows < found.rows and not found.gaps_are_zeros and options.shape is None:
        if found.gaps_are_zeros is None:
            warnings.warn(
                f"The store {location} has {rows:,} of its {found.rows:,} rows, and was written in a format that does "
                "not say what the others are. Statistics take them for gaps between ids, and leave them out. If they "
                "are rows of zeros, give shape= (--shape). To end this warning, prepare a new store from this one.",
                stacklevel=2,
            )
        records = sources.thin(folder, chunks, found.rows, "norm", 1)
        source.present = Present(found.rows, rows, functools.partial(_ids, records), ranks_of), None
        source.learnt.closed[source.present] = ranked
    rank = known.basis.shape[1]
    if known.indexes:  # they are absent if the Gram matrix overflows

        def distribution(name: str, exact_part: Deflation | None) -> Distribution:
            masses = sources.thin(folder, chunks, found.rows, summary.FIELDS[name], 2)
            return Distribution(masses, known.indexes[name], exact_part)

        of_gram = learnt_of(View(source), View(source))
        of_gram.optimal = distribution("optimal", None)
        of_gram.hybrid = distribution(
            "hybrid", Deflation(known.basis, known.basis, known.image, known.image) if rank else None
        )

    # Two openings of one store share its order, whatever that order is.
    order: object = chunks[0].files["rows"][0] if found.rows_unordered and chunks else None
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
        *([] if kept is None else [f"{text.count(len(kept.totals), 'section')} summarised"]),
        *row_ids.notes_on_gaps(source.present[0]),
    )
    return Labelled(view, (axes[1], axes[0]) if found.transposed else axes, notes)
