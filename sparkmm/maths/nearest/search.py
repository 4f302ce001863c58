"""Some candidates, made ready to answer many queries."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.nearest import copies, pairs
from sparkmm.maths.nearest.cells import Cells, Probing
from sparkmm.maths.nearest.dense_search import DenseSearch
from sparkmm.maths.nearest.metrics import Metric, Rows
from sparkmm.maths.nearest.pairs import Goal
from sparkmm.maths.nearest.pruning import Pruning
from sparkmm.maths.nearest.sparse_search import SparseSearch

Effort: TypeAlias = Probing | Pruning | None  # how a sampled search leaves candidates out. None is the exact search.

_BATCH_PAIRS = 2**21


def prepared(block: Block, metric: Metric) -> tuple[Rows, Ints]:
    """Those of the block's rows that have a value under the metric, and their positions in it."""
    data = block.data
    if block.is_sparse:
        data = data.astype(np.float64)  # a copy, since the next two lines work in place
        data.sort_indices()
        data.eliminate_zeros()
    rows = metric.prepared(data)
    defined = np.flatnonzero(metric.defined(rows))
    return rows if len(defined) == len(rows) else rows.take(defined), defined


class Search:
    """``candidates`` are some of the ``total``. A sampled search of dense rows needs the ``cells`` that it probes."""

    def __init__(self, candidates: Block, total: int, goal: Goal, cells: Cells | None = None) -> None:
        self._total, self._goal = total, goal
        rows, positions = prepared(candidates, goal.metric)
        needed = copies.are_needed(rows.data, goal.k)
        rows, self._ids = (
            rows if needed.all() else rows.take(np.flatnonzero(needed)),
            candidates.index[positions[needed]],
        )
        self._search: Any = (
            SparseSearch(rows, self._ids, goal) if candidates.is_sparse else DenseSearch(rows, goal, cells)
        )

    def rankings(self, queries: Block, effort: Effort, pairs_per_row: float) -> Iterator[Block]:
        """A ranking for each batch of the queries, which are expected to have about so many pairs each."""
        rows, positions = prepared(queries, self._goal.metric)
        done = 0
        if len(self._ids):
            for at in self._search.batches(rows, effort, max(1, int(_BATCH_PAIRS / max(pairs_per_row, 1)))):
                found, stop = self._search.best(rows.take(at), effort), int(positions[at][-1]) + 1
                named = pairs.Pairs(positions[at][found.rows] - done, self._ids[found.columns], found.merits)
                yield pairs.as_ranking(named, queries.index[done:stop], self._total)
                done = stop
        if done < len(queries):
            yield pairs.as_ranking(pairs.joined([]), queries.index[done:], self._total)

    def ranking(self, queries: Block, effort: Effort, pairs_per_row: float) -> Block:
        return blocks.joined([blocks.empty(self._total, True), *self.rankings(queries, effort, pairs_per_row)])
