"""Probability families, and the draw of terms with replacement."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks, bounds, streams
from sparkmm.maths.blocks import Data, Floats, Ints

FAMILIES = ("optimal", "left", "right", "uniform")
MOST_DRAWS = 2**28
_BATCH = 2**21

# Maps uniform numbers to the terms they pick and those terms' probabilities.
Picker: TypeAlias = Callable[[Floats], tuple[Ints, Floats]]


def one_sided(norms: Floats, frobenius: float) -> Floats:
    """Probabilities in proportion to squared norms. A non-zero norm never underflows to zero."""
    shares = (norms / (frobenius or 1.0)) ** 2
    return np.where(norms > 0, np.maximum(shares, 1e-300), 0.0)


def uniform_picker(terms: int) -> Picker:
    def pick(uniforms: Floats) -> tuple[Ints, Floats]:
        return np.minimum((uniforms * terms).astype(np.int64), terms - 1), np.full(len(uniforms), 1 / terms)

    return pick


@dataclass(frozen=True, eq=False)
class Draws:
    """The terms of every repetition, with repeated draws merged.

    Repetition ``i`` estimates the product as Σ_j (``weights[i, j]`` + ``fixed[j]``) · term ``ids[j]``.
    """

    ids: Ints
    weights: Data  # sparse, repetitions x terms: times drawn / (count x probability)
    fixed: Floats  # 1 for a term added exactly
    count: int  # draws per repetition
    probe: Ints  # positions in ``ids`` of the first few draws

    @property
    def repetitions(self) -> int:
        return int(self.weights.shape[0])

    def of(self, repetition: int) -> Floats:
        return self.weights[[repetition]].toarray()[0] + self.fixed

    def parts(self) -> Data:
        """A row of weights for each repetition's sampled part, then one for the heavy terms if any."""
        if not self.fixed.any():
            return self.weights
        return blocks.stacked([self.weights, sparse.csr_array(self.fixed[None, :])])


def require_drawable(draws: int) -> None:
    if draws > MOST_DRAWS:
        raise TooLargeError(
            f"This needs {draws:,} draws, and the limit is {MOST_DRAWS:,}. "
            'Ask for less accuracy, or use the method "exact".'
        )


def draw(picker: Picker, count: int, repetitions: int, seed: int, attempt: int, heavy: Ints | None = None) -> Draws:
    """Draw ``count`` terms for each repetition, from streams that depend on the seed alone.

    The terms ``heavy`` are not drawn, but added exactly.
    """
    require_drawable(count * repetitions)
    sources = [streams.stream(seed, streams.Stage.DRAW, attempt, i) for i in range(repetitions)]
    step = max(bounds.probe_size(count), _BATCH // repetitions)
    batches = []
    for low in range(0, count, step):
        size = min(step, count - low)
        picked, chances = picker(np.concatenate([source.random(size) for source in sources]))
        if not low:
            first = picked[: bounds.probe_size(count)]
        owners = np.repeat(np.arange(repetitions), size)
        batches.append(blocks.from_entries(picked, owners, 1 / (count * chances), repetitions))
        batches = [blocks.joined(batches)]
    return _merged(batches[0], first[:0] if heavy is None else heavy, count, first)


def taken(picked: Ints, chances: Floats, repetitions: int) -> Draws:
    """Independent draws that were made elsewhere, dealt out to the repetitions in turn."""
    count, owners = len(picked) // repetitions, np.arange(len(picked)) % repetitions
    drawn = blocks.from_entries(picked, owners, 1 / (count * chances), repetitions)
    return _merged(drawn, picked[:0], count, picked[::repetitions][: bounds.probe_size(count)])


def counted(ids: Ints, chances: Floats, counts: Ints) -> Draws:
    """One repetition, in which each term was drawn ``counts`` times, or is heavy if that is 0. It lists no probe."""
    order, total = np.argsort(ids), int(counts.sum())
    weights = np.divide(counts, total * chances, out=np.zeros(len(ids)), where=counts > 0)
    is_heavy = (counts[order] == 0).astype(np.float64)
    return Draws(ids[order], sparse.csr_array(weights[None, order]), is_heavy, total, ids[:0])


def _merged(drawn: blocks.Block, heavy: Ints, count: int, first: Ints) -> Draws:
    ids = np.union1d(drawn.index, heavy)
    by_term = blocks.Block(np.searchsorted(ids, drawn.index), drawn.data).filled(len(ids))
    fixed = np.zeros(len(ids))
    fixed[np.searchsorted(ids, heavy)] = 1
    return Draws(ids, sparse.csr_array(by_term.T), fixed, count, np.searchsorted(ids, first))
