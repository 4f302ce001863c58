"""The product by SELECT: the sample of `dkm`, taken in one pass.

Each task offers its terms, with their weights, to a reservoir that keeps the rows of those it has drawn so far.
Reservoirs merge, so the driver ends with c independent draws in proportion to weight, and needs no fetch.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms import boosting, one_pass
from sparkmm.algorithms.estimate import Estimate
from sparkmm.algorithms.one_pass import OnePass
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.summing import Drawn, Sums
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import first_read, passes
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import Source
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks, bounds, kernels, norms, sampling, streams
from sparkmm.maths.blocks import Block
from sparkmm.maths.bounds import Spread
from sparkmm.maths.census import Census
from sparkmm.maths.reservoirs import Reservoir, Selected

_FIRST_BYTES = 2**27  # what the first attempt at rtol may hold
_MOST_DRAWS = 2**24


class Select(OnePass):
    spread = Spread(1.0, 1.0)

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        a, b = self.a.source, self.b.source
        selected = self._selected(size, number)
        reservoir, left = selected.reservoir, _rows(selected, a, column=1)
        right = left if a is b else _rows(selected, b, column=2)
        if not reservoir.total:
            yield one_pass.of_zeros(left, right, "select", size)
            return
        draws = sampling.taken(reservoir.ids, reservoir.weights / reservoir.total, self.repetitions)
        of_a = one_pass.rows_at(left, draws.ids)
        sums = Sums(Drawn(of_a, of_a if a is b else one_pass.rows_at(right, draws.ids), draws), lambda: reservoir.total)
        estimate = Estimate(sums, boosting.vote(sums))
        accuracy = estimate.accuracy(reservoir.total, self.delta(number))
        yield Attempt(lambda: accuracy, lambda: estimate.outcome(lambda: accuracy, "select", self.reason, size))

    def _selected(self, size: int, number: int) -> Selected:
        """The one pass, unless the read that found an RDD's shape has drawn enough already."""
        a, b, seed, draws = self.a.source, self.b.source, self.request.seed, size * self.repetitions
        sampling.require_drawable(draws)
        if self.nbytes(size) > self.room:
            raise TooLargeError(
                f"Holding {text.count(draws, 'draw')} would take {text.size(self.nbytes(size))}, and the limit is "
                f"{text.size(self.room)}. Ask for less accuracy, or use the method 'dkm', which keeps them distributed."
            )
        key, same = streams.key(seed, streams.Stage.SELECT, number), a is b

        def fill(part: Iterator[Pair]) -> Selected:
            return Selected.of((_offer(pair, same) for pair in part), draws, key)

        early = a.learnt.selected.pop(seed, None)
        if early is not None and same and not number and early.reservoir.size >= draws:
            found = early.first(draws)
        else:
            found = passes.fold(Pairs(a, b), fill, Selected.merge, nbytes=self.nbytes(size), what="selecting terms")
        if not math.isfinite(found.reservoir.total):
            raise kernels.overflow()
        return found

    @classmethod
    def wanted_size(cls, request: Request) -> int:
        size = super().wanted_size(request)
        return (
            size if request.rtol is None else max(bounds.PROBE_DRAWS, min(size, 2**20 // cls.repetitions_for(request)))
        )

    def first_size(self) -> int:
        size = super().first_size()
        is_free = self.request.rtol is not None and not (self.a.transposed or self.b.transposed)
        while is_free and size > 1024 and self.nbytes(size) > _FIRST_BYTES:
            size = int(0.9 * size)
        return size

    def nbytes(self, size: int) -> float:
        draws = size * self.repetitions
        return 24.0 * draws + sum(passes.size_of_rows(source, draws) for source in {self.a.source, self.b.source})

    def is_too_many(self, rows: int) -> bool:
        return rows > _MOST_DRAWS

    def in_words(self, rows: int) -> str:
        return text.count(rows, "draw")

    @classmethod
    def early_work(cls, request: Request, room: int) -> first_read.Work | None:
        draws = cls.wanted_size(request) * cls.repetitions_for(request)
        most_bytes = room if request.rtol is None else min(room, _FIRST_BYTES)
        return _EarlyDraws(draws, request.seed, most_bytes) if draws <= _MOST_DRAWS else None


def _offer(pair: Pair, same: bool) -> tuple[Any, ...]:
    """The terms' ids and weights, and the rows behind them."""
    left = norms.row_norms(pair[0].data)
    with np.errstate(over="ignore"):
        weights = left * (left if same else norms.row_norms(pair[1].data))
    if not np.isfinite(weights).all():
        raise kernels.overflow()
    return pair[0].index, weights, pair[0].data, *([] if same else [pair[1].data])


def _rows(selected: Selected, source: Source, column: int) -> Block:
    found = [source.packing.conform(Block(batch[0], batch[column])) for batch in selected.batches]
    return blocks.joined(found or [source.packing.empty()])


@dataclass(frozen=True)
class _EarlyDraws:
    """Draw ``size`` of a Gram matrix's terms, or fewer once their rows would take well over ``most_bytes``."""

    size: int
    seed: int
    most_bytes: float
    needs_ids = True

    def _fitted(self, held: Selected, seen: Census) -> Selected:
        if seen.nbytes <= self.most_bytes:
            return held
        each = seen.nbytes / seen.rows
        if 0 < 12 * seen.entries < seen.nbytes:  # the rows are sparse, and sampling favours the longer ones
            each = max(each, 12 * seen.squares / seen.entries)
        return held.first(max(1024, int(1.25 * self.most_bytes / each)))

    def of(self, part: Iterator[Block]) -> Selected:
        held, seen, key = Selected(Reservoir(self.size)), Census(), streams.key(self.seed, streams.Stage.SELECT, 0)
        for block in part:
            seen += Census.of([block])
            ids, weights, rows = _offer((block, block), same=True)
            held = self._fitted(held, seen).offered(ids, weights, key, rows)
        return held.pruned()

    def merge(self, left: Selected, right: Selected, seen: Census) -> Selected:
        size = min(left.reservoir.size, right.reservoir.size)
        return self._fitted(left.first(size).merge(right.first(size)), seen)

    def leave(self, source: Source, result: Selected) -> None:
        source.learnt.selected[self.seed] = result
