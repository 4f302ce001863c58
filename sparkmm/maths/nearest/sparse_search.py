"""The nearest of some sparse candidates. Only pairs that share a column are multiplied."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Data, Floats, Ints
from sparkmm.maths.nearest import pairs, pruning, sparse_tiles, strangers
from sparkmm.maths.nearest.metrics import Gate, Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs
from sparkmm.maths.nearest.pruning import Pruning
from sparkmm.maths.nearest.shortlist import Shortlist
from sparkmm.maths.nearest.sparse_tiles import Tile

_BATCH_ROWS, _BATCH_PRODUCTS = 8192, 2**27


@dataclass(frozen=True, eq=False)
class _LinedUp:
    """The queries in ``order`` of what a pair must show at the gate, least first."""

    order: Ints
    narrow: Data
    least_dots: Floats


class SparseSearch:
    """``ids`` are the candidates' own, by which pruning breaks ties."""

    def __init__(self, candidates: Rows, ids: Ints, goal: Goal) -> None:
        self.candidates, self._ids, self.goal = candidates, ids, goal
        data = candidates.data
        self._columns, places = blocks.distinct_with_places(data.indices.astype(np.int64))
        self._narrow = blocks.csr(data.data, places, data.indptr, len(self._columns))  # without its empty columns
        self._lengths = np.bincount(places, minlength=len(self._columns))
        self._gate = goal.metric.gate(candidates)
        self._weights: Floats | None = None
        self._tiled: tuple[Pruning | None, list[Tile]] | None = None

    def _narrowed(self, queries: Rows) -> Data:
        return kernels.columns_at(queries.data, self._columns)

    def _tiles(self, thinning: Pruning | None) -> list[Tile]:
        if self._tiled is None or self._tiled[0] is not thinning:
            self._tiled = thinning, sparse_tiles.cut(self._narrow if thinning is None else self._thinned(thinning))
        return self._tiled[1]

    def _thinned(self, thinning: Pruning) -> Data:
        if self._weights is None:
            self._weights = pruning.entry_weights(self.goal.metric, self.candidates, self._ids)
        data, cut_offs = self._narrow, np.zeros(len(self._columns))
        in_own, in_pruned = blocks.matches(self._columns, thinning.columns)
        cut_offs[in_own] = thinning.cut_offs[in_pruned]
        kept = np.flatnonzero(self._weights >= cut_offs[data.indices])
        return blocks.csr(data.data[kept], data.indices[kept], np.searchsorted(kept, data.indptr), data.shape[1])

    def batches(self, queries: Rows, thinning: Pruning | None, most_rows: int) -> Iterator[slice]:
        """A batch takes a second or two at most."""
        products = sparse_tiles.products_per_row(self._narrowed(queries), self._lengths)
        return blocks.cuts(np.maximum(products, _BATCH_PRODUCTS / min(most_rows, _BATCH_ROWS)), _BATCH_PRODUCTS)

    def best(self, queries: Rows, thinning: Pruning | None) -> Pairs:
        goal, narrow = self.goal, self._narrowed(queries)
        if thinning is None:
            found = self._sharing_a_column(queries, narrow, self._tiles(None), goal.k, goal.least)
        else:  # a thinned merit is too low, so a pair under the threshold may yet pass it
            sure = goal.least if goal.k is None else np.inf
            listed = pruning.shortlisted(goal.k)
            rows, columns, _ = self._sharing_a_column(queries, narrow, self._tiles(thinning), listed, -np.inf, sure)
            merits = goal.metric.of_pairs(queries, self.candidates, rows, columns)
            found = pairs.best(Pairs(rows, columns, merits).where(merits >= goal.least), goal.k)
        if not goal.with_strangers:
            return found
        return strangers.added(found, queries, self.candidates, (narrow, self._narrow), goal)

    def _sharing_a_column(
        self, queries: Rows, narrow: Data, tiles: list[Tile], k: int | None, least: float, sure: float = np.inf
    ) -> Pairs:
        """The best ``k`` that reach ``least``, and besides them all that reach ``sure``."""
        shortlist, certain = Shortlist(np.full(len(queries), least), k), []
        lined_up = self._lined_up(queries, narrow, np.minimum(shortlist.floors, sure))
        to_beat: Floats | None = None
        for tile in tiles:
            for found in self._passing(queries, lined_up, tile):
                if sure < np.inf:
                    certain.append(found.where(found.merits >= sure))
                    found = found.where(found.merits < sure)
                shortlist.add(found if to_beat is None else found.where(found.merits > to_beat[found.rows]))
                if k is not None and len(shortlist) > max(2**21, 8 * k * len(queries)):
                    _cut_ties(shortlist, k)
            if k is not None and shortlist.has_grown:
                kth = _cut_ties(shortlist, k)
                to_beat = to_beat if kth is None else kth  # a later candidate loses a tie
                lined_up = self._lined_up(queries, narrow, np.minimum(shortlist.floors, sure))
        found = shortlist.tighten()
        return pairs.joined([pairs.best(found.where(found.merits >= least), k), *certain])

    def _lined_up(self, queries: Rows, narrow: Data, floors: Floats) -> _LinedUp:
        least_dots = self.goal.metric.least_dots(floors, queries)
        order = np.argsort(least_dots)
        return _LinedUp(order, narrow[order], least_dots[order])

    def _gate_of(self, tile: Tile) -> tuple[Gate, tuple[float, float]]:
        """A scale that is nearly the same for all, as for rows of length one, is left out for a margin."""
        at = slice(tile.start, tile.start + tile.by_column.shape[1])
        scale, offset = (None if part is None else part[at] for part in (self._gate.scale, self._gate.offset))
        if scale is not None and scale.max() < 1.01 * scale.min():
            return Gate(None, offset), (1 / scale.max(), 1 / scale.min())
        return Gate(scale, offset), (1.0, 1.0)

    def _passing(self, queries: Rows, lined_up: _LinedUp, tile: Tile) -> Iterator[Pairs]:
        """The pairs that get through the gate, with their merits."""
        gate, margins = self._gate_of(tile)
        least_dots = np.minimum(lined_up.least_dots * margins[0], lined_up.least_dots * margins[1])
        for piece in sparse_tiles.dots(lined_up.narrow, tile):
            at, shown = slice(piece.first_row, piece.first_row + len(piece.pointers) - 1), piece.values
            with np.errstate(invalid="ignore", over="ignore"):
                shown = shown if gate.scale is None else shown * gate.scale.take(piece.columns)
                shown = shown if gate.offset is None else shown + gate.offset.take(piece.columns)
            places = _not_under(shown, piece.pointers, least_dots[at])
            lines = np.repeat(np.arange(at.start, at.stop), np.diff(np.searchsorted(places, piece.pointers)))
            kept = np.flatnonzero(~(shown[places] < least_dots[lines]))
            places, rows = places[kept], lined_up.order[lines[kept]]
            columns = np.add(piece.columns[places], tile.start, dtype=np.int64)
            yield Pairs(
                rows, columns, self.goal.metric.from_dots(piece.values[places], queries, self.candidates, rows, columns)
            )


def _not_under(values: Floats, pointers: Ints, rising: Floats) -> Ints:
    """The places of all values that reach their row's number in ``rising``, and of a few more.

    Each of a few runs of rows is held to its first row's number, since comparing with one number is far quicker than
    with an array. A NaN, as from an overflow, counts as reaching it, so that it is reported.
    """
    under = np.empty(len(values), bool)
    firsts = [*range(0, len(rising), max(32, len(rising) // 8)), len(rising)]
    for first, (low, high) in zip(firsts, pairwise(pointers[firsts].tolist()), strict=False):
        np.less(values[low:high], rising[first], out=under[low:high])
    return np.flatnonzero(np.logical_not(under, out=under))


def _cut_ties(shortlist: Shortlist, k: int) -> Floats | None:
    """Tighten the shortlist. If many ties remain, keep only the earliest, and return each query's k-th merit."""
    found = shortlist.tighten()
    if len(found.rows) <= 2 * k * len(shortlist.floors):
        return None
    shortlist.replace(found := pairs.best(found, k))
    last, kth = pairs.last_of_full_rows(found, k), np.full(len(shortlist.floors), -np.inf)
    kth[last.rows] = last.merits
    return kth
