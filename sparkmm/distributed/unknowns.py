"""A matrix that was read with missing values: leaving out their rows, or marking them as unknown and showing them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from sparkmm import text
from sparkmm.distributed import gaps, indexing, passes, shuffle
from sparkmm.distributed.indexing import Side
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.slicing import Picked
from sparkmm.distributed.source import View
from sparkmm.distributed.transformed import Transformed
from sparkmm.errors import DataError
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block
from sparkmm.maths.coverage import Coverage

REFUSAL = (
    'The matrix was read with missing="unknown", which only covariance, correlation, pca and describe can use. For '
    'anything else, read it with missing="zero" or "drop" (--missing).'
)


def settled(A: Labelled, how: str) -> Labelled:
    """The matrix that a reader has just given, once all that `maths.missing` leaves to be done has been done."""
    if how == "drop":
        return _without_incomplete_rows(A)
    if how == "zero":
        return dataclasses.replace(A, notes=(*A.notes, "missing values count as 0"))
    if how == "refuse":
        return A
    rows, columns = (dataclasses.replace(axis, hides_gaps=True) for axis in A.axes)
    note = "missing and absent values are unknown" if A.is_sparse else "missing values are unknown"
    return Labelled(A.view, (rows, columns), (*A.notes, note), has_unknowns=True)


def _without_incomplete_rows(A: Labelled) -> Labelled:
    """The other rows keep their positions as labels, so that they cannot be paired with the wrong rows."""
    view, side = gaps.closed(A.view, A.view.present[0], None), Side.of(A, 0)
    by_columns = view.transposed

    def incomplete_in(block: Block) -> Coverage:
        if block.is_sparse:
            rows, columns, values = blocks.entries(block)
            found = np.unique((columns if by_columns else rows)[np.isnan(values)])
        else:
            found = np.flatnonzero(np.isnan(block.data).any(axis=0 if by_columns else 1))
            found = found if by_columns else block.index[found]
        return Picked.of(found).kept

    def look(part: Iterator[Block]) -> Coverage:
        return Coverage.union(list(map(incomplete_in, part)))

    what = "finding missing values"
    dropped = passes.fold(view.source, look, lambda a, b: Coverage.union([a, b]), nbytes=2**20, what=what)
    A = dataclasses.replace(A, notes=(*A.notes, f"{text.count(dropped.rows, 'row')} with missing values dropped"))
    if not dropped.rows:
        return A
    if dropped.rows == side.count:
        raise DataError(
            f'Each of the {side.count:,} rows has a missing value, so missing="drop" would leave none. Leave out the '
            'columns that have most of them with drop= (--drop), or say missing="unknown" (--missing).'
        )
    if not side.has_ids and side.axis.labels is None:
        side = dataclasses.replace(side, has_ids=True, axis=dataclasses.replace(side.axis, former_size=side.size))
    sides = side, Side.of(A, 1)
    return indexing.taken(A, sides, (Picked(dropped.others(side.count)), None))


def for_export(A: Labelled) -> Labelled:
    """With the known values as its entries, if it is sparse. They must be handed out as they are, as some are zeros."""
    if not (A.has_unknowns and A.is_sparse):
        return A
    source = shuffle.by_rows(A.view)

    def plain(block: Block) -> list[Block]:
        return [Block(block.index, missing.known_entries(block.data))]

    entries = passes.mapped(source, plain, packing=source.packing, nbytes=source.nbytes)
    entries.present = A.view.present
    return Labelled(View(entries), A.axes)


def as_zeros(view: View) -> View:
    """Of a matrix with unknowns: the one that has zeros in their place."""
    source = view.source

    def filled(block: Block) -> list[Block]:
        return [Block(block.index, missing.without_nan(block.data))]

    return View(Transformed(source, filled, source.packing, nbytes=source.nbytes), view.transposed)
