"""The Gram matrix of dense rows, about the origin or about their mean, from one reading of them in any order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sparkmm.maths import kernels, moments, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring, Moments
from sparkmm.maths.rounding import Measured, RoundedSum

Columns: TypeAlias = Literal["nothing", "norms", "moments"]

_PIECE_BYTES = 2**21


@dataclass(frozen=True)
class Recipe:
    """What to sum. ``columns`` says what to learn of the columns besides; with "moments" the rows are centred."""

    columns: Columns
    rounding_seed: int | None = None  # None keeps all the arithmetic in float64
    exact_terms: int = 0  # see `RoundedSum`


@dataclass(frozen=True, eq=False)
class Summed:
    """``lengths`` are always computed in float64."""

    gram: Floats
    error: Measured | None  # None if nothing was rounded
    lengths: Floats | None  # the norm of each column, after any centring


class GramTotal:
    """What one task has summed."""

    def __init__(self, width: int, recipe: Recipe) -> None:
        self.recipe, shape = recipe, (width, width)
        self._sum: kernels.Sum | RoundedSum = kernels.Sum(shape, symmetric=True, is_sparse=False)
        if recipe.rounding_seed is not None:
            self._sum = RoundedSum(shape, True, recipe.rounding_seed, recipe.exact_terms)
        self._moments, self._norms = Moments.of_zeros(np.zeros(width)), np.zeros(width)

    @np.errstate(all="ignore")  # `finished` refuses a total that is not finite
    def add_all(self, part: Iterable[Block]) -> GramTotal:
        step = max(kernels.FEWEST_TERMS, _PIECE_BYTES // (8 * max(1, len(self._norms))))
        for block in part:
            if self.recipe.columns == "nothing":
                self._sum.add(block.data, block.data)
                continue
            for low in range(0, len(block), step):
                self._add_piece(block.take(slice(low, low + step)))
        self._sum.close()
        return self

    def _add_piece(self, piece: Block) -> None:
        if self.recipe.columns == "norms":
            rows = piece.data.astype(np.float64, copy=False)
            self._norms = np.hypot(self._norms, norms.row_norms(rows.T))
            self._sum.add(rows, rows)
        elif len(piece := moments.without_zero_rows(piece)):
            self._moments, rows = self._moments.with_rows(piece.data)
            self._sum.add(rows, rows)

    def _add_link(self, other: Moments) -> None:
        if self.recipe.columns == "moments":
            link = self._moments.link(other)[None, :]
            self._sum.add(link, link)
            self._sum.close()

    @np.errstate(all="ignore")
    def merge(self, other: GramTotal) -> GramTotal:
        self._sum.merge(other._sum)  # type: ignore[arg-type]
        self._add_link(other._moments)
        self._moments, self._norms = self._moments.merge(other._moments), np.hypot(self._norms, other._norms)
        return self

    @np.errstate(all="ignore")
    def centring(self, count: int) -> Centring | None:
        """Of a matrix of ``count`` rows, of which those that were not seen are zeros."""
        return Centring.of(self._moments, count) if self.recipe.columns == "moments" else None

    @np.errstate(all="ignore")
    def finished(self, count: int) -> Summed:
        centring = self.centring(count)
        if self._moments.rows < count:
            self._add_link(Moments.of_zeros(count - self._moments.counts))
        gram = self._sum.result().data
        error: Measured | None = None
        if isinstance(self._sum, RoundedSum) and self._sum.is_rounded:
            error = self._sum.error(gram)
        lengths = centring.spread if centring else self._norms if self.recipe.columns == "norms" else None
        return Summed(gram, error, lengths)
