"""The nearest of some sparse candidates. Only pairs that share a column are multiplied.

A batch of queries meets one tile of candidates after another. Each inner product must pass a quick test, the *gate*,
before its merit is computed. As the floors rise, fewer pass, and the queries can skip more of their common columns.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Data, Floats
from sparkmm.maths.nearest import common_columns, compiled, pairs, sparse_tiles, strangers
from sparkmm.maths.nearest.common_columns import Boldness, Tails
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs
from sparkmm.maths.nearest.shortlist import Shortlist
from sparkmm.maths.nearest.sparse_tiles import Batch, Tile

_BATCH_ROWS, _BATCH_PRODUCTS = 8192, 2**27
_SAFELY_SKIPPABLE = 64  # columns. With more, the bound on what is skipped is looser and more pairs pass the gate.
_GROWTH = 1.5  # the floors are raised whenever so many times as many candidates have been seen


class SparseSearch:
    """``is_bold`` says whether any of its searches will be."""

    def __init__(self, candidates: Rows, goal: Goal, is_bold: bool) -> None:
        self.candidates, self.goal = candidates, goal
        data = candidates.data
        self._columns, places = blocks.distinct_with_places(data.indices.astype(np.int64))
        self._narrow = blocks.csr(data.data, places, data.indptr, len(self._columns))  # without its empty columns
        self._lengths = np.bincount(places, minlength=len(self._columns))
        edges = sparse_tiles.edges(self._narrow, self._lengths)
        is_compiled = goal.may_compile and compiled.is_available()
        self._passing = compiled.passing if is_compiled else sparse_tiles.passing
        # An exact search gives the same answer whatever it skips. By SciPy, skipping does not pay.
        skippable = min(
            len(goal.common_columns), common_columns.MOST_COMMON if is_bold else _SAFELY_SKIPPABLE * is_compiled
        )
        self._first_common = int(np.searchsorted(self._columns, data.shape[1] - skippable))
        gate, common = goal.metric.gate(candidates), self._narrow[:, self._first_common :]
        common_norms = norms.row_norms(common)
        self._tiles = sparse_tiles.cut(self._narrow, edges, gate, common, common_norms)
        self._reach = gate.reach(common_norms)

    def _narrowed(self, queries: Rows) -> Data:
        return kernels.columns_at(queries.data, self._columns)

    def batches(self, queries: Rows, _: Boldness | None, most_rows: int) -> Iterator[slice]:
        """A batch takes a second or two at most."""
        products = sparse_tiles.products(self._narrowed(queries), self._lengths)
        return blocks.cuts(np.maximum(products, _BATCH_PRODUCTS / min(most_rows, _BATCH_ROWS)), _BATCH_PRODUCTS)

    def products(self, queries: Rows, floors: Floats, times: float) -> int:
        """How many products the queries make once they have these floors, if they are so many ``times`` as bold."""
        narrow = self._narrowed(queries)
        batch = self._batch(queries, narrow, Tails(narrow, self._first_common), floors, times)
        return int(sparse_tiles.products(sparse_tiles.unskipped(batch), self._lengths).sum())

    def best(self, queries: Rows, boldness: Boldness | None) -> Pairs:
        narrow = self._narrowed(queries)
        found = self._sharing_a_column(queries, narrow, 1.0 if boldness is None else boldness.times)
        if not self.goal.with_strangers:
            return found
        return strangers.added(found, queries, self.candidates, (narrow, self._narrow), self.goal)

    def _sharing_a_column(self, queries: Rows, narrow: Data, times: float) -> Pairs:
        """The floors rise at set tiles, so that no query's result depends on the others in its batch."""
        k, tails = self.goal.k, Tails(narrow, self._first_common)
        shortlist = Shortlist(np.full(len(queries), self.goal.least), k)
        batch, seen, seen_when_raised = self._batch(queries, narrow, tails, shortlist.floors, times), 0, 0
        to_beat: Floats | None = None
        for tile in self._tiles:
            if k is not None and seen > _GROWTH * seen_when_raised:
                kth = _cut_ties(shortlist, k)
                to_beat = to_beat if kth is None else kth  # a later candidate loses a tie
                batch, seen_when_raised = self._batch(queries, narrow, tails, shortlist.floors, times), seen
            for found in self._with_merits(queries, batch, tile):
                shortlist.add(found if to_beat is None else found.where(found.merits > to_beat[found.rows]))
                if k is not None and len(shortlist) > max(2**21, 8 * k * len(queries)):
                    _cut_ties(shortlist, k)
            seen += len(tile.members)
        found = shortlist.tighten()
        return pairs.best(found.where(found.merits >= self.goal.least), k)

    def _batch(self, queries: Rows, narrow: Data, tails: Tails, floors: Floats, times: float) -> Batch:
        """A bold query also allows less for what it skips, or nearly every pair would pass its gate."""
        least, (slope, start) = self.goal.metric.least_dots(floors, queries, self.candidates), self._reach
        with np.errstate(all="ignore"):
            safe = common_columns.SAFE_SHARE * (least + start) / slope
            skipped, skipped_norms = tails.under(safe * times)
        return Batch(narrow, least, skipped, np.where(skipped > 0, np.minimum(skipped_norms, safe / times), 0.0))

    def _with_merits(self, queries: Rows, batch: Batch, tile: Tile) -> Iterator[Pairs]:
        for rows, members, dots in self._passing(batch, tile):
            columns = tile.members[members]
            yield Pairs(rows, columns, self.goal.metric.from_dots(dots, queries, self.candidates, rows, columns))


def _cut_ties(shortlist: Shortlist, k: int) -> Floats | None:
    """Tighten the shortlist. If many ties remain, keep only the earliest, and return each query's k-th merit."""
    found = shortlist.tighten()
    if len(found.rows) <= 2 * k * len(shortlist.floors):
        return None
    shortlist.replace(found := pairs.best(found, k))
    last, kth = pairs.last_of_full_rows(found, k), np.full(len(shortlist.floors), -np.inf)
    kth[last.rows] = last.merits
    return kth
