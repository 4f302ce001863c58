"""Cells of dense rows that lie close together. A sampled search looks only in the few that are nearest a query."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Ints
from sparkmm.maths.nearest import screens
from sparkmm.maths.nearest.metrics import Metric, Rows

ROWS_FOR_A_CELL = 48  # in the sample that the cells are made from
_ROUNDS = 8
_TILE_VALUES = 2**19


def cell_count(candidates: int) -> int:
    return max(1, round(2 * math.sqrt(candidates)))


def _closeness(places: Any, centres: Any, by_direction: bool) -> Iterator[tuple[slice, Any]]:
    """For a few places at a time, a score for each centre that is greatest for the nearest."""
    halved_squares = None if by_direction else np.einsum("ij,ij->i", centres, centres) / 2
    step = max(1, _TILE_VALUES // len(centres))
    for at in (slice(low, low + step) for low in range(0, len(places), step)):
        with np.errstate(all="ignore"):
            scores = places[at] @ centres.T
            if halved_squares is not None:
                scores -= halved_squares
        yield at, scores


def _nearest_centres(places: Any, centres: Any, by_direction: bool) -> Ints:
    found = np.zeros(len(places), np.int64)
    for at, scores in _closeness(places, centres, by_direction):
        found[at] = scores.argmax(axis=1)
    return found


class Cells:
    """Made by k-means, from a random ``sample`` of the ``candidates``."""

    def __init__(self, metric: Metric, sample: Rows, candidates: int, random: np.random.Generator) -> None:
        self._screen = screens.for_metric(metric, sample)
        places, by_direction = self._screen.places(sample), self._screen.by_direction
        count = max(1, min(cell_count(candidates), len(sample) // ROWS_FOR_A_CELL))
        centres = places[random.choice(len(places), count, replace=False)]
        for _ in range(_ROUNDS):
            _, numbers = blocks.distinct_with_places(_nearest_centres(places, centres, by_direction))
            members = sparse.csr_array((np.ones(len(places), np.float32), (numbers, np.arange(len(places)))))
            totals = members @ places
            divisors = norms.row_norms(totals) if by_direction else np.bincount(numbers).astype(np.float64)
            centres = norms.divide_rows(totals, divisors).astype(np.float32)
        sizes = np.bincount(_nearest_centres(places, centres, by_direction), minlength=len(centres))
        self._centres, self._sample_sizes = centres[sizes > 0], np.sort(sizes[sizes > 0])

    def __len__(self) -> int:
        return len(self._centres)

    def homes(self, rows: Rows) -> Ints:
        """The cell that each row lies in."""
        step = blocks.rows_per_block(rows.width, 4)
        places = (self._screen.places(rows.take(slice(low, low + step))) for low in range(0, len(rows), step))
        return np.concatenate([_nearest_centres(some, self._centres, self._screen.by_direction) for some in places])

    def nearest(self, rows: Rows, count: int) -> Any:
        """For each row, the ``count`` nearest cells, with the very nearest first."""
        found = np.empty((len(rows), count), np.int32)
        for at, scores in _closeness(self._screen.places(rows), self._centres, self._screen.by_direction):
            chosen, lines = np.argpartition(scores, -count, axis=1)[:, -count:], np.arange(len(scores))
            first = np.take_along_axis(scores, chosen, axis=1).argmax(axis=1)
            chosen[lines, first], chosen[:, 0] = chosen[:, 0].copy(), chosen[lines, first]
            found[at] = chosen
        return found

    def effort(self, share: float, k: int | None) -> Probing:
        """About that share of the cells, and always enough of them to hold ``k`` rows."""
        enough = int(np.searchsorted(np.cumsum(self._sample_sizes), k or 1)) + 1
        return Probing(self, min(len(self), max(enough, round(share * len(self)))))


@dataclass(frozen=True, eq=False)
class Probing:
    """Each query looks in so many cells."""

    cells: Cells
    probes: int

    @property
    def share(self) -> float:
        """Of the exact search's arithmetic."""
        return self.probes / len(self.cells)

    def __str__(self) -> str:
        return f"each row looked in its nearest {self.probes:,} of {len(self.cells):,} cells"
