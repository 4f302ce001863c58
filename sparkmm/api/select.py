"""The public one-pass weighted sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkmm import checks, limits, text
from sparkmm.algorithms import select_items
from sparkmm.api import matrices
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import sampling, streams
from sparkmm.maths.streams import Rng


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Sequence[Any]):
    """Independent draws, with replacement. It reads like the list ``items``.

    Attributes
    ----------
    items : list
    probabilities : ndarray
        The chance that one draw picks each of these items: its weight over ``total_weight``.
    total_weight : float
    seed : int
    """

    items: list[Any]
    probabilities: NDArray[np.float64]
    total_weight: float
    seed: int

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, place: Any) -> Any:
        return self.items[place]

    def __repr__(self) -> str:
        return f"<Sample of {text.count(len(self), 'draw')}: {text.listing(self.items[:3])}{', ...' * (len(self) > 3)}>"


def select(rdd: Any, size: int, *, weight: Callable[[Any], Any] | None = None, rng: Rng = None) -> Sample:
    """Draw ``size`` items, independently and in proportion to their weights, in one pass.

    Parameters
    ----------
    rdd
        Any RDD. Or a matrix, whose non-zero entries are then drawn as ``(row, column, value)``, with labels
        where it has them.
    weight : callable
        From an RDD's item to a number that is not negative. For a matrix, from an array of values to an array
        of weights: by default their squares, which picks a row or a column in proportion to its squared norm.
    rng : int or numpy.random.Generator
        One seed repeats a matrix's sample under any partitioning, and an RDD's while its order and
        partitions stay the same.

    Notes
    -----
    Each task holds one reservoir of ``size`` items, and they are merged in a tree.

    Examples
    --------
    >>> import sparkmm
    >>> words = sparkmm.session().sparkContext.parallelize(["", "spark", ""], 2)
    >>> sparkmm.select(words, 3, weight=len).items
    ['spark', 'spark', 'spark']
    """
    size, seed = checks.whole_number("size", size, sampling.MOST_DRAWS), streams.seed_from(rng)
    is_rdd = matrices.is_rdd(rdd)
    if not callable(weight) and (is_rdd or weight is not None):
        raise UsageError(f"weight must be a function from an item to its weight, not {weight!r}.")
    limits.require_room(200.0 * size, f"A sample of {size:,} items", "Ask for fewer.")
    A = None if is_rdd else matrices.labelled(rdd)
    if A is None:
        assert weight is not None
        held = select_items.items(rdd, size, weight, seed)
    else:
        held = select_items.entries(A.view, size, weight or np.square, seed)
    total = held.reservoir.total
    if not total:
        raise DataError("There is nothing to draw: no item has a weight above 0.")
    if not math.isfinite(total):
        raise DataError("The weights' total overflows float64 (about 1.8e308). Scale them down.")
    if A is None:
        items = held.drawn(1).tolist()
    else:
        places = [held.drawn(1), held.drawn(2)]
        named = [ids if axis.labels is None else axis.labels[ids] for ids, axis in zip(places, A.axes, strict=True)]
        items = list(zip(*(column.tolist() for column in (*named, held.drawn(3))), strict=True))
    return Sample(items, held.reservoir.weights / total, total, seed)
