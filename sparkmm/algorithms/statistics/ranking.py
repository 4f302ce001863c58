"""Spearman's correlation is Pearson's of the ranks. Ranking needs each column whole in one task, and so a shuffle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import collecting, passes, shuffle
from sparkmm.distributed.source import View
from sparkmm.maths import average_ranks, blocks, kernels
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.packing import packing_of

_SHARES = 256  # of the pairs, which the engine groups into tasks
_MOST_RESIDENT_WORK = 10**7  # pairs times rows


def ranked(view: View) -> View:
    """Each value's rank within its column."""
    columns = shuffle.by_rows(view.T)

    def rank(block: Block) -> Iterator[Block]:
        return (Block(piece.index, average_ranks.of_rows(piece.data)) for piece in blocks.split(block) if len(piece))

    nbytes = columns.nbytes * 8 / columns.packing.dtype.itemsize
    found = passes.mapped(columns, rank, packing=packing_of(columns.width, columns.is_sparse), nbytes=nbytes)
    return View(shuffle.by_rows(View(found, transposed=True)))


def pairwise(view: View) -> Floats:
    """With unknowns, each pair of columns is ranked over its own rows, as in pandas. So a task holds them all."""
    rows, width = view.shape
    remedy = 'Take fewer rows or columns, or read the matrix with missing="drop".'
    limits.require_room(16.0 * rows * width, "Spearman's correlation with unknown values", remedy)
    codes = average_ranks.as_codes(collecting.to_dense(view, has_unknowns=True).T)

    def correlate(share: range, codes: blocks.Ints) -> Iterator[tuple[int, Floats]]:
        return ((column, average_ranks.pairwise_correlations(codes, column)) for column in share)

    shares = [range(first, width, _SHARES) for first in range(min(_SHARES, width))]
    sizes = [8.0 * sum(width - column for column in share) for share in shares]
    is_small = view.source.is_resident and rows * width**2 <= _MOST_RESIDENT_WORK
    work = engine.of_parts(shares, sizes, lambda share: [share], pace=1.0, resident=is_small).stream()
    found = np.zeros((width, width))
    for column, values in engine.collect(work.flat_map(correlate, codes), what="ranking pairs of columns"):
        found[column, column:] = values
    return kernels.mirror(found)
