"""A PCA takes an unknown value to be its column's mean. Less that mean it is 0, so a sparse matrix stays sparse."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sparkmm.distributed import describing
from sparkmm.distributed.source import Source
from sparkmm.distributed.transformed import Transformed
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.packing import packing_of


@dataclass(frozen=True, eq=False)
class Imputed:
    """The means are ``shift + rest``, and are 0 for a column with no known value."""

    rows: Source  # less the means
    shift: Floats
    rest: Floats
    counts: Floats  # of each column's known values

    @property
    def unknown(self) -> int:
        return self.rows.count * self.rows.width - int(self.counts.sum())


def with_means(source: Source) -> Imputed:
    """It takes a pass."""
    moments = describing.totals(source, has_unknowns=True).moments
    return Imputed(deviations(source, moments.pivot, moments.offset), moments.pivot, moments.offset, moments.counts)


def deviations(source: Source, shift: Floats, rest: Floats) -> Source:
    """Each known value less its column's ``shift`` and ``rest``, and 0 for each unknown one."""
    nbytes = source.nbytes * 8 / source.packing.dtype.itemsize
    packing = packing_of(source.width, source.is_sparse)
    return Transformed(source, functools.partial(_less, shift, rest), packing, nbytes=nbytes)


def _less(shift: Floats, rest: Floats, block: Block) -> list[Block]:
    if not block.is_sparse:
        pieces = (Block(piece.index, (piece.data - shift) - rest) for piece in blocks.split(block))
        return [Block(piece.index, np.where(np.isnan(piece.data), 0.0, piece.data)) for piece in pieces]
    data = blocks.as_float64(missing.known_entries(block.data))
    data.data = (data.data - shift[data.indices]) - rest[data.indices]
    data.eliminate_zeros()
    return [Block(block.index, data)]
