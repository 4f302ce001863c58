"""Which ids a matrix has, held as ranges so that nothing is as long as the largest id."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import runs

# With more than this many positions for each id, zeros in the gaps would be nearly all that an array holds.
_MOST_POSITIONS_FOR_AN_ID = 1000
_FEW_POSITIONS = 2**16


@dataclass(frozen=True, eq=False)
class Coverage:
    """The row indices seen, as sorted ranges, and one that was seen twice if any was."""

    starts: Ints
    stops: Ints
    repeated: int | None = None
    fell: bool = False  # whether an index was seen to come after a higher one

    @staticmethod
    def of(index: Ints) -> Coverage:
        """Of indices in any order."""
        fell = bool(np.any(index[1:] < index[:-1]))
        index = np.sort(index) if fell else index
        positions, lengths = runs(index)
        return Coverage.union([Coverage(index[positions], index[positions] + lengths, fell=fell)])

    @staticmethod
    def union(parts: list[Coverage]) -> Coverage:
        repeated = next((part.repeated for part in parts if part.repeated is not None), None)
        nothing = [np.zeros(0, np.int64)]
        starts = np.sort(np.concatenate(nothing + [part.starts for part in parts]))
        stops = np.sort(np.concatenate(nothing + [part.stops for part in parts]))
        if not len(starts):
            return Coverage(starts, stops)
        overlaps = np.flatnonzero(starts[1:] < stops[:-1])
        if len(overlaps) and repeated is None:
            repeated = int(starts[overlaps[0] + 1])
        apart, fell = starts[1:] > stops[:-1], any(part.fell for part in parts)
        return Coverage(starts[np.append(True, apart)], stops[np.append(apart, True)], repeated, fell)

    @property
    def end(self) -> int:
        """One more than the highest index."""
        return int(self.stops[-1]) if len(self.stops) else 0

    @cached_property
    def _before(self) -> Ints:
        """How many indices come before each range, and lastly how many there are."""
        return np.append(0, np.cumsum(self.stops - self.starts))

    @property
    def rows(self) -> int:
        """How many different indices there are."""
        return int(self._before[-1])

    def ids(self) -> Ints:
        return self.ids_at(np.arange(self.rows))

    def others(self, size: int) -> Coverage:
        """The indices below ``size`` that are not among these."""
        starts, stops = np.append(0, self.stops), np.append(self.starts, size)
        return Coverage(starts[starts < stops], stops[starts < stops])

    def ids_at(self, ranks: Ints) -> Ints:
        """The index that has each rank, counted from 0. One past the last rank gives `end`."""
        if not len(self.starts):
            return np.zeros(len(ranks), np.int64)
        which = np.minimum(np.searchsorted(self._before, ranks, side="right"), len(self.starts)) - 1
        return self.starts[which] + (ranks - self._before[which])

    def count_below(self, ids: Ints) -> Ints:
        """How many of the indices are less than each of ``ids``."""
        if not len(self.starts):
            return np.zeros(len(ids), np.int64)
        which = np.maximum(np.searchsorted(self.starts, ids, side="right") - 1, 0)
        return self._before[which] + np.clip(ids, self.starts[which], self.stops[which]) - self.starts[which]

    def ranks(self, ids: Ints) -> Ints:
        """The rank of each of ``ids`` among the indices, or -1 for one that is not among them."""
        below = self.count_below(ids)
        return np.where((below < self.rows) & (self.ids_at(below) == ids), below, -1)

    def by_rank(self, block: Block) -> Block:
        """The block's rows that are among the indices, each numbered by its rank among them."""
        if len(self.starts) == 1:
            block = block.between(int(self.starts[0]), self.end)
            return Block(block.index - self.starts[0], block.data)
        found = Block(self.ranks(block.index), block.data)
        return found if found.index.min(initial=0) >= 0 else found.take(np.flatnonzero(found.index >= 0))


@dataclass(frozen=True, eq=False)
class Present:
    """The ids that a grid has, when they leave gaps: ``count`` of the ``size`` positions along one axis.

    ``find`` lists them. It is called once, and only if they are needed, since a store has to read them.
    ``count_quickly`` gives `count_below` without that.
    """

    size: int
    count: int
    find: Callable[[], Coverage]
    count_quickly: Callable[[Ints], Ints] | None = None

    @staticmethod
    def of(coverage: Coverage, size: int) -> Present | None:
        """None if there are no gaps."""
        return None if coverage.rows == size else Present(size, coverage.rows, lambda: coverage)

    @cached_property
    def coverage(self) -> Coverage:
        return self.find()

    def count_below(self, ids: Ints) -> Ints:
        return (self.count_quickly or self.coverage.count_below)(ids)

    @property
    def is_thin(self) -> bool:
        return is_thin(self.size, self.count)


def is_thin(size: int, count: int) -> bool:
    """Whether ``count`` ids lie so far apart that an array with a place for all ``size`` positions would be absurd."""
    return size > max(_FEW_POSITIONS, _MOST_POSITIONS_FOR_AN_ID * count)
