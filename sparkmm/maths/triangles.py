"""Tall-skinny QR: the triangle R of rows that come in pieces, in any order.

The rows are gathered into windows. Each window is reduced by `cholesky_qr` if that is safe, and otherwise by
Householder reflections, as the first always is. Reflections also merge the triangles.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from sparkmm.maths import blas, blocks, kernels, moments
from sparkmm.maths.blocks import Block, Data, Floats
from sparkmm.maths.cholesky_qr import Guide, Piece
from sparkmm.maths.moments import Moments

_PIECE_BYTES = 2**21
_PIECE_ROWS = 2048  # fewer make each reflection's own cost show
_WINDOW_BYTES = 2**26
_GROWTH = 3  # of a window over the one before, until it has that many bytes
_WINDOW_WIDTHS = 4  # a window with fewer rows than this many for each column is not worth a Gram matrix


class Triangle:
    """What one task has reduced. If it ``is_centred``, R is that of the rows less their mean.

    The last ``targets`` columns are to be fitted to the others, so they may well depend on them.
    """

    def __init__(self, width: int, is_centred: bool, targets: int = 0) -> None:
        self._targets, self.is_centred, self.rows = targets, is_centred, 0
        self.moments = Moments.of_zeros(np.zeros(width))
        self._values = np.zeros((width, width), order="F")

    def add_all(self, part: Iterable[Block]) -> Triangle:
        return self._add_pieces(Piece.of(rows, self._targets) for block in part for rows in self._cut(block))

    def add_pairs(self, pairs: Iterable[tuple[Block, Block]]) -> Triangle:
        """Each pair has the same rows: first their other columns, and then their targets."""
        return self._add_pieces(piece for x, y in pairs for piece in map(Piece, self._cut(x), self._cut(y)))

    def _cut(self, block: Block) -> Iterator[Data]:
        step = max(_PIECE_ROWS, _PIECE_BYTES // (8 * len(self._values)))
        return (blocks.dense(block.data[low : low + step]) for low in range(0, len(block), step))

    @np.errstate(all="ignore")  # `finished` refuses a triangle that is not finite
    def _add_pieces(self, pieces: Iterable[Piece]) -> Triangle:
        failures = pause = 0
        for number, window in enumerate(self._windows(map(self._ready, pieces))):
            found, is_long = None, sum(map(len, window)) >= _WINDOW_WIDTHS * len(self._values)
            if number and is_long and number >= pause:
                guide = Guide.of(self._values, self._targets)
                found = None if guide is None else guide.triangle(window)
                if found is None:
                    failures += 1
                    pause = number + 2 ** (failures - 1)
            if found is not None:
                self._add(np.asfortranarray(found), is_triangle=True)
            else:
                for piece in window:
                    self._add(piece.joined("F"))
        return self

    def _ready(self, piece: Piece) -> Piece:
        """It counts the rows, and centres them if that was asked for."""
        self.rows += len(piece)
        if not self.is_centred:
            return piece
        rows = moments.without_zero_rows(blocks.whole(piece.joined("C"))).data
        if len(rows):
            self.moments, rows = self.moments.with_rows(rows)
        return Piece.of(rows, self._targets)

    def _windows(self, pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
        """The first is as short as will guide the next. That is short too, as so few rows are a poor guide."""
        width = len(self._values)
        held: list[Piece] = []
        wanted = least = _WINDOW_WIDTHS * width
        for piece in pieces:
            held.append(piece)
            if sum(map(len, held)) >= wanted:
                yield held
                wanted = max(least, min(_GROWTH * sum(map(len, held)), _WINDOW_BYTES // (8 * width)))
                held = []
        yield held

    def _add(self, rows: Floats, is_triangle: bool = False) -> None:
        """The ``rows`` are held by columns, and are overwritten."""
        self._values = np.require(self._values, requirements=["F", "W"])
        blas.add_to_triangle(self._values, rows, is_triangle)

    def _join(self, other: Moments) -> None:
        if self.is_centred:
            self._add(self.moments.link(other)[None, :])
            self.moments = self.moments.merge(other)

    @np.errstate(all="ignore")
    def merge(self, other: Triangle) -> Triangle:
        self._add(np.array(other._values, order="F"), is_triangle=True)
        self._join(other.moments)
        self.rows += other.rows
        return self

    @np.errstate(all="ignore")
    def finished(self, count: int) -> Floats:
        """R, with no negative value on its diagonal, for ``count`` rows of which those that were not seen are zeros."""
        self._join(Moments.of_zeros(count - self.moments.counts))
        signs = np.where(np.diag(self._values) < 0, -1.0, 1.0)
        return kernels.finite(blocks.whole(np.ascontiguousarray(np.triu(self._values * signs[:, None])))).data
