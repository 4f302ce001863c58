"""The nearest of some dense candidates: screen them in float32, and compute in full the few that remain.

The scores are made a tile at a time, and a tile is small enough to stay in the processor's cache. One pass over it
finds each query's greatest score. Most queries have none above their floor, and are done with that tile.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Ints
from sparkmm.maths.nearest import crowds, pairs, screens
from sparkmm.maths.nearest.cells import Cells, Probing
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs
from sparkmm.maths.nearest.screens import Screened
from sparkmm.maths.nearest.shortlist import Shortlist

_TILE_COLUMNS = 1024
_TILE_SCORES = 2**18
_WIDE = 128  # rows this wide take so much arithmetic that BLAS gains more from a larger tile than the cache does
_FEWEST_SCREENED = 32  # for fewer queries, making the coordinates takes longer than working in float64
_MOST_UNCHECKED = 2**21


class DenseSearch:
    """``cells`` are those that a sampled search will probe."""

    def __init__(self, candidates: Rows, goal: Goal, cells: Cells | None) -> None:
        self.candidates, self.goal, self._cells = candidates, goal, cells

    @functools.cached_property
    def screen(self) -> screens.Angles:
        return screens.for_metric(self.goal.metric, self.candidates)

    @functools.cached_property
    def _arrangement(self) -> tuple[Ints, Ints]:
        """The order in which the candidates are screened, and where each cell starts in it.

        In a random order the floors rise early, however the input was sorted.
        """
        order = np.random.default_rng(0).permutation(len(self.candidates))
        if self._cells is None:
            return order, np.array([0, len(order)])
        homes = self._cells.homes(self.candidates)
        sizes = np.bincount(homes, minlength=len(self._cells))
        return order[np.argsort(homes[order], kind="stable")], np.append(0, np.cumsum(sizes))

    @property
    def order(self) -> Ints:
        return self._arrangement[0]

    @functools.cached_property
    def screened(self) -> Screened:
        return self.screen.candidates(self.candidates, self.order)

    def batches(self, queries: Rows, probing: Probing | None, most_rows: int) -> Iterator[slice]:
        """A batch takes a second or two. A sampled search needs more queries in one, to have many for each cell."""
        if probing is None:
            rows = np.clip(2**35 // (len(self.candidates) * (queries.width + 16)), 1024, 8192)
        else:
            rows = min(2**15, max(1024, 2**23 // (queries.width + 1)))
        step = int(min(rows, most_rows))
        return (slice(low, low + step) for low in range(0, len(queries), step))

    def best(self, queries: Rows, probing: Probing | None) -> Pairs:
        if probing is None and len(queries) < _FEWEST_SCREENED:
            return crowds.best(queries, self.candidates, self.goal)
        screening = _Screening(self, queries)
        if probing is None:
            starts = np.arange(0, len(self.candidates), _TILE_COLUMNS)
            for start in np.random.default_rng(0).permutation(starts).tolist():
                screening.meet(None, start, min(start + _TILE_COLUMNS, len(self.candidates)))
        else:
            probed = probing.cells.nearest(queries, probing.probes)
            self._probe(screening, probed[:, :1])  # the nearest cell sets a high floor for the others
            screening.tighten()
            self._probe(screening, probed[:, 1:])
        return screening.finished()

    def _probe(self, screening: _Screening, probed: Any) -> None:
        """Each cell meets all the queries that probe it at once."""
        count, starts = len(probed), self._arrangement[1].tolist()
        cells, queries = np.divmod(np.sort(probed * np.int64(count) + np.arange(count)[:, None], axis=None), count)
        for cell, at in blocks.groups(cells):
            for start in range(starts[cell], starts[cell + 1], _TILE_COLUMNS):
                screening.meet(queries[at], start, min(start + _TILE_COLUMNS, starts[cell + 1]))


class _Screening:
    """One batch of queries on its way through the candidates."""

    def __init__(self, search: DenseSearch, queries: Rows) -> None:
        self._search, self._goal, self._queries = search, search.goal, queries
        self._screened = screened = search.screen.queries(queries)
        self._is_crowded = np.isinf(screened.doubts)
        doubts = np.where(self._is_crowded, 0, screened.doubts)
        floors = np.where(self._is_crowded, np.inf, search.screen.scores_for(self._goal.least, screened) - doubts)
        self._shortlist = Shortlist(floors, self._goal.k, doubts, search.screened.doubts)
        self._checked: list[Pairs] = []
        self._scores = np.empty(_TILE_SCORES * (4 if queries.width >= _WIDE else 1), np.float32)
        self._everyone = np.arange(len(queries))

    def meet(self, some: Ints | None, start: int, stop: int) -> None:
        """Screen the candidates from ``start`` to ``stop`` for ``some`` queries, or for all of them."""
        queries, candidates = self._screened, self._search.screened
        step = len(self._scores) // (stop - start)
        for low in range(0, len(self._everyone if some is None else some), step):
            at = slice(low, low + step) if some is None else some[low : low + step]
            rows = self._everyone[at]
            scores = self._scores[: len(rows) * (stop - start)].reshape(len(rows), -1)
            np.matmul(queries.coordinates[at], candidates.coordinates[start:stop].T, out=scores)
            self._search.screen.finish(scores, queries.sizes[at], candidates.sizes[start:stop])
            hopeful = np.flatnonzero(scores.max(axis=1) >= self._shortlist.floors[at])
            if len(hopeful):
                self._admit(scores if len(hopeful) == len(rows) else scores[hopeful], rows[hopeful], start)
        if self._shortlist.has_grown:
            self.tighten()
        elif self._goal.k is None and len(self._shortlist) > _MOST_UNCHECKED:
            self._check()

    def _admit(self, scores: Any, rows: Ints, start: int) -> None:
        shortlist, k, width = self._shortlist, self._goal.k, scores.shape[1]

        def passing() -> Any:
            with np.errstate(over="ignore", under="ignore"):
                return scores >= shortlist.floors[rows].astype(np.float32)[:, None]

        passed = passing()
        if k is not None and np.count_nonzero(passed) > 4 * k * len(rows):  # this tile alone can raise the floors
            surely = scores - self._search.screened.doubts[start : start + width].astype(np.float32)
            surely.partition(width - k, axis=1)
            kth = surely[:, width - k] - self._screened.doubts[rows]
            shortlist.floors[rows] = np.fmax(shortlist.floors[rows], kth)
            passed = passing()
        places = np.flatnonzero(passed)
        lines, columns = np.divmod(places, width)
        shortlist.add(Pairs(rows[lines], columns + start, scores.ravel()[places]))

    def tighten(self) -> Pairs:
        """A query whose best are too close together for float32 to tell apart is set aside, as *crowded*."""
        found, k = self._shortlist.tighten(), self._goal.k
        if k is None:
            return found
        most = 2 * k + int(np.clip(len(self._search.candidates) // 100, 64, 512))
        crowded = np.flatnonzero(np.bincount(found.rows) > most)
        if len(crowded):
            self._is_crowded[crowded], self._shortlist.floors[crowded] = True, np.inf
            self._shortlist.replace(found := found.where(~self._is_crowded[found.rows]))
        return found

    def _check(self) -> None:
        """Compute the shortlisted pairs in full."""
        rows, places, _ = self.tighten()
        columns = self._search.order[places]
        merits = self._goal.metric.of_pairs(self._queries, self._search.candidates, rows, columns)
        self._checked.append(Pairs(rows, columns, merits).where(merits >= self._goal.least))
        self._shortlist.replace(pairs.joined([]))

    def finished(self) -> Pairs:
        self._check()
        crowded = np.flatnonzero(self._is_crowded)
        apart = crowds.best(self._queries.take(crowded), self._search.candidates, self._goal)
        return pairs.best(pairs.joined([*self._checked, apart._replace(rows=crowded[apart.rows])]), self._goal.k)
