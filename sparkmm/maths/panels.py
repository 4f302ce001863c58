"""A panel of dense rows times a large dense matrix that streams past it, in calls large enough to keep BLAS busy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.maths import blas, blocks, rounding
from sparkmm.maths.blocks import Block, Floats, Ints

STEP = 256  # rows of the streaming matrix for each call


@dataclass(frozen=True)
class Rounded:
    """Multiply in float32. ``window`` terms are added up before float64 takes over. It is a multiple of `STEP`."""

    window: int
    scales: tuple[float, float]  # powers of two that bring the panel, and the streaming matrix, into range

    @property
    def swapped(self) -> Rounded:
        return Rounded(self.window, (self.scales[1], self.scales[0]))


def grouped(part: Iterable[Block], most_rows: int) -> Iterator[list[Block]]:
    """The blocks in their order, in lists of at most so many rows."""
    held: list[Block] = []
    room = most_rows
    for block in part:
        low = 0
        while low < len(block):
            held.append(block.take(slice(low, low + room)))
            low, room = low + room, room - len(held[-1])
            if not room:
                yield held
                held, room = [], most_rows
    if held:
        yield held


def _stacked(pieces: list[Block], rounded: Rounded | None, side: int) -> tuple[Ints, Any]:
    index = np.concatenate([piece.index for piece in pieces])
    rows, low = np.empty((len(index), pieces[0].width), np.float64 if rounded is None else np.float32), 0
    for piece in pieces:
        rounding.round_into(rows[low : low + len(piece)], piece.data, 1.0 if rounded is None else rounded.scales[side])
        low += len(piece)
    return index, rows


def _places(index: Ints) -> slice | Ints:
    """A slice where one will do, since that copies nothing."""
    return slice(index[0], index[-1] + 1) if np.all(np.diff(index) == 1) else index


def _summed(terms: Iterable[tuple[Any, Any]], shape: tuple[int, int], rounded: Rounded | None) -> Floats:
    """The sum of ``aᵀb`` over pairs of at most `STEP` rows."""
    total = np.zeros(shape)
    if rounded is None:
        for a, b in terms:
            blas.add_product(total, a, b)
        return total
    window, waiting = np.empty(shape, np.float32), 0
    for a, b in terms:
        blas.add_product(window, a, b, kept=1.0 if waiting else 0.0)
        waiting += STEP
        if waiting == rounded.window:
            rounding.add_back(total, window, rounded.scales)
            waiting = 0
    if waiting:
        rounding.add_back(total, window, rounded.scales)
    return total


def times_terms(panel: list[Block], terms: Iterable[Block], width: int, rounded: Rounded | None) -> Floats:
    """The panel times the matrix whose rows are ``terms``. None has an index past the panel's width."""
    left = _stacked(panel, rounded, 0)[1]
    steps = (_stacked(pieces, rounded, 1) for pieces in grouped(terms, STEP))
    return _summed(((left[:, _places(index)].T, rows) for index, rows in steps), (len(left), width), rounded)


def times_columns(panel: list[Block], columns: Iterable[Block], width: int, rounded: Rounded | None) -> Floats:
    """The panel times the matrix whose ``columns`` are those blocks' rows. The shorter vectors end in zeros."""
    left = _stacked(panel, rounded, 0)[1]
    total = np.zeros((len(left), width))
    for pieces in grouped(columns, 4 * STEP):
        index, right = _stacked(pieces, rounded, 1)
        common = min(left.shape[1], right.shape[1])
        steps = [slice(low, min(low + STEP, common)) for low in range(0, common, STEP)]
        terms = ((left[:, step].T, right[:, step].T) for step in steps)
        total[:, _places(index)] = _summed(terms, (len(left), len(index)), rounded)
    return total


def as_blocks(panel: list[Block], product: Floats) -> Iterator[Block]:
    """The rows of a panel's product under their indices, in blocks that span no more than the panel's own did."""
    low = 0
    for piece in panel:
        yield from blocks.split(Block(piece.index, product[low : low + len(piece)]))
        low += len(piece)
