"""SELECT: a weighted sample with replacement, from one pass, in reservoirs that merge.

Each item rings at random times, at a rate equal to its weight. Any ring then belongs to an item with
probability weight / total, independently of the others, so the first c rings are what c reservoirs that
each held one item would hold. An item's times follow from the seed and its id alone. The work is one number
for each item rather than c, and neither the partitioning nor the order of merging changes the sample.
"""

from __future__ import annotations

from dataclasses import dataclass, field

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
