"""The nearest of some dense candidates: screen them in float32, and compute in full the few that remain.

The scores are made a tile at a time, and a tile is small enough to stay in the processor's cache. One pass over it
finds each query's greatest score in each small group of candidates. Few groups reach a floor, and only those are read
again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Ints
from sparkmm.maths.nearest import crowds, pairs, screens
from sparkmm.maths.nearest.cells import Cells, Probing
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs
from sparkmm.maths.nearest.screens import Screened
from sparkmm.maths.nearest.shortlist import Shortlist

_TILE_CANDIDATES, _TILE_QUERIES = 256, 1984  # not a power of two, whose rows would compete for one part of the cache
_GROUP, _MOST_WAITING = 32, 2**13
# OpenBLAS multiplies up to a million terms without first copying them, which is a third quicker on narrow rows.
_STRIP, _WIDEST_IN_STRIPS = 64, 61
_WIDE = 128  # rows this wide take so much arithmetic that BLAS gains more from a larger tile than the cache does
_FEWEST_SCREENED = 32  # for fewer queries, making the coordinates takes longer than working in float64
_MOST_UNCHECKED = 2**21
_LARGEST = 1e38  # beyond every score, and within float32


class _Arranged(NamedTuple):
    """The candidates as they are screened: in that ``order``, in which each cell begins at one of ``starts``."""

    screen: screens.Angles
    screened: Screened
    order: Ints
    starts: list[int]


class DenseSearch:
    """``cells`` are those that a sampled search will probe."""

    def __init__(self, candidates: Rows, goal: Goal, cells: Cells | None) -> None:
        self.candidates, self.goal, self._cells = candidates, goal, cells
        self._arrangement: _Arranged | None = None

    def _arranged(self) -> _Arranged:
        """Made at the first need. In a random order the floors rise early, however the input was sorted."""
        if self._arrangement is None:
            order, starts = np.random.default_rng(0).permutation(len(self.candidates)), [0, len(self.candidates)]
            if self._cells is not None:
                homes = self._cells.homes(self.candidates)
                order = order[np.argsort(homes[order], kind="stable")]
                starts = [0, *np.cumsum(np.bincount(homes, minlength=len(self._cells))).tolist()]
            screen = screens.for_metric(self.goal.metric, self.candidates)
            self._arrangement = _Arranged(screen, screen.candidates(self.candidates, order), order, starts)
        return self._arrangement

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
        screening = _Screening(queries, self.candidates, self._arranged(), self.goal)
        if probing is None:
            everyone = screening.in_strips(np.arange(len(queries)))
            starts = np.arange(0, len(self.candidates), screening.tile_candidates)
            for start in np.random.default_rng(0).permutation(starts).tolist():
                screening.meet(everyone, start, min(start + screening.tile_candidates, len(self.candidates)))
        else:
            probed = probing.cells.nearest(queries, probing.probes)
            self._probe(screening, probed[:, :1])  # the nearest cell sets a high floor for the others
            screening.tighten()
            self._probe(screening, probed[:, 1:])
        return screening.finished()

    def _probe(self, screening: _Screening, probed: Any) -> None:
        """Each cell meets all the queries that probe it at once."""
        count, starts = len(probed), self._arranged().starts
        cells, queries = np.divmod(np.sort(probed * np.int64(count) + np.arange(count)[:, None], axis=None), count)
        for cell, at in blocks.groups(cells):
            size = starts[cell + 1] - starts[cell]
            some, tiles = screening.in_strips(queries[at]), -(-size // screening.tile_candidates)
            for tile in range(tiles):
                screening.meet(some, starts[cell] + size * tile // tiles, starts[cell] + size * (tile + 1) // tiles)


class _Strips(NamedTuple):
    """The queries of one tile. ``rows`` repeats its last query to fill the last strip, after the ``real`` ones."""

    rows: Ints
    real: int
    coordinates: Any  # for each strip, a column for each query


class _Screening:
    """One batch of queries on its way through the candidates."""

    def __init__(self, queries: Rows, candidates: Rows, arranged: _Arranged, goal: Goal) -> None:
        self._queries, self._candidates, self._arranged, self._goal = queries, candidates, arranged, goal
        self._screened = screened = arranged.screen.queries(queries)
        self._is_crowded = np.isinf(screened.doubts)
        doubts = np.where(self._is_crowded, 0, screened.doubts)
        floors = np.where(self._is_crowded, np.inf, arranged.screen.scores_for(self._goal.least, screened) - doubts)
        self._shortlist = Shortlist(floors, self._goal.k, doubts, arranged.screened.doubts)
        self._checked: list[Pairs] = []
        self._waiting: list[tuple[Any, Ints, Ints]] = []  # groups' scores, their queries and their first candidates
        self._waiting_groups = 0
        self.tile_candidates = _TILE_CANDIDATES * (4 if queries.width >= _WIDE else 1)
        self._scores = np.empty((self.tile_candidates + _GROUP) * (_TILE_QUERIES + _STRIP), np.float32)

    def in_strips(self, some: Ints) -> list[_Strips]:
        found, coordinates = [], self._screened.coordinates
        for low in range(0, len(some), _TILE_QUERIES):
            rows = some[low : low + _TILE_QUERIES]
            if coordinates.shape[1] > _WIDEST_IN_STRIPS:
                found.append(_Strips(rows, len(rows), coordinates[rows].T[None]))
                continue
            filled = np.append(rows, np.full(-len(rows) % _STRIP, rows[-1]))
            strips = coordinates.take(filled, axis=0).reshape(-1, _STRIP, coordinates.shape[1])
            found.append(_Strips(filled, len(rows), np.ascontiguousarray(strips.transpose(0, 2, 1))))
        return found

    def meet(self, queries: list[_Strips], start: int, stop: int) -> None:
        """Screen the candidates from ``start`` to ``stop``. A tile has a row for each, and a column for each query."""
        candidates, size, k = self._arranged.screened, stop - start, self._goal.k
        for rows, real, strips in queries:
            tile = self._scores[: (size + -size % _GROUP) * len(rows)].reshape(-1, len(rows))
            scores, groups = tile[:size], tile.reshape(-1, _GROUP, len(rows))
            np.matmul(
                candidates.coordinates[start:stop], strips, out=scores.reshape(size, len(strips), -1).swapaxes(0, 1)
            )
            self._arranged.screen.finish(scores, candidates.sizes[start:stop], self._screened.sizes, rows)
            if size % _GROUP:
                tile[size:] = -np.inf
            hopeful = (groups.max(axis=1)[:, :real] >= self._shortlist.floors[rows[:real]]).ravel().nonzero()[0]
            if k is not None and k < size and len(hopeful) > real * max(len(groups) / 2, min(2 * k, len(groups) - 1)):
                self._raise_floors(scores[:, :real], rows[:real], start, k)
            numbers, columns = np.divmod(hopeful, real)
            self._waiting.append((groups[numbers, :, columns], rows[columns], start + _GROUP * numbers))
            self._waiting_groups += len(hopeful)
        if self._waiting_groups > min(_MOST_WAITING, 2 * len(self._queries)):
            self._admit()
        if self._shortlist.has_grown:
            self.tighten()
        elif k is None and len(self._shortlist) > _MOST_UNCHECKED:
            self._check()

    def _raise_floors(self, scores: Any, rows: Ints, start: int, k: int) -> None:
        """By this tile alone, when nearly all of it would be admitted."""
        doubts, floors = self._arranged.screened.doubts[start : start + len(scores)], self._shortlist.floors
        surely = np.subtract(scores.T, doubts.astype(np.float32), order="C")
        surely.partition(len(scores) - k, axis=1)
        floors[rows] = np.fmax(floors[rows], surely[:, len(scores) - k] - self._screened.doubts[rows])

    def _admit(self) -> None:
        """Shortlist what passes in the waiting groups. Threads take turns at each small step, so these are few."""
        if not self._waiting:
            return
        scores, rows, firsts = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, self._waiting_groups = [], 0
        floors = np.clip(self._shortlist.floors.take(rows), -_LARGEST, _LARGEST).astype(np.float32)
        places = (scores >= floors[:, None]).ravel().nonzero()[0]
        lines = places // _GROUP
        self._shortlist.add(Pairs(rows[lines], firsts[lines] + places % _GROUP, scores.take(places)))

    def tighten(self) -> Pairs:
        """A query whose best are too close together for float32 to tell apart is set aside, as *crowded*."""
        self._admit()
        found, k = self._shortlist.tighten(), self._goal.k
        if k is None:
            return found
        most = 2 * k + int(np.clip(len(self._candidates) // 100, 64, 512))
        crowded = np.flatnonzero(np.bincount(found.rows) > most)
        if len(crowded):
            self._is_crowded[crowded], self._shortlist.floors[crowded] = True, np.inf
            self._shortlist.replace(found := found.where(~self._is_crowded[found.rows]))
        return found

    def _check(self) -> None:
        """Compute the shortlisted pairs in full."""
        rows, places, _ = self.tighten()
        columns = self._arranged.order[places]
        merits = self._goal.metric.of_pairs(self._queries, self._candidates, rows, columns)
        self._checked.append(Pairs(rows, columns, merits).where(merits >= self._goal.least))
        self._shortlist.replace(pairs.joined([]))

    def finished(self) -> Pairs:
        self._check()
        crowded = np.flatnonzero(self._is_crowded)
        apart = crowds.best(self._queries.take(crowded), self._candidates, self._goal)
        return pairs.best(pairs.joined([*self._checked, apart._replace(rows=crowded[apart.rows])]), self._goal.k)
