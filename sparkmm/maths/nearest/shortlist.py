"""The pairs that may yet be among each query's best, while a search goes through the candidates."""

from __future__ import annotations

import numpy as np

from sparkmm.maths.blocks import Floats, Ints
from sparkmm.maths.nearest import pairs
from sparkmm.maths.nearest.pairs import Pairs

_SCORE_BITS = 44  # which leaves room for a million queries in a batch
_SIGN = np.uint64(2**63)


def kth_at_least(rows: Ints, scores: Floats, count: int, k: int) -> Floats:
    """For each of ``count`` rows, a number just under its k-th greatest score, or -inf if it has fewer.

    A row and the leading bits of a score make one whole number, so that one quick sort serves every row.
    """
    dropped = np.uint64(64 - _SCORE_BITS)
    bits = np.asarray(scores, np.float64).view(np.uint64)
    rising = bits ^ ((bits.view(np.int64) >> 63).view(np.uint64) | _SIGN)  # these sort as the scores do
    keys = (rows.astype(np.uint64) << np.uint64(_SCORE_BITS)) | (rising >> dropped)
    keys.sort()
    counts = np.bincount(rows, minlength=count)
    full, found = np.flatnonzero(counts >= k), np.full(count, -np.inf)
    rising = keys[np.cumsum(counts)[full] - k] << dropped
    found[full] = np.fmax(np.where(rising & _SIGN, rising ^ _SIGN, ~rising).view(np.float64), -np.inf)
    return found


class Shortlist:
    """A pair whose score is under its query's *floor* cannot be among the best ``k``. The floors only rise.

    Where scores are not exact, a pair stays unless ``k`` others beat it by more than the doubt about them. That is
    the sum of ``row_doubts`` for the query and ``column_doubts`` for the candidate.
    """

    def __init__(
        self, floors: Floats, k: int | None, row_doubts: Floats | None = None, column_doubts: Floats | None = None
    ) -> None:
        self.floors, self.k, self.row_doubts, self.column_doubts = floors, k, row_doubts, column_doubts
        self._held: list[Pairs] = []
        self._kept = self._added = 0

    def __len__(self) -> int:
        return self._kept + self._added

    def add(self, found: Pairs) -> None:
        self._held.append(found)
        self._added += len(found.rows)

    @property
    def has_grown(self) -> bool:
        """Whether so many pairs have come that `tighten` will pay."""
        return self.k is not None and self._added > max(self._kept, self.k * len(self.floors)) / 2

    def tighten(self) -> Pairs:
        """Raise the floors to what the pairs so far allow, and return those that stay."""
        found = pairs.joined(self._held)
        if self.k is not None:
            surely = found.merits if self.column_doubts is None else found.merits - self.column_doubts[found.columns]
            kth = kth_at_least(found.rows, surely, len(self.floors), self.k)
            np.fmax(self.floors, kth if self.row_doubts is None else kth - self.row_doubts, out=self.floors)
            found = found.where(np.flatnonzero(found.merits >= self.floors[found.rows]))
        self.replace(found)
        return found

    def replace(self, found: Pairs) -> None:
        self._held, self._kept, self._added = [found], len(found.rows), 0
