"""Read a few hundred terms before any pass, to find the strong directions and to forecast whether sampling will pay.

The *uniform* pilot has the same rows however a matrix is stored, but where rows cannot be skipped it takes much of a
pass. Files of row groups also offer a *glimpse*: the first rows of a few groups, which the driver reads at once.
"""

from __future__ import annotations

import numpy as np

from sparkmm.distributed import gaps, norm_pass, passes
from sparkmm.distributed.source import Source, View, learnt_of, remember
from sparkmm.maths import blocks, deflation
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.deflation import Study

_FEWEST_GLIMPSED = 16
_WIDEST_KEPT = 2**19  # past this, even the least pilot is larger than a pilot should be


def _row_bytes(*views: View) -> float:
    return max(0.0 if view.source.is_sparse else 8.0 * view.shape[1] for view in views)


def _uniform_ids(a: View, b: View) -> Ints:
    return deflation.pilot_ids(max(a.shape[0], b.shape[0]), _row_bytes(a, b))


def cache(source: Source) -> None:
    """Cache a source. The pass that does so also leaves the rows of its uniform pilot on the driver."""
    present, rows = source.present[0], gaps.observed(View(source))
    is_useful = not source.is_sparse and source.width <= _WIDEST_KEPT
    ids = _uniform_ids(rows, rows) if is_useful else None
    source.persist(ids if ids is None or present is None else present.coverage.ids_at(ids))


def are_at_hand(view: View) -> bool:
    """Whether the rows of the uniform pilot are on the driver already."""
    return view.source.holder.learnt.kept_rows is not None


def can_glimpse(a: View, b: View) -> bool:
    """Whether a glimpse is possible, and quicker than the uniform pilot."""
    if not all(view.source.can_glimpse and view.source.holder.cache is None for view in (a, b)):
        return False
    return len(_glimpsed(a, b)[0]) >= _FEWEST_GLIMPSED


def _glimpsed(a: View, b: View) -> tuple[Block, Block]:
    size = deflation.pilot_size(_row_bytes(a, b))
    left = a.source.glimpse(size)
    return (left, left) if a == b else blocks.common_rows(left, b.source.glimpse(size))


def _uniform(source: Source, ids: Ints) -> Data:
    found = passes.gather(source, ids) if len(ids) else source.packing.empty()
    if not source.random_access and source.holder is source:
        source.learnt.kept_rows = ids, found
    return Block(np.searchsorted(ids, found.index), found.data).filled(max(1, len(ids)))


def rows(a: View, b: View, quick: bool) -> tuple[Data, Data]:
    """The pilot's rows of each view, which must be held by terms. With ``quick``, a glimpse if there can be one."""
    if quick and can_glimpse(a, b):
        left, right = _glimpsed(a, b)
        return left.data, right.data
    a, b = gaps.without_absent_terms(a, b)
    ids = _uniform_ids(a, b)
    found = _uniform(a.source, ids)
    return found, found if a == b else _uniform(b.source, ids)


def study(a: View, b: View, quick: bool) -> Study:
    """What the pilot's `rows` show. It is computed once, and kept."""

    def compute() -> Study:
        count = max(view.shape[0] for view in gaps.without_absent_terms(a, b))
        return Study(*rows(a, b, quick), count, norm_pass.can_deflate(a, b))

    return remember(learnt_of(a, b).studies, quick and can_glimpse(a, b), compute)


def usual_directions(a: View, b: View) -> deflation.Directions | None:
    """Those that the method "hybrid" and a store deflate by. None where deflation is impossible or does not pay."""
    if not norm_pass.can_deflate(a, b):
        return None
    found = study(a, b, quick=False)
    return found.directions(found.usual_rank)
