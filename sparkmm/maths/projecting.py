"""What a pass does with each pair of blocks in order to deflate ``aᵀb``: weigh the terms, and sum the exact part."""

from __future__ import annotations

import math

import numpy as np

from sparkmm.maths import blocks, deflation, kernels, moments, norms, rounding, streams
from sparkmm.maths.blocks import Block, Data, Floats
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.rounding import Measured


def rounding_margin(width: int, rank: int) -> float:
    """The most by which projecting in float32 can overstate the share of a row's square that lies in the directions."""
    error = rounding.worst_case(min(width, 2**22)) * math.sqrt(rank)
    return error * (2 + error)


class Projecting:
    """It can be sent to tasks. ``right`` is None for a Gram matrix, which may also have its columns summed.

    With a ``rounding_seed``, a dense Gram matrix is projected in float32, and probes measure what that costs.
    """

    def __init__(self, left: Floats, right: Floats | None, sums_columns: bool, rounding_seed: int | None) -> None:
        self._left, self._right = left, right
        self._shapes = {"left image": (len(left if right is None else right), left.shape[1])}
        if right is not None:
            self._shapes["right image"] = len(left), right.shape[1]
        if sums_columns:
            self._shapes["column sums"] = 3, len(left)
        self._probes: Floats | None = None
        if rounding_seed is not None:
            random = streams.stream(rounding_seed, streams.Stage.ROUNDING, 1)
            self._probes = random.standard_normal((rounding.PROBES, left.shape[1]))
            self._probe_vectors, self._rounded_left = self._probes @ left.T, left.astype(np.float32)
            self._shapes["probed"] = rounding.PROBES, len(left)

    def zero(self) -> Floats:
        """All that is summed travels as one flat array."""
        return np.zeros(sum(map(math.prod, self._shapes.values())))

    def _parts(self, total: Floats) -> dict[str, Floats]:
        pieces = np.split(total, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1])
        return {name: piece.reshape(shape) for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)}

    @np.errstate(over="ignore", invalid="ignore")  # an overflow is found in the totals, and named
    def __call__(self, pair: tuple[Block, Block]) -> tuple[Block, Floats]:
        """Each term's norm in ``a`` and its weight after deflation, and an array to add up."""
        a, added = blocks.as_float64(pair[0].data), {}
        if self._probes is not None:
            whole, weights, added["left image"] = self._in_float32(pair[0].data, a)
            added["probed"] = np.stack([(a @ vector) @ a for vector in self._probe_vectors])
        elif self._right is None:
            inside, whole, rest = deflation.project(a, self._left)
            weights, added["left image"] = rest**2, kernels.transposed_product(a, inside)
        else:
            b = blocks.as_float64(pair[1].data)
            in_left, whole, a_rest = deflation.project(a, self._left)
            in_right, _, b_rest = deflation.project(b, self._right)
            weights, added["left image"] = a_rest * b_rest, kernels.transposed_product(b, in_left)
            added["right image"] = kernels.transposed_product(a, in_right)
        if "column sums" in self._shapes:
            added["column sums"] = moments.column_sums(a)
        flat = np.concatenate([added[name].ravel() for name in self._shapes])
        return Block(pair[0].index, np.column_stack([whole, weights])), flat

    def _in_float32(self, stored: Data, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The rows' norms, their weights, which are never too low, and their part of the image."""
        whole = norms.row_norms(rows)
        scale, rounded = rounding.scale_for(norms.frobenius(whole)), stored
        if scale != 1 or stored.dtype != np.float32:
            rounding.round_into(rounded := np.empty(rows.shape, np.float32), rows, scale)
        inside, image = rounded @ self._rounded_left, np.zeros(self._left.shape[::-1])
        rounding.add_back(image, inside.T @ rounded, (scale, scale))
        share = norms.row_norms(inside) / scale / np.where(whole > 0, whole, 1.0)
        return whole, whole**2 * (np.maximum(1 - share**2, 0) + rounding_margin(*self._left.shape)), image.T

    def column_sums(self, total: Floats) -> Floats | None:
        return self._parts(total).get("column sums")

    def exact_part(self, total: Floats) -> Deflation | None:
        """From the sum of the arrays. None if there were no directions."""
        parts, right = self._parts(total), self._left if self._right is None else self._right
        if not (self._left.size or right.size):
            return None
        found = Deflation(self._left, right, parts["left image"], parts.get("right image", parts["left image"]))
        if not math.isfinite(found.norm()):
            raise kernels.overflow()
        return found

    def rounding_error(self, total: Floats) -> Measured:
        """Of the exact part, in which the image stands twice. Making the result symmetric may add as much again."""
        if self._probes is None:
            return Measured(0.0, 0.0)
        parts = self._parts(total)
        seen = norms.frobenius(self._probes @ parts["left image"].T - parts["probed"]) / math.sqrt(rounding.PROBES)
        return Measured(2 * seen, math.inf)
