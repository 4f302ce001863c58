"""A product whose terms cancel, to the precision of its result (the splitting of Ozaki, Ogita, Oishi and Rump).

Each operand is cut into slices of so few bits that BLAS multiplies two of them without rounding, in any order. The
result then does not depend on the shape of the blocks or on the machine, beyond its last digits.
"""

from __future__ import annotations

import math

import numpy as np

from sparkmm.maths.blocks import Floats


def _leading_bits(values: Floats, axis: int, bits: int) -> Floats:
    """Each value rounded to that many bits of the largest along ``axis``."""
    exponents = np.frexp(np.abs(values).max(axis=axis, keepdims=True))[1]
    return np.ldexp(np.rint(np.ldexp(values, bits - exponents)), exponents - bits)


class Factor:
    """A right factor, for rows whose product with it may be ``cancellation`` times smaller than its terms."""

    def __init__(self, values: Floats, cancellation: float) -> None:
        self.width = values.shape[1]
        self._bits = (52 - math.ceil(math.log2(max(len(values), 2)))) // 2
        self._slices: list[Floats] = []
        self._rests = [values]  # what is left after no slice, after one, and so on
        for _ in range(max(0, math.ceil(math.log2(max(cancellation, 1) / 100) / self._bits))):
            self._slices.append(_leading_bits(self._rests[-1], 0, self._bits))
            self._rests.append(self._rests[-1] - self._slices[-1])

    def after(self, rows: Floats) -> Floats:
        """``rows`` times it. The exact products are added largest first, which is while they cancel."""
        depth, slices = len(self._slices), []
        for _ in range(depth):
            slices.append(_leading_bits(rows, 1, self._bits))
            rows = rows - slices[-1]
        total = np.zeros((len(rows), self.width))
        for level in range(depth):
            for own in range(level + 1):
                total += slices[own] @ self._slices[level - own]
        for own, piece in enumerate([*slices, rows]):
            total += piece @ self._rests[depth - own]
        return total
