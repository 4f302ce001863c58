"""Each row's largest entries. Those of a large product are found by the search for nearest rows, without forming it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from sparkmm import limits
from sparkmm.algorithms import exact
from sparkmm.algorithms.nearest import output, problem, sides
from sparkmm.algorithms.nearest.problem import Own, Problem
from sparkmm.algorithms.nearest.question import Question
from sparkmm.distributed import fetch, gaps, observations, operands, passes, reads, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Comparison, Presence, Source, View
from sparkmm.maths import blocks, ranking
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_LONGEST_SCREENED = 2**14  # in longer dense rows, float32 leaves too much in doubt to screen them


@dataclass(frozen=True)
class Searched:
    """The largest entries of a product that was never formed."""

    best: Labelled
    terms: int
    passes: int


def largest(A: Labelled, k: int, diagonal: bool) -> Labelled:
    """Without ``diagonal``, the entry whose column has the row's own index or label is passed over.

    The result is lazy, but a search first looks at its operands, and is done at once if it has few queries.
    """
    view, own = gaps.observed(A.view), _own(A.axes, A.view.present, A.shape, diagonal)
    compared = view.compared
    if compared is None or view.source.is_resident or view.source.cache is not None or not _pays(compared):
        best = _of_rows(view, k, own)
    else:
        best = output.lazily(_posed(compared, k, own, is_whole=compared.metric.name != "dot"))
    return Labelled(gaps.opened(View(best), *A.view.present), A.axes, is_ranking=True)


def searched(
    compared: Comparison, axes: tuple[Axis, Axis], present: Presence, k: int, diagonal: bool
) -> Searched | None:
    """As `largest`, now, of a product that is not made yet. None if it is small, and so quicker to make and cut."""
    left, right = compared.left, compared.right
    with reads.counting() as seen:
        if not _pays(compared, limits.RESIDENT_BYTES):
            return None
        rows, columns = (
            view.shape[0] if ids is None else ids.size for view, ids in zip((left, right), present, strict=True)
        )
        is_whole = compared.metric.name != "dot" or exact.summable(left.T, right.T)
        posed = _posed(compared, k, _own(axes, present, (rows, columns), diagonal), is_whole)
        best = output.computed(posed) if posed.result_bytes <= limits.computed_bytes() else output.lazily(posed)
    made = max(1, *(view.source.times_read(seen) for view in (left, right)))
    return Searched(
        Labelled(gaps.opened(View(best), *present), axes, is_ranking=True), exact.term_count(left.T, right.T), made
    )


def _own(axes: tuple[Axis, Axis], present: Presence, shape: tuple[int, int], diagonal: bool) -> Own:
    """For each row, the column that it passes over, once the gaps are closed."""
    if diagonal:
        return "none"
    if not any(present) and all(axis.labels is None for axis in axes):
        return "same"
    listed = [observations.with_ids(axis, ids) for axis, ids in zip(axes, present, strict=True)]
    rows, columns = (size if ids is None else ids.count for size, ids in zip(shape, present, strict=True))
    return operands.own_columns((listed[0], listed[1]), (rows, columns))


def _pays(compared: Comparison, fewest_bytes: float = 0) -> bool:
    """Whether the product is larger than its operands, so that a search of those beats cutting it."""
    left, right = compared.left, compared.right
    are_dense = not (left.source.is_sparse or right.source.is_sparse)
    if not left.shape[1] or (are_dense and left.shape[1] > _LONGEST_SCREENED):
        return False
    nbytes = exact.result_bytes(left.T, right.T) if compared.is_sparse else 8.0 * left.shape[0] * right.shape[0]
    return nbytes > max(fewest_bytes, left.source.nbytes + right.source.nbytes)


def _posed(compared: Comparison, k: int, own: Own, is_whole: bool) -> Problem:
    """A dense product that ``is_whole`` has a row of zeros for each query that is absent. Others leave it out."""
    width = max(compared.left.shape[1], compared.right.shape[1])

    def rows_of(view: View) -> Source:
        return sides.at_hand(shuffle.by_rows(fetch.stretched(view, (view.shape[0], width))))

    queries = rows_of(compared.left)
    candidates = queries if compared.right == compared.left else rows_of(compared.right)
    if not compared.is_sparse:
        queries, candidates = (
            sides.with_absent_rows(queries) if is_whole else queries,
            sides.with_absent_rows(candidates),
        )
    placement = sides.least_placement(compared.left, compared.right)
    return problem.pose(queries, candidates, Question(compared.metric, k), own, placement, not compared.is_sparse)


def _of_rows(view: View, k: int, own: Own) -> Source:
    rows = shuffle.by_rows(view)

    def cut(block: Block, own: Own) -> Iterator[Block]:
        for piece in blocks.split(block):
            yield ranking.largest(piece, k, problem.own_columns(own, piece.index))

    nbytes = rows.stored * (12.0 * min(k, rows.width) + 16)
    return passes.mapped(rows, cut, own, packing=packing_of(rows.width, True, rows.packing.dtype), nbytes=nbytes)
