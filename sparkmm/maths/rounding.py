"""Rounding as an approximation: terms are multiplied in float32, a window at a time, and the windows add in float64.

docs/methods.md derives the two bounds on its error. One holds for any data. The other is measured by *probes*: two
random vectors, by which the product is also multiplied in float64.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.maths import blas, blocks, kernels, norms, streams
from sparkmm.maths.blocks import Data, Floats

UNIT_ROUNDOFF = 2.0**-24
WINDOW = 2048  # terms
PROBES = 2
_WINDOW_BYTES = 2**26
_PIECE_BYTES = 2**20  # so that a piece is still in the processor's cache for each next step
# Once scaled, a piece has a norm in this range. Then no sum overflows, and what underflows is far below the rounding.
_RANGE = 2.0**-10, 2.0**40


def worst_case(window: int) -> float:
    """The most that an entry of a rounded product can be off, as a share of the norms of its two columns.

    Rounding the operands costs two units, and each addition in a window one. One more covers underflow and float64.
    """
    units = (window + 3) * UNIT_ROUNDOFF
    return units / (1 - units)


def scale_for(norm: float) -> float:
    """A power of two, by which multiplying is exact, that brings ``norm`` into the safe range."""
    if not norm or _RANGE[0] <= norm <= _RANGE[1]:
        return 1.0
    return math.ldexp(1.0, min(15 - math.frexp(norm)[1], 1023))


def round_into(rounded: Any, values: Data, scale: float) -> None:
    if scale == 1:
        rounded[...] = values
    else:
        np.multiply(blocks.as_float64(values), scale, out=rounded, casting="same_kind")


def add_back(total: Floats, rounded: Any, scales: tuple[float, float]) -> None:
    """Add a product of operands that were multiplied by ``scales``."""
    with np.errstate(over="ignore", invalid="ignore"):  # the caller finds an overflow in the total, and names it
        if scales != (1, 1):
            rounded = np.ldexp(blocks.as_float64(rounded), -round(math.log2(scales[0]) + math.log2(scales[1])))
        total += rounded


@dataclass(frozen=True)
class Measured:
    """The norm of the error of a rounded product, as the probes show it, and as a bound that holds for any data."""

    estimate: float
    worst: float

    def bound(self, delta: float) -> float:
        """It fails with probability at most ``delta``, by Chernoff's bound on the lower tail of chi-squared."""
        return min(self.worst, self.estimate * math.sqrt(math.e) / delta ** (1 / PROBES))


class _Window:
    """Terms in float32, waiting to be multiplied together."""

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        self.size = int(np.clip(_WINDOW_BYTES // (4 * sum(shape)), 1, WINDOW))
        self.left = np.empty((self.size, shape[0]), np.float32)
        self.right = self.left if symmetric else np.empty((self.size, shape[1]), np.float32)
        self.product = np.zeros(shape, np.float32)
        self.filled, self.scales = 0, (1.0, 1.0)

    def can_take(self, terms: int, sizes: tuple[float, float]) -> bool:
        in_range = all(scale_for(size * scale) == 1 for size, scale in zip(sizes, self.scales, strict=True))
        return in_range and self.filled + terms <= self.size

    def take(self, a: Floats, b: Floats) -> None:
        rows = slice(self.filled, self.filled + len(a))
        round_into(self.left[rows], a, self.scales[0])
        if self.right is not self.left:
            round_into(self.right[rows], b, self.scales[1])
        self.filled = rows.stop

    def empty_into(self, total: kernels.Sum) -> None:
        if not self.filled:
            return
        if total.symmetric:
            blas.add_gram(self.product, self.left[: self.filled], kept=0.0)
        else:
            blas.add_product(self.product, self.left[: self.filled], self.right[: self.filled], kept=0.0)
        values = total.dense_total()
        for stripe in total.stripes():
            add_back(values[stripe], self.product[stripe], self.scales)
        self.filled = 0


class RoundedSum:
    """A running total of ``aᵀb`` over pairs of dense blocks, which can tell how far rounding has moved it.

    The first ``exact_terms`` are not rounded. That spares a small matrix, where the size is not known beforehand.
    """

    def __init__(self, shape: tuple[int, int], symmetric: bool, seed: int, exact_terms: int = 0) -> None:
        self._total, self._exact_terms = kernels.Sum(shape, symmetric, is_sparse=False), exact_terms
        self._window: _Window | None = None
        self._probes = streams.stream(seed, streams.Stage.ROUNDING).standard_normal((PROBES, shape[1]))
        self._image = np.zeros((PROBES, shape[0]))  # the product times the probes, transposed
        self._weight = 0.0  # the sum of ‖a‖‖b‖ over the pieces that were rounded

    @property
    def is_rounded(self) -> bool:
        return bool(self._weight)

    def add(self, a: Data, b: Data) -> None:
        shape, symmetric = self._total.shape, self._total.symmetric
        if not all(shape):
            return
        window = self._window = self._window or _Window(shape, symmetric)
        step = int(np.clip(_PIECE_BYTES // (8 * max(shape)), min(32, window.size), window.size))
        for low in range(0, a.shape[0], step):
            left = blocks.as_float64(a[low : low + step])
            self._add_piece(window, left, left if symmetric else blocks.as_float64(b[low : low + step]))

    def _add_piece(self, window: _Window, a: Floats, b: Floats) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for probe, image in zip(self._probes, self._image, strict=True):  # BLAS is quicker at one at a time
                image += (b @ probe) @ a
        left_size = norms.frobenius(a)
        sizes = left_size, left_size if b is a else norms.frobenius(b)
        weight = sizes[0] * sizes[1]
        self._exact_terms -= len(a)
        if self._exact_terms >= 0 or not 0 < weight < math.inf:
            self._total.add(a, b)
            return
        if not window.can_take(len(a), sizes):
            window.empty_into(self._total)
            window.scales = scale_for(sizes[0]), scale_for(sizes[1])
        window.take(a, b)
        self._weight += weight

    def close(self) -> RoundedSum:
        """Multiply what is waiting, and free the window. A task does this before it hands the total on."""
        window, self._window = self._window, None
        if window is not None:
            window.empty_into(self._total)
        self._total.close()
        return self

    def merge(self, other: RoundedSum) -> RoundedSum:
        self._total.merge(other.close()._total)
        self._image, self._weight = self._image + other._image, self._weight + other._weight
        return self

    def result(self) -> blocks.Block:
        return self.close()._total.result()

    def error(self, result: Floats) -> Measured:
        """Of the `result`."""
        with np.errstate(over="ignore", invalid="ignore"):
            seen = norms.frobenius(result @ self._probes.T - self._image.T) / math.sqrt(PROBES)
        worst = worst_case(WINDOW) * self._weight
        return Measured(seen if seen <= worst else worst, worst)
