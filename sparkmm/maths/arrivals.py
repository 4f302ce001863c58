"""A sample that is drawn and summed while its terms go by, before their total weight W is known.

As in `reservoirs`, each term rings at random times, at a rate equal to its weight. The rings before a ``deadline`` are
the draws. Their number c is random, but given c they are c independent draws in proportion to weight. So each can be
added at once, over its own weight, and the sum is multiplied by W/c at the end. A term that would ring more than once
on average is *heavy*: it is added exactly, and its weight is left out of W.
"""

from __future__ import annotations

import numpy as np

from sparkmm.maths import blocks, bounds, deflation, kernels, norms, streams
from sparkmm.maths.blocks import Block, Data, Floats, Ints
from sparkmm.maths.deflation import Directions
from sparkmm.maths.reservoirs import Reservoir, Selected

_BATCH_BYTES = 2**23


def rings_before(deadline: float, ids: Ints, weights: Floats, key: int) -> Ints:
    """How often each term rings before the deadline, at the times that a `Reservoir` with this key gives it."""
    counts, clocks = np.zeros(len(ids), np.int64), np.zeros(len(ids))
    going, limits = np.flatnonzero(weights), weights * deadline
    while len(going):
        clocks[going] -= np.log(streams.uniforms(key, ids[going], counts[going]))
        going = going[clocks[going] < limits[going]]
        counts[going] += 1
    return counts


class _Terms:
    """A sum of terms. While they take less room than their sum would, it holds the terms themselves."""

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        self._sum = kernels.Sum(shape, symmetric, is_sparse=False)
        self._held: list[tuple[Floats, Floats]] = []

    def add(self, rows: list[Floats], factors: Floats) -> None:
        roots = np.sqrt(factors)[:, None]
        scaled = [side * roots for side in rows]
        self._held.append((scaled[0], scaled[-1]))
        self._add_if_many()

    def _add_if_many(self) -> None:
        if sum(len(left) for left, _ in self._held) >= min(self._sum.shape) // 2:
            self._add_held()

    def _add_held(self) -> None:
        while self._held:
            self._sum.add(*self._held.pop())
        self._sum.close()

    def merge(self, other: _Terms) -> None:
        self._sum.merge(other._sum)
        self._held += other._held
        self._add_if_many()

    def result(self) -> Floats:
        self._add_held()
        return self._sum.result().data


class Arrivals:
    """What one task has drawn and summed. For a Gram matrix it is given one operand's rows, and otherwise both."""

    def __init__(self, shape: tuple[int, int], symmetric: bool, deadline: float, key: int, probe_draws: int) -> None:
        self._deadline, self._key = deadline, key
        self.light_weight = 0.0
        self._drawn, self._heavy = _Terms(shape, symmetric), _Terms(shape, symmetric)
        self._first = Selected(Reservoir(probe_draws))
        self._waiting: list[tuple[Data, ...]] = []  # ids, weights, counts of rings, and rows
        self._listed = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))]

    @np.errstate(over="ignore", invalid="ignore")  # an overflow is found in the totals, and named
    def offer(self, ids: Ints, weights: Floats, rows: list[Data], directions: Directions | None) -> None:
        """More terms, whose ids are new. Their weights are those after deflation by ``directions``."""
        is_heavy = ~(weights * self._deadline < 1) & (weights != 0)
        light = np.where(is_heavy, 0.0, weights)
        counts = rings_before(self._deadline, ids, light, self._key)
        self.light_weight += float(light.sum())
        if len(used := np.flatnonzero(is_heavy | (counts > 0))):
            self._waiting.append(tuple(column[used] for column in (ids, weights, counts, *rows)))
        if sum(blocks.size_of(batch[-1]) for batch in self._waiting) >= _BATCH_BYTES:
            self.flush(directions)

    @np.errstate(over="ignore", invalid="ignore")
    def flush(self, directions: Directions | None) -> Arrivals:
        """Deflate the terms that are waiting, and add them. A task does this last of all too."""
        if not self._waiting:
            return self
        columns, self._waiting = list(zip(*self._waiting, strict=True)), []
        ids, weights, counts = map(np.concatenate, columns[:3])
        rows = [blocks.as_float64(blocks.dense(blocks.stacked(pieces))) for pieces in columns[3:]]
        if directions is not None:
            rows = [deflation.residual(side, basis) for side, basis in zip(rows, directions, strict=False)]
        drawn = counts > 0
        if not drawn.all():
            self._heavy.add([side[~drawn] for side in rows], np.ones(np.count_nonzero(~drawn)))
            rows = [side[drawn] for side in rows]
        # In units of the deadline, a factor neither overflows nor underflows where the weights do not.
        self._drawn.add(rows, counts[drawn] / (weights[drawn] * self._deadline))
        self._first = self._first.offered(ids[drawn], weights[drawn], self._key, *rows).pruned()
        self._listed.append((ids, weights, counts))
        return self

    def merge(self, other: Arrivals) -> Arrivals:
        self.light_weight += other.light_weight
        self._drawn.merge(other._drawn)
        self._heavy.merge(other._heavy)
        self._first, self._listed = self._first.merge(other._first), self._listed + other._listed
        return self

    def listing(self) -> tuple[Ints, Floats, Ints]:
        """The ids and weights of the terms that were used, and how often each was drawn, which is 0 if it is heavy."""
        ids, weights, counts = map(np.concatenate, zip(*self._listed, strict=True))
        return ids, weights, counts

    def sums(self, draws: int, with_heavy: bool) -> list[Block]:
        """The estimate of the light terms' sum, and then that of the heavy terms if it is asked for."""
        drawn = self._drawn.result()
        drawn *= self.light_weight * self._deadline / draws if draws else 0.0
        return [blocks.whole(drawn), *([blocks.whole(self._heavy.result())] if with_heavy else [])]

    def probe(self, draws: int) -> Floats:
        """The inner products between the first draws, each scaled to unit norm."""
        first = self._first.first(bounds.probe_size(draws))
        kernel = np.ones((len(first.reservoir.ids),) * 2)
        sides = range(1, len(first.batches[0]))
        for rows in map(first.drawn, sides):
            unit = norms.divide_rows(rows, norms.row_norms(rows))
            kernel *= unit @ unit.T
        return kernel**2 if len(sides) == 1 else kernel
