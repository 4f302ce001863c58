"""The pass that summarises each column."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkmm import limits
from sparkmm.distributed import passes, shuffle
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.column_totals import ColumnTotals

BYTES_FOR_A_COLUMN = 200.0


def totals(source: Source, has_unknowns: bool) -> ColumnTotals:
    width = source.width
    remedy = "Read the matrix with relabel=True (--relabel)."
    limits.require_room(BYTES_FOR_A_COLUMN * width, "The columns' summaries", remedy)

    def of(block: Block) -> ColumnTotals:
        return (
            ColumnTotals.of_sparse(block.data, has_unknowns) if block.is_sparse else ColumnTotals.of_dense(block.data)
        )

    def add_up(part: Iterator[Block]) -> ColumnTotals:
        pieces = map(of, filter(len, blocks.split_all(part)))
        with np.errstate(all="ignore"):
            return functools.reduce(ColumnTotals.merge, pieces, ColumnTotals.of_nothing(width))

    found = passes.fold(source, add_up, ColumnTotals.merge, nbytes=64 * width, what="measuring columns")
    with np.errstate(all="ignore"):
        return found if has_unknowns else found.with_zeros(source.count)


@np.errstate(all="ignore")
def table(view: View, has_unknowns: bool) -> dict[str, Any]:
    """The fields of `Matrix.describe`. What too few values leave undefined is NaN."""
    found = totals(shuffle.by_rows(view), has_unknowns)
    moments = found.moments
    counts, mean = moments.counts, moments.pivot + moments.offset
    deviation = np.where(counts > 1, moments.spread / np.sqrt(counts - 1), np.nan)
    return {
        "count": counts.astype(np.int64),
        "missing": view.shape[0] - counts.astype(np.int64),
        "nonzero": found.nonzero.astype(np.int64),
        "mean": np.where(counts > 0, mean, np.nan),
        "variance": deviation**2,
        "std": deviation,
        "min": np.where(counts > 0, found.least, np.nan),
        "max": np.where(counts > 0, found.greatest, np.nan),
        "norm_l1": found.absolute,
        "norm_l2": np.hypot(moments.spread, mean * np.sqrt(counts)),
    }
