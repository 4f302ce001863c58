"""Tall-skinny QR: the triangle R of rows that come in pieces, by Householder reflections, and in any order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from sparkmm.maths import blas, blocks, kernels, moments
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Moments

_PIECE_BYTES = 2**21
_PIECE_ROWS = 2048  # fewer make each reflection's own cost show


class Triangle:
    """What one task has reduced. If it ``is_centred``, R is that of the rows less their mean."""

    def __init__(self, width: int, is_centred: bool) -> None:
        self.is_centred, self.rows = is_centred, 0
        self.moments = Moments.of_zeros(np.zeros(width))
        self._values = np.zeros((width, width), order="F")

    @np.errstate(all="ignore")  # `finished` refuses a triangle that is not finite
    def add_all(self, part: Iterable[Block]) -> Triangle:
        for piece in self._pieces(part):
            if not self.is_centred:
                self._add(piece.data)
            elif len(piece := moments.without_zero_rows(piece)):
                rows = np.empty((len(piece) + 1, piece.width))
                own = Moments.of_dense(piece.data, rows[:-1])
                rows[-1], self.moments = self.moments.link(own), self.moments.merge(own)
                self._add(rows)
        return self

    def _pieces(self, part: Iterable[Block]) -> Iterator[Block]:
        step = max(_PIECE_ROWS, _PIECE_BYTES // (8 * len(self._values)))
        for block in part:
            self.rows += len(block)
            for low in range(0, len(block), step):
                yield Block(block.index[low : low + step], blocks.dense(block.data[low : low + step]))

    def _add(self, rows: Floats) -> None:
        self._values = np.require(self._values, requirements=["F", "W"])
        blas.add_to_triangle(self._values, np.array(rows, np.float64, order="F"))

    def _join(self, other: Moments) -> None:
        if self.is_centred:
            self._add(self.moments.link(other)[None, :])
            self.moments = self.moments.merge(other)

    @np.errstate(all="ignore")
    def merge(self, other: Triangle) -> Triangle:
        self._add(other._values)
        self._join(other.moments)
        self.rows += other.rows
        return self

    @np.errstate(all="ignore")
    def finished(self, count: int) -> Floats:
        """R, with no negative value on its diagonal, for ``count`` rows of which those that were not seen are zeros."""
        self._join(Moments.of_zeros(count - self.moments.counts))
        signs = np.where(np.diag(self._values) < 0, -1.0, 1.0)
        return kernels.finite(blocks.whole(np.ascontiguousarray(np.triu(self._values * signs[:, None])))).data
