"""A few *common* columns, which many rows use, cost a sparse search most of its time. A query can often skip them.

What some entries of a query add to an inner product is at most their norm, times the norm of the candidate's entries
in the common columns. While that is too little to reach the query's floor, no candidate can be near by those entries
alone. They are then left out of the product, and added afterwards for the few pairs that could still be near.

A *bold* search skips more than that, and so misses pairs that share nothing but skipped columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Data, Floats, Ints

MOST_COMMON = 256
FEWEST_ENTRIES = 128  # in a common column. Skipping a shorter one saves less than it costs.
_MOST_SKIPPED = 64  # by one query
SAFE_SHARE = 0.99  # of the norm that could just reach the floor, which leaves room for rounding


@dataclass(frozen=True)
class Boldness:
    """A query skips so many ``times`` the norm that is safe. That leaves this ``share`` of the products."""

    times: float
    share: float

    def __str__(self) -> str:
        return f"each row skipped its most common columns, which left about {self.share:.0%} of the products"


def moved_last(data: Data, common: Ints) -> Data:
    """A float64 copy with sorted columns, in which the ``common`` ones come last, in their given order.

    Inner products add their columns in order. So adding the last ones afterwards gives the very same sum.
    """
    order = np.argsort(common)
    below = np.searchsorted(common[order], data.indices)
    is_common = np.append(common[order], -1)[below] == data.indices
    columns = np.where(is_common, data.shape[1] - len(common) + np.append(order, 0)[below], data.indices - below)
    moved = blocks.csr(data.data.astype(np.float64), columns, data.indptr.copy(), data.shape[1])
    moved.sort_indices()
    moved.eliminate_zeros()
    return moved


class Tails:
    """The norms of the last entries of some queries, as far as those lie in the columns from ``first_common`` on."""

    def __init__(self, queries: Data, first_common: int) -> None:
        ends = queries.indptr[1:]
        in_common = np.diff(np.append(0, np.cumsum(queries.indices >= first_common))[queries.indptr])
        most = np.clip(np.minimum(in_common, np.diff(queries.indptr) - 1), 0, _MOST_SKIPPED)  # one entry always stays
        from_end = np.arange(1, most.max(initial=0) + 1)[:, None]
        with np.errstate(over="ignore"):
            norms = np.hypot.accumulate(np.abs(queries.data[np.maximum(ends - from_end, 0)]), axis=0) * (1 + 1e-9)
        self._norms = np.vstack([np.zeros(len(ends)), np.where(from_end <= most, norms, np.inf)])  # row j: of j entries

    def under(self, allowed: Floats) -> tuple[Ints, Floats]:
        """For each query, how many of its last entries have a norm under ``allowed``, and that norm."""
        counts = (self._norms[1:] < allowed).sum(axis=0)
        return counts, self._norms[counts, np.arange(len(counts))]
