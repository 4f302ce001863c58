"""The recall of a search is the share of the true pairs that it returns. A pair that ties with a true one counts."""

from __future__ import annotations

import math

import numpy as np

from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.nearest import pairs

_STAKES = 2.0 ** -np.arange(6) * 0.95


def counts(ranking: Block) -> Ints:
    return np.diff(ranking.data.indptr).astype(np.int64)


def missed(found: Block, truth: Block, sign: float) -> Ints:
    """For each row, how many true pairs were not found. ``sign`` turns the rankings' values into merits."""
    true_counts, least = counts(truth), np.full(len(truth), np.inf)
    filled = np.flatnonzero(true_counts)
    least[filled] = sign * truth.data.data[truth.data.indptr[filled + 1] - 1]

    def above_and_tied(ranking: Block) -> tuple[Ints, Ints]:
        rows, _, values = pairs.of_ranking(ranking)
        above, tied = sign * values > least[rows], sign * values == least[rows]
        return np.bincount(rows[above], minlength=len(truth)), np.bincount(rows[tied], minlength=len(truth))

    (above, tied), true_tied = above_and_tied(found), above_and_tied(truth)[1]
    # A tie stands in for a true pair of the same value, and never for a better one.
    return np.maximum(true_counts - above - np.minimum(tied, true_tied), 0)


def mean_at_most(shares: Floats, delta: float) -> float:
    """A bound on the mean of independent draws between 0 and 1, which fails with a chance of at most ``delta``.

    Suppose that the mean is m, and bet a fixed stake s that each draw x is less. The capital grows by the factor
    1 + s(m - x), which is 1 on average. By Ville's inequality it ever reaches 1/delta with a chance of at most delta,
    and so does the average over a few stakes. The bound is the least m for which it has got there. It holds however
    the number of draws was chosen, so one may go on drawing until it is good enough.
    """
    values, repeats = np.unique(shares, return_counts=True)

    def is_ruled_out(mean: float) -> bool:
        capitals = (np.log1p(_STAKES[:, None] * (mean - values)) * repeats).sum(axis=1)
        return bool(np.logaddexp.reduce(capitals) >= math.log(len(_STAKES) / delta))

    low, high = 0.0, 1.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if is_ruled_out(middle) else (middle, high)
    return high


def at_least(missed_by_row: Ints, most_missed: int, found_per_row: float, are_all_true: bool, delta: float) -> float:
    """A lower bound on the recall, from what some random rows missed. No row may miss more than ``most_missed``.

    ``found_per_row`` is over all the rows. No row has fewer true pairs than were found for it. If those that were
    found ``are_all_true``, as under a threshold alone, then the true pairs are those and the missed ones.
    """
    missed_per_row = most_missed * mean_at_most(missed_by_row / most_missed, delta)
    true_per_row = found_per_row + (missed_per_row if are_all_true else 0)
    return max(0.0, 1 - missed_per_row / true_per_row) if true_per_row else 0.0
