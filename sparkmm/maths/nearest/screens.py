"""Dense rows as float32 coordinates, whose inner product is a *score* that ranks a query's candidates as merits do.

Scores are quick but not exact, so they only screen the candidates. Each comes with a proven doubt: a candidate's
score is raised by half its own doubt, and it is then never lower than the truth by more than half its query's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.maths import norms
from sparkmm.maths.blocks import Floats, Ints
from sparkmm.maths.nearest import metrics
from sparkmm.maths.nearest.metrics import Metric, Rows

_PIECE_VALUES = 2**17
_LONGEST = 2.0**30  # candidates are scaled to this length, far from both ends of float32's range
_UNDERFLOW = 1e-25  # more than all that can be lost below float32's range


@dataclass(frozen=True, eq=False)
class Screened:
    """Coordinates, and the doubt about each row's scores. A query with infinite doubt cannot be screened."""

    coordinates: Any
    doubts: Floats
    sizes: Floats  # what a screen needs to know of each row besides


def _error_share(width: int) -> float:
    """A float32 inner product of rounded rows is off by at most this share of the product of their norms."""
    share = (width + 8) * 2.0**-24
    return share / max(1 - share, 2.0**-24)


def _in_pieces(
    rows: Rows, order: Ints | None, change: Callable[[Any], tuple[Any, Floats]], spare_columns: int
) -> tuple[Any, Floats]:
    """The float32 coordinates and the sizes that ``change`` gives for the rows, taken in that ``order``."""
    coordinates, sizes = np.ones((len(rows), rows.width + spare_columns), np.float32), np.empty(len(rows))
    step = max(1, _PIECE_VALUES // max(rows.width, 1))
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        for at in (slice(low, low + step) for low in range(0, len(rows), step)):
            piece = np.asarray(rows.data[at if order is None else order[at]], np.float64)
            coordinates[at, : rows.width], sizes[at] = change(piece)
    return coordinates, sizes


class Angles:
    """For the cosine and the correlation, the score is the merit."""

    by_direction = True  # whether rows lie together when they point the same way

    def __init__(self, metric: Metric, candidates: Rows) -> None:
        self._metric, self._share = metric, _error_share(candidates.width)

    def _centred(self, piece: Any) -> Any:
        return piece - piece.mean(axis=1, keepdims=True) if self._metric.is_centred else piece

    def _placed(self, piece: Any) -> tuple[Any, Floats]:
        piece = self._centred(piece)
        lengths = norms.row_norms(piece)
        return norms.divide_rows(piece, lengths), lengths

    def places(self, rows: Rows) -> Any:
        """Coordinates in which rows that are near under the metric lie close together."""
        return np.nan_to_num(_in_pieces(rows, None, self._placed, 0)[0], copy=False, posinf=0, neginf=0)

    def queries(self, rows: Rows) -> Screened:
        coordinates, sizes = _in_pieces(rows, None, self._placed, 0)
        return Screened(coordinates, np.full(len(rows), 2 * self._share), sizes)

    def candidates(self, rows: Rows, order: Ints) -> Screened:
        coordinates, sizes = _in_pieces(rows, order, self._placed, 0)
        return Screened(coordinates, np.zeros(len(rows)), sizes)

    def scores_for(self, merit: float, queries: Screened) -> Floats:
        """For each query, the score of a pair that has this merit."""
        return np.full(len(queries.sizes), merit)

    def finish(self, scores: Any, candidates: Floats, queries: Floats, columns: Ints) -> None:
        """Turn a tile's inner products into scores, by the sizes of its candidates and of its columns' queries."""


class Overlaps(Angles):
    """For Jaccard's index, the inner product counts the shared columns."""

    def _counted(self, rows: Rows, order: Ints | None, doubt: float) -> Screened:
        coordinates, sizes = _in_pieces(rows, order, lambda piece: (piece, piece.sum(axis=1)), 0)
        return Screened(coordinates, np.full(len(rows), doubt), np.maximum(sizes, 1).astype(np.float32))

    def queries(self, rows: Rows) -> Screened:
        return self._counted(rows, None, 2.0**-21 if rows.width < 2**23 else np.inf)

    def candidates(self, rows: Rows, order: Ints) -> Screened:
        return self._counted(rows, order, 0.0)

    def finish(self, scores: Any, candidates: Floats, queries: Floats, columns: Ints) -> None:
        unions = candidates[:, None] + queries[columns]
        unions -= scores
        scores /= unions


class InnerProducts(Angles):
    """Each query has length one, which does not change its ranking. A last column adds the candidate's doubt."""

    def __init__(self, metric: Metric, candidates: Rows) -> None:
        super().__init__(metric, candidates)
        self._unit = _largest(candidates.data) or 1.0

    def queries(self, rows: Rows) -> Screened:
        coordinates, sizes = _in_pieces(rows, None, self._placed, 1)
        return Screened(coordinates, np.where(np.isfinite(sizes), _UNDERFLOW, np.inf), sizes)

    def candidates(self, rows: Rows, order: Ints) -> Screened:
        def scaled(piece: Any) -> tuple[Any, Floats]:
            piece = self._centred(piece / self._unit) * _LONGEST
            return piece, norms.row_norms(piece)

        coordinates, sizes = _in_pieces(rows, order, scaled, 1)
        coordinates[:, -1] = self._share * sizes
        return Screened(coordinates, 2 * self._share * sizes, sizes)

    def scores_for(self, merit: float, queries: Screened) -> Floats:
        with np.errstate(all="ignore"):
            sizes = np.log(abs(merit)) - np.log(queries.sizes) - np.log(self._unit) + np.log(_LONGEST)
            return np.fmax(np.copysign(np.exp(sizes), merit), -np.inf)


class Distances(Angles):
    """The score is ``q·c - |c|²/2``, with the origin among the candidates so that little cancels."""

    by_direction = False

    def __init__(self, metric: Metric, candidates: Rows) -> None:
        super().__init__(metric, candidates)
        self._unit = 2.0 ** min(int(np.frexp(_largest(candidates.data))[1]), 1023)
        some = np.asarray(candidates.data[:: max(1, len(candidates) // 256)], np.float64)
        self._origin = np.median(some / self._unit, axis=0)

    def _placed(self, piece: Any) -> tuple[Any, Floats]:
        piece = (piece / self._unit - self._origin) * _LONGEST
        squares = np.einsum("ij,ij->i", piece, piece)
        return np.where(squares[:, None] < _LONGEST**4, piece, 0), squares

    def queries(self, rows: Rows) -> Screened:
        coordinates, squares = _in_pieces(rows, None, self._placed, 1)
        return Screened(
            coordinates, np.where(squares < _LONGEST**4, self._share * squares + _UNDERFLOW, np.inf), squares
        )

    def candidates(self, rows: Rows, order: Ints) -> Screened:
        coordinates, squares = _in_pieces(rows, order, self._placed, 1)
        coordinates[:, -1] = (self._share - 0.5) * squares
        return Screened(coordinates, 2 * self._share * squares, squares)

    def scores_for(self, merit: float, queries: Screened) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.fmax((queries.sizes - (np.float64(merit) / self._unit * _LONGEST) ** 2) / 2, -np.inf)


def _largest(values: Any) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def for_metric(metric: Metric, candidates: Rows) -> Angles:
    if isinstance(metric, metrics.Euclidean):
        return Distances(metric, candidates)
    if isinstance(metric, metrics.Jaccard):
        return Overlaps(metric, candidates)
    return (Angles if metric.ignores_length else InnerProducts)(metric, candidates)
