"""Covariance and correlation with unknown values: each pair of columns is over the rows in which both are known."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from sparkmm import limits, text
from sparkmm.algorithms import costs, product
from sparkmm.algorithms.outcome import Accuracy, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.product import Multiplied
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.statistics import ranking
from sparkmm.distributed import gaps, memory, passes, reads, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import Source, View, engine_used, resources_for
from sparkmm.engine import engine_for
from sparkmm.errors import UsageError
from sparkmm.maths import blocks, kernels, pairwise
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.pairwise import PairMoments

_REASON = "values are unknown, so each pair of columns is summed over the rows in which both are known"
_LEAST_COMPILED_WORK = 10**10  # rows times pairs. For less, loading Numba takes longer than it saves.
_WIDEST_TILE = 2048
_ARRAYS_IN_A_TILE = 6


class PairwiseStatistic:
    """It has the methods of a `Statistic`."""

    def __init__(self, name: str, A: Labelled, asked: Request, ddof: int, of_ranks: bool) -> None:
        if asked.method not in ("auto", "exact") or asked.samples is not None:
            raise UsageError(f'With missing="unknown" the {name} is always exact. Leave out method and samples.')
        self._name, self._matrix, self._asked, self._ddof, self._of_ranks = name, A, asked, ddof, of_ranks
        self._view, self.observations = gaps.observed(A.view), Observations.of(A)
        width = self._view.shape[1]
        limits.require_room(18.0 * width**2, f"The {name} of {width:,} columns", "Take fewer, with A[:, columns].")

    def largest(self, k: int, diagonal: bool) -> None:
        """No search can find these without forming the statistic."""

    def plan(self) -> Planned:
        rows, width = View(shuffle.by_rows(self._view)), self._view.shape[1]
        one, count = costs.exact_product(rows, rows), 1 if self._of_ranks else len(_tiles(rows.source))
        cost = costs.Cost(count, count * one.bytes, 5.5 * one.flops, 5.5 * one.seconds)
        place = "driver" if rows.source.is_resident else "executors"
        used = engine_for(rows.source.placement).name
        return Planned("exact", _REASON, (width, width), rows.shape[0], place, cost, cost, used)

    def run(self) -> Multiplied:
        A, view = self._matrix, self._view
        with reads.counting() as seen:
            values = self._values()
        shown = value = memory.view_of(values)
        if undefined := int(np.count_nonzero(np.isnan(values))):
            value = memory.view_of(np.nan_to_num(values))
            shown.source.undefined = (
                f"This {self._name} has {text.count(undefined, 'NaN', 'NaNs')}, for pairs of columns with too few "
                "known values in common, so it cannot be an operand. Fill them in its to_numpy()."
            )
        outcome = Outcome(value, _no_factors, Accuracy, "exact", _REASON, view.shape[0], shown=shown)
        made = product.passes(outcome, 0, view.source.times_read(seen), view, view)
        axes, present = (A.axes[1], A.axes[1]), (A.view.present[1], A.view.present[1])

        def truth() -> View:
            return memory.view_of(np.nan_to_num(self._values()))

        used = engine_used(seen, view.source)
        return Multiplied(outcome, truth, axes, self._asked, made, used, present, self.observations)

    def _values(self) -> Floats:
        if self._of_ranks:
            return ranking.pairwise(self._view)
        source = shuffle.by_rows(self._view)
        values = np.full((source.width, source.width), np.nan)
        for left, right in _tiles(source):
            if (found := _moments(source, left, right)) is not None:
                tile = found.covariance(self._ddof) if self._name == "covariance" else found.correlation()
                values[left, right] = kernels.mirror(tile) if left == right else tile
                values[right, left] = values[left, right].T
        return values


def _no_factors() -> NoReturn:
    raise UsageError("A pairwise statistic is not a product of two matrices, so it has no factors.")


def _tiles(source: Source) -> list[tuple[slice, slice]]:
    """Each takes a pass. A task holds several arrays as large as one of them."""
    fitting = int((resources_for(source).summary_bytes / (8 * _ARRAYS_IN_A_TILE)) ** 0.5)
    count = -(-source.width // max(1, min(_WIDEST_TILE, fitting)))
    edges = [source.width * i // max(count, 1) for i in range(count + 1)]
    return list(itertools.combinations_with_replacement(itertools.starmap(slice, itertools.pairwise(edges)), 2))


def _moments(source: Source, left: slice, right: slice) -> PairMoments | None:
    may_compile = source.stored * source.width**2 >= _LEAST_COMPILED_WORK

    def add_up(part: Iterator[Block]) -> PairMoments | None:
        return pairwise.summed((piece.data for piece in blocks.split_all(part) if len(piece)), left, right, may_compile)

    def merge(these: PairMoments | None, those: PairMoments | None) -> PairMoments | None:
        return these.merge(those) if these is not None and those is not None else these or those

    nbytes = 8.0 * _ARRAYS_IN_A_TILE * (left.stop - left.start) * (right.stop - right.start)
    return passes.fold(source, add_up, merge, nbytes=nbytes, what="summing pairs of columns")
