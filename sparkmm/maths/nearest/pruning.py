"""Thin the long columns of sparse candidates, which cost a search nearly all its time.

A search multiplies each entry of a query by every entry in the same column of the candidates. A sampled search keeps
only the entries of each column that weigh most in their own rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Floats, Ints
from sparkmm.maths.nearest.metrics import Metric, Rows

_FEWEST_KEPT = 16


def shortlisted(k: int | None) -> int:
    """How many candidates of each query are computed in full, as their thinned merits are only a guide."""
    return 32 if k is None else 2 * k + 10


def entry_weights(metric: Metric, rows: Rows, ids: Ints) -> Floats:
    """Of equal weights, that of the earlier row counts as a little more, since it would win a tie."""
    data = rows.data if metric.name == "dot" else norms.divide_rows(rows.data, norms.row_norms(rows.data))
    return np.abs(data.data) * np.repeat(1 - 2.0**-16 * np.log1p(ids) / 64, np.diff(data.indptr))


@dataclass(frozen=True, eq=False)
class Pruning:
    """In each of ``columns``, the entries that weigh less than its cut-off are left out."""

    columns: Ints
    cut_offs: Floats
    longest: int  # about how many entries a column keeps
    share: float  # of the exact search's arithmetic

    def __str__(self) -> str:
        return f"each column kept its {self.longest:,} heaviest entries"


class ColumnWeights:
    """The entries' weights, column by column, in a random ``sample`` of one in ``rows_for_each`` candidates."""

    def __init__(self, metric: Metric, sample: Rows, ids: Ints, rows_for_each: float, queries: blocks.Data) -> None:
        """``queries`` are a sample too. They show how often each column is used."""
        self._columns, places = blocks.distinct_with_places(sample.data.indices.astype(np.int64))
        weights = entry_weights(metric, sample, ids)
        heaviest = np.argsort(-weights)
        in_order = np.sort(places[heaviest] * len(places) + np.arange(len(places))) % max(len(places), 1)
        self._weights = weights[heaviest[in_order]]  # by column, and heaviest first in each
        self._lengths = np.bincount(places, minlength=len(self._columns))
        self._rows_for_each = rows_for_each
        used, uses = np.unique(queries.indices, return_counts=True)
        in_own, in_used = blocks.matches(self._columns, used.astype(np.int64))
        self._used_lengths, self._uses = self._lengths[in_own], uses[in_used]

    def _share(self, longest: int) -> float:
        whole = int(self._uses @ self._used_lengths)
        return int(self._uses @ np.minimum(self._used_lengths, longest)) / whole if whole else 1.0

    def effort(self, share: float, k: int | None) -> Pruning:
        """The cut-offs that leave about that share of the work. No column keeps fewer than ``k`` entries."""
        low, high = max(_FEWEST_KEPT, k or 1), int(self._lengths.max(initial=0))
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self._share(middle) < share else (low, middle)
        long = np.flatnonzero(self._lengths > low)
        cut_offs = self._weights[(np.cumsum(self._lengths) - self._lengths)[long] + low - 1]
        return Pruning(self._columns[long], cut_offs, round(low * self._rows_for_each), self._share(low))
