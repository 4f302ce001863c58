"""SELECT: a weighted sample with replacement, from one pass, in reservoirs that merge.

Each item rings at random times, at a rate equal to its weight. Any ring then belongs to an item with
probability weight / total, independently of the others, so the first c rings are what c reservoirs that
each held one item would hold. An item's times follow from the seed and its id alone. The work is one number
for each item rather than c, and neither the partitioning nor the order of merging changes the sample.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkmm.maths import streams
from sparkmm.maths.blocks import Floats, Ints


@dataclass(frozen=True, eq=False)
class Reservoir:
    """The first ``size`` rings so far, in order, with each one's id and weight."""

    size: int
    total: float = 0.0
    times: Floats = field(default_factory=lambda: np.zeros(0))  # logarithms, so that any weight is in range
    ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    weights: Floats = field(default_factory=lambda: np.zeros(0))

    def merge(self, other: Reservoir) -> Reservoir:
        total = self.total + other.total
        if not len(other.times):
            return Reservoir(self.size, total, self.times, self.ids, self.weights)
        times = np.append(self.times, other.times)
        first = np.argsort(times, kind="stable")[: self.size]
        ids, weights = np.append(self.ids, other.ids), np.append(self.weights, other.weights)
        return Reservoir(self.size, total, times[first], ids[first], weights[first])

    @property
    def _last(self) -> float:
        return float(self.times[-1]) if len(self.times) == self.size else np.inf

    def offered(self, ids: Ints, weights: Floats, key: int) -> Reservoir:
        """This reservoir after it has seen more items, whose ids are new."""
        with np.errstate(over="ignore"):
            held = self.merge(Reservoir(self.size, float(weights.sum())))
        live = weights > 0
        ids, weights = ids[live], weights[live]
        clocks, rung = np.zeros(len(ids)), 0
        while len(ids):
            step = max(1, min(rung, self.size // len(ids)))
            waits = -np.log(streams.uniforms(key, ids[:, None], rung + np.arange(step)))
            elapsed = np.cumsum(np.column_stack([clocks, waits]), axis=1)[:, 1:]
            times = np.log(elapsed) - np.log(weights)[:, None]
            items, rings = np.nonzero(times < held._last)
            held = held.merge(Reservoir(self.size, 0.0, times[items, rings], ids[items], weights[items]))
            going = times[:, -1] < held._last
            ids, weights, clocks, rung = ids[going], weights[going], elapsed[going, -1], rung + step
        return held


@dataclass(frozen=True, eq=False)
class Selected:
    """A reservoir, and what its ids stand for: batches of ids, each with columns that can be indexed like it."""

    reservoir: Reservoir
    batches: tuple[tuple[Any, ...], ...] = ()

    @staticmethod
    def of(offers: Iterable[tuple[Any, ...]], size: int, key: int) -> Selected:
        """``size`` draws from batches of ids, weights, and any columns that go with them."""
        held = Selected(Reservoir(size))
        for ids, weights, *columns in offers:
            held = held.offered(ids, weights, key, *columns)
        return held.pruned()

    def offered(self, ids: Ints, weights: Floats, key: int, *columns: Any) -> Selected:
        reservoir = self.reservoir.offered(ids, weights, key)
        if reservoir.ids is self.reservoir.ids:
            return Selected(reservoir, self.batches)
        held = Selected(reservoir, self.batches + Selected(reservoir, ((ids, *columns),)).pruned().batches)
        return held.pruned() if sum(len(batch[0]) for batch in held.batches) > 1.5 * reservoir.size else held

    def pruned(self) -> Selected:
        wanted = np.unique(self.reservoir.ids)

        def cut(batch: tuple[Any, ...]) -> tuple[Any, ...]:
            places = np.flatnonzero(wanted[np.searchsorted(wanted, batch[0]) % len(wanted)] == batch[0])
            return tuple(column[places] for column in batch)

        return Selected(self.reservoir, tuple(batch for batch in map(cut, self.batches) if len(batch[0])))

    def first(self, size: int) -> Selected:
        """What a reservoir of at most ``size`` would hold."""
        held = self.reservoir
        if size >= held.size:
            return self
        fewer = Reservoir(size, held.total, held.times[:size], held.ids[:size], held.weights[:size])
        return Selected(fewer, self.batches).pruned()

    def merge(self, other: Selected) -> Selected:
        return Selected(self.reservoir.merge(other.reservoir), self.batches + other.batches).pruned()

    def drawn(self, column: int) -> Any:
        """One column's value for each draw."""
        ids, values = (np.concatenate([batch[i] for batch in self.batches]) for i in (0, column))
        order = np.argsort(ids)
        return values[order[np.searchsorted(ids, self.reservoir.ids, sorter=order)]]
