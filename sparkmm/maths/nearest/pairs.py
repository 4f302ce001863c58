"""Pairs of a query and a candidate, and how the best of them are chosen.

The answer for some queries is a *ranking*: a sparse block with a row for each query, whose entries stand best first,
with a tie going to the earlier column. Unlike other sparse blocks, it may store zeros.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.nearest.metrics import Metric


@dataclass(frozen=True, eq=False)
class Goal:
    """For each query, the best ``k`` candidates whose merit is at least ``least``. None stands for all of them."""

    metric: Metric
    k: int | None
    least: float = -math.inf
    with_strangers: bool = True  # whether two sparse rows with an inner product of zero count as a pair
    common_columns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # of sparse rows, the longest last
    may_compile: bool = False  # whether a sparse search is long enough to wait for the compiled loop


class Pairs(NamedTuple):
    rows: Ints
    columns: Ints
    merits: Floats

    def where(self, chosen: Any) -> Pairs:
        return Pairs(self.rows[chosen], self.columns[chosen], self.merits[chosen])


def joined(several: Sequence[Pairs]) -> Pairs:
    nothing = Pairs(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    return several[0] if len(several) == 1 else Pairs(*map(np.concatenate, zip(nothing, *several, strict=True)))


def places_in_rows(counts: Ints) -> Ints:
    """For items that stand row by row, ``counts`` in each, every item's place in its row, from zero."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _order(pairs: Pairs) -> Ints:
    """By row, merit and column. Sorting whole numbers three times is several times as quick as ``np.lexsort``."""
    rows, columns, merits = pairs
    size, width = len(rows), int(columns.max(initial=0)) + 1
    if size < 1024 or size * max(width, int(rows.max()) + 1) >= 2**63:
        return np.lexsort((columns, -merits, rows))
    by_merit = np.argsort(-merits)
    ordered = merits[by_merit]
    levels = np.cumsum(np.append(False, ordered[1:] != ordered[:-1]))
    by_merit = by_merit[np.argsort(levels * width + columns[by_merit])]
    return by_merit[np.sort(rows[by_merit] * size + np.arange(size)) % size]


def best(pairs: Pairs, k: int | None) -> Pairs:
    """Each row's best ``k``, in the order of a ranking. A pair that is listed twice is kept once."""
    pairs = pairs.where(_order(pairs))
    repeated = (pairs.columns[1:] == pairs.columns[:-1]) & (pairs.rows[1:] == pairs.rows[:-1])
    pairs = pairs.where(np.append(True, ~repeated)) if repeated.any() else pairs
    return pairs if k is None else pairs.where(places_in_rows(np.bincount(pairs.rows)) < k)


def last_of_full_rows(ranked: Pairs, k: int) -> Pairs:
    """From what `best` gave, the k-th pair of each row that has so many."""
    counts = np.bincount(ranked.rows)
    return ranked.where(np.cumsum(counts)[counts == k] - 1)


def as_ranking(ranked: Pairs, index: Ints, width: int) -> Block:
    """The pairs' rows are positions in ``index``."""
    pointers = np.append(0, np.cumsum(np.bincount(ranked.rows, minlength=len(index))))
    return Block(index, blocks.csr(ranked.merits, ranked.columns, pointers, width))


def of_ranking(ranking: Block, positions: Ints | None = None) -> Pairs:
    data = ranking.data
    positions = np.arange(len(ranking)) if positions is None else positions
    return Pairs(np.repeat(positions, np.diff(data.indptr)), data.indices.astype(np.int64), data.data)


def merged(rankings: Sequence[Block], k: int | None) -> Block:
    """One ranking from several, each of which has seen some of the candidates for some of the queries."""
    if len(rankings) == 1:
        return rankings[0]
    index = np.unique(np.concatenate([ranking.index for ranking in rankings]))
    found = joined([of_ranking(ranking, np.searchsorted(index, ranking.index)) for ranking in rankings])
    return as_ranking(best(found, k), index, rankings[0].width)


def without(ranking: Block, own: Ints, k: int | None) -> Block:
    """The best ``k`` of each row that are not in that row's column of ``own``."""
    found = of_ranking(ranking)
    found = found.where(found.columns != own[found.rows])
    found = found if k is None else found.where(places_in_rows(np.bincount(found.rows)) < k)
    return as_ranking(found, ranking.index, ranking.width)
