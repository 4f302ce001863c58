"""Some candidates, made ready to answer many queries."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.nearest import common_columns, copies, pairs
from sparkmm.maths.nearest.cells import Probing
from sparkmm.maths.nearest.common_columns import Boldness
from sparkmm.maths.nearest.dense_search import DenseSearch
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.pairs import Goal
from sparkmm.maths.nearest.sparse_search import SparseSearch

Effort: TypeAlias = Probing | Boldness | None  # how a sampled search leaves candidates out. None is the exact search.

_BATCH_PAIRS = 2**21


def prepared(block: Block, goal: Goal) -> tuple[Rows, Ints]:
    """Those of the block's rows that have a value under the metric, and their positions in it."""
    metric = goal.metric
    rows = metric.prepared(
        common_columns.moved_last(block.data, goal.common_columns) if block.is_sparse else block.data
    )
    defined = np.flatnonzero(metric.defined(rows))
    return rows if len(defined) == len(rows) else rows.take(defined), defined


class Search:
    """``candidates`` are some of the ``total``. If any search will be sampled, ``effort`` is that of one such."""

    def __init__(self, candidates: Block, total: int, goal: Goal, effort: Effort = None) -> None:
        self._total, self._goal = total, goal
        rows, positions = prepared(candidates, goal)
        needed = copies.are_needed(rows.data, goal.k)
        rows, self._ids = (
            rows if needed.all() else rows.take(np.flatnonzero(needed)),
            candidates.index[positions[needed]],
        )
        self._search: Any = None
        if len(rows) and candidates.is_sparse:
            self._search = SparseSearch(rows, goal, is_bold=effort is not None)
        elif len(rows):
            self._search = DenseSearch(rows, goal, effort.cells if isinstance(effort, Probing) else None)

    def rankings(self, queries: Block, effort: Effort, pairs_per_row: float) -> Iterator[Block]:
        """A ranking for each batch of the queries, which are expected to have about so many pairs each."""
        rows, positions = prepared(queries, self._goal)
        done = 0
        if self._search is not None:
            for at in self._search.batches(rows, effort, max(1, int(_BATCH_PAIRS / max(pairs_per_row, 1)))):
                found, stop = self._search.best(rows.take(at), effort), int(positions[at][-1]) + 1
                named = pairs.Pairs(positions[at][found.rows] - done, self._ids[found.columns], found.merits)
                yield pairs.as_ranking(named, queries.index[done:stop], self._total)
                done = stop
        if done < len(queries):
            yield pairs.as_ranking(pairs.joined([]), queries.index[done:], self._total)

    def ranking(self, queries: Block, effort: Effort, pairs_per_row: float) -> Block:
        return blocks.joined([blocks.empty(self._total, True), *self.rankings(queries, effort, pairs_per_row)])
