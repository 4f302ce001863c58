"""The nearest of some dense candidates, in float64 throughout, for queries that float32 cannot settle.

Such a query may tie with nearly every candidate, as a row of zeros does. The candidates are taken in their own order,
so that one which only ties with the k-th so far has lost, and need not be computed again.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Floats
from sparkmm.maths.nearest import metrics, pairs
from sparkmm.maths.nearest.metrics import ROUNDING, Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs

_TILE_ROWS, _TILE_MERITS = 256, 2**18
_SPARE_TIES = 32  # of many merits that differ only by rounding, this many more than k are computed in full


def best(queries: Rows, candidates: Rows, goal: Goal) -> Pairs:
    found = []
    for low in range(0, len(queries), _TILE_ROWS):
        some = _best_of_few(queries.take(slice(low, low + _TILE_ROWS)), candidates, goal)
        found.append(some._replace(rows=some.rows + low))
    return pairs.joined(found)


def _rounding(merits: Floats, goal: Goal) -> Floats:
    """How close to these merits another must be to count as tied with them."""
    sizes = np.ones(len(merits)) if goal.metric.ignores_length else np.abs(merits)
    return ROUNDING * np.where(np.isfinite(sizes), sizes, 0)


def _room_under_threshold(queries: Rows, candidates: Rows, goal: Goal) -> Floats:
    """How far under the threshold BLAS may put a pair that passes it."""
    share = 16 * metrics.dense_rounding(queries.width)
    if goal.metric.ignores_length:
        return np.full(len(queries), share)
    if isinstance(goal.metric, metrics.Euclidean):
        return np.full(len(queries), share * abs(goal.least))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(share * np.sqrt(queries.squares) * np.sqrt(candidates.squares.max()), nan=np.inf)


def _best_of_few(queries: Rows, candidates: Rows, goal: Goal) -> Pairs:
    with np.errstate(over="ignore"):
        floors = goal.least - _room_under_threshold(queries, candidates, goal)
    left, held = blocks.as_float64(queries.data), [pairs.joined([])]
    step = max(64, min(_TILE_MERITS // len(queries), 4 * _TILE_MERITS // max(queries.width, 1)))
    for start in range(0, len(candidates), step):
        tile = candidates.take(slice(start, start + step))
        with np.errstate(over="ignore", invalid="ignore"):
            dots = left @ blocks.as_float64(tile.data).T
        merits = _merits(dots, queries, tile, floors, goal)
        passed = (merits >= floors[:, None]) & (merits > -np.inf)
        if goal.k is not None:
            _thin(passed, merits, goal.k, goal)
        rows, columns = np.divmod(np.flatnonzero(passed), len(tile))
        in_full = goal.metric.of_pairs(queries, tile, rows, columns)
        held.append(Pairs(rows, columns + start, in_full).where(in_full >= goal.least))
        if goal.k is not None and len(rows) and sum(len(some.rows) for some in held[1:]) >= len(held[0].rows) / 8:
            held = [pairs.best(pairs.joined(held), goal.k)]
            last = pairs.last_of_full_rows(held[0], goal.k)
            floors[last.rows] = np.nextafter(last.merits + _rounding(last.merits, goal), np.inf)
    return pairs.best(pairs.joined(held), goal.k)


def _merits(dots: Any, queries: Rows, tile: Rows, floors: Floats, goal: Goal) -> Any:
    """A tile of merits. A distance that cannot reach its floor is left out, as it may be dear to compute."""
    metric, everywhere = goal.metric, (np.arange(len(queries))[:, None], np.arange(len(tile)))
    if not isinstance(metric, metrics.Euclidean):
        return metric.from_dots(dots, queries, tile, *everywhere)
    rows, columns = np.nonzero(metric.at_best(dots, queries, tile, *everywhere) >= floors[:, None])
    merits = np.full(dots.shape, -np.inf)
    merits[rows, columns] = metric.from_dots(dots[rows, columns], queries, tile, rows, columns)
    return merits


def _thin(passed: Any, merits: Any, k: int, goal: Goal) -> None:
    """Where many have ``passed``, keep those that beat the tile's k-th, and the first of those that tie with it."""
    busy = np.flatnonzero(np.count_nonzero(passed, axis=1) > k + _SPARE_TIES)
    if len(busy):
        merits = merits[busy]
        kth = np.partition(merits, -k, axis=1)[:, -k]
        low, high = ((kth + sign * _rounding(kth, goal))[:, None] for sign in (-1, 1))
        tied = (merits >= low) & (merits <= high)
        passed[busy] &= (merits > high) | (tied & (np.cumsum(tied, axis=1) <= k + _SPARE_TIES))
