"""A two-level index of term weights, small enough for the driver at any inner dimension.

Terms are grouped by index into segments. The index keeps each segment's total and the heaviest terms;
a draw picks a segment here, and then a term among that segment's own weights. The outcome is that of
inverting the cumulative weights in index order, so it does not depend on the segments' size.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats, Ints

MOST_HEAVY = 2**16  # terms that the hybrid estimator may add exactly
FEWEST_DRAWS = 64  # draws it leaves for the tail, so that the error can be judged


def segment_span(terms: int) -> int:
    """Indices per segment: 256, or the power of two that keeps the segments under about a million."""
    return max(256, 1 << (terms >> 20).bit_length())


@dataclass(frozen=True, eq=False)
class Heaviest:
    """The heaviest terms, heaviest first, and how many terms have any weight."""

    ids: Ints
    weights: Floats
    nonzero: int

    @staticmethod
    def of(weights: Iterable[Block]) -> Heaviest:
        best = Heaviest(np.zeros(0, np.int64), np.zeros(0), 0)
        for block in weights:
            values = block.data[:, 0]
            floor = best.weights[-1] if len(best.ids) == MOST_HEAVY else 0.0
            rivals = values > floor
            best = best.merge(Heaviest(block.index[rivals], values[rivals], int(np.count_nonzero(values))))
        return best

    def merge(self, other: Heaviest) -> Heaviest:
        ids, weights = np.append(self.ids, other.ids), np.append(self.weights, other.weights)
        if len(ids) > MOST_HEAVY:
            best = np.argpartition(-weights, MOST_HEAVY)[:MOST_HEAVY]
            ids, weights = ids[best], weights[best]
        order = np.argsort(-weights)
        return Heaviest(ids[order], weights[order], self.nonzero + other.nonzero)


def without(block: Block, excluded: Ints) -> Floats:
    """A block's weights, with zero for the terms in the sorted array ``excluded``."""
    weights = np.array(block.data[:, 0], np.float64)
    weights[blocks.matches(block.index, excluded)[0]] = 0
    return weights


def segment_totals(block: Block, span: int, excluded: Ints) -> Block:
    segments, places = blocks.distinct_with_places(block.index // span)
    return Block(segments, np.bincount(places, without(block, excluded), len(segments))[:, None])


@dataclass(frozen=True, eq=False)
class WeightIndex:
    """``light`` is each segment's total without the heaviest terms.

    Keeping those apart lets a tail's weight be found by adding. Subtracting would lose it to rounding
    beside terms 10¹⁶ times heavier.
    """

    span: int
    segments: Ints
    light: Floats
    heaviest: Heaviest

    @cached_property
    def tails(self) -> Floats:
        """``tails[h]`` is the weight left once the ``h`` heaviest terms are taken out."""
        return np.cumsum(np.append(self.light.sum(), self.heaviest.weights[::-1]))[::-1]

    @property
    def total(self) -> float:
        return float(self.tails[0])

    @cached_property
    def _cuts(self) -> Ints:
        """The heavy counts that split no tie, where rounding would decide which term is heavy."""
        weights = self.heaviest.weights
        return np.append(0, np.flatnonzero(weights[:-1] > weights[1:] * (1 + 1e-7)) + 1)

    def heavy_count(self, samples: int) -> int:
        """The ``h`` that makes W_h²/(samples − h) least."""
        cuts = self._cuts[self._cuts <= max(0, samples - FEWEST_DRAWS)]
        return int(cuts[np.argmin(self.tails[cuts] / np.sqrt(samples - cuts))])

    def samples_for(self, error: float) -> int:
        """The fewest terms, heavy and drawn, that bring W_h/√draws down to ``error``."""
        with np.errstate(all="ignore"):
            draws = np.ceil(np.minimum(self.tails[self._cuts] / error, 1e9) ** 2)
        least = np.min(self._cuts + np.fmax(draws, FEWEST_DRAWS))
        return int(min(least, max(1, self.heaviest.nonzero)))

    def locate(self, uniforms: Floats, heavy: int) -> tuple[Ints, Floats]:
        """For each uniform number, the segment that it falls in, and how far through that segment."""
        owners = np.searchsorted(self.segments, self.heaviest.ids[heavy:] // self.span)
        totals = self.light + np.bincount(owners, self.heaviest.weights[heavy:], len(self.light))
        places, through = invert(totals, uniforms)
        return self.segments[places], through


def invert(weights: Floats, uniforms: Floats) -> tuple[Ints, Floats]:
    """The item that each number in [0, 1] falls on, never one of zero weight, and how far through it."""
    live = np.flatnonzero(weights)
    ends = np.cumsum(weights[live])
    targets = uniforms * ends[-1]
    places = np.minimum(np.searchsorted(ends, targets, side="right"), len(live) - 1)
    starts = np.append(0.0, ends)[places]
    return live[places], np.clip((targets - starts) / weights[live[places]], 0, 1)


def pick(block: Block, span: int, segments: Ints, through: Floats, excluded: Ints) -> tuple[Ints, Floats]:
    """The term that each draw lands on, and its weight. ``block`` holds the whole of the draws' segments."""
    weights = without(block, excluded)
    chosen = np.empty(len(segments), np.int64)
    for segment, draws in blocks.groups(segments):
        low, high = np.searchsorted(block.index, [segment * span, min((segment + 1) * span, 2**63 - 1)])
        chosen[draws] = low + invert(weights[low:high], through[draws])[0]
    return block.index[chosen], weights[chosen]
