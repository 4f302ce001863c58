"""Each row's largest entries."""

from __future__ import annotations

from collections.abc import Iterator

from sparkmm.distributed import gaps, observations, operands, passes, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, ranking
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.packing import packing_of


def largest(A: Labelled, k: int, diagonal: bool) -> Labelled:
    """Without ``diagonal``, the entry whose column has the row's own index or label is passed over."""
    present, own = A.view.present, None
    if not diagonal and (any(present) or any(axis.labels is not None for axis in A.axes)):
        own = operands.own_columns(observations.listed(A))
    best = View(_of_rows(gaps.observed(A.view), k, diagonal, own))
    return Labelled(gaps.opened(best, *present), A.axes, is_ranking=True)


def _of_rows(view: View, k: int, diagonal: bool, own: Ints | None) -> Source:
    """Each row's ``k`` largest entries. Row ``i``'s diagonal entry is in column ``own[i]``, or else ``i``."""
    rows = shuffle.by_rows(view)

    def cut(block: Block, own: Ints | None) -> Iterator[Block]:
        for piece in blocks.split(block):
            yield ranking.largest(piece, k, None if diagonal else piece.index if own is None else own[piece.index])

    nbytes = rows.stored * (12.0 * min(k, rows.width) + 16)
    return passes.mapped(rows, cut, own, packing=packing_of(rows.width, True, rows.packing.dtype), nbytes=nbytes)
