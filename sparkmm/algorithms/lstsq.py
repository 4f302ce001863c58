"""Least squares in one pass. The triangle of [A B] holds all that it needs, without squaring the condition number."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import engine
from sparkmm.algorithms import qr
from sparkmm.distributed import passes, shuffle
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import Source
from sparkmm.maths import blocks, least_squares, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.least_squares import Solved
from sparkmm.maths.packing import packing_of
from sparkmm.maths.triangles import Triangle


@dataclass(frozen=True, eq=False)
class Fitted:
    solved: Solved
    intercept: Floats


def fit(a: Source, b: Source, ridge: float, has_intercept: bool) -> Fitted:
    """The rows are paired by index, and an absent one is zeros."""
    count, width = max(a.count, b.count), a.width
    qr.require_room(width + b.width, a, "A and B together")
    total = _of_pairs(a, b, has_intercept) if all(x.stored == count and not x.is_sparse for x in (a, b)) else None
    if total is None or total.rows < count:  # a source may know only that it has at most so many rows
        total = qr.reduced(_side_by_side(a, b), has_intercept, b.width)
    triangle, means = total.finished(count), total.moments.pivot + total.moments.offset
    sizes = np.hypot(norms.row_norms(triangle.T), math.sqrt(count) * means)[:width]
    solved = least_squares.solved(triangle, sizes, count, ridge, float(np.finfo(a.packing.dtype).eps))
    return Fitted(solved, means[width:] - means[:width] @ solved.x)


def _of_pairs(a: Source, b: Source, is_centred: bool) -> Triangle:
    width, targets = a.width + b.width, b.width

    def add_up(pairs: Iterator[Pair]) -> Triangle:
        return Triangle(width, is_centred, targets).add_pairs(pairs)

    return passes.fold(Pairs(a, b), add_up, Triangle.merge, nbytes=8.0 * width**2, what="reducing to a triangle")


def _side_by_side(a: Source, b: Source) -> Source:
    """`Pairs` would leave out a row that only one has, and here such a row counts."""
    packing = packing_of(a.width + b.width, True)

    def moved(block: Block, start: int) -> shuffle.Piece:
        data = blocks.as_sparse(blocks.as_float64(block.data))
        return Block(block.index, blocks.csr(data.data, data.indices + start, data.indptr, packing.width)), None

    def pieces() -> engine.Stream:
        return engine.concatenated(a.stream().map(moved, 0), b.stream().map(moved, a.width))

    return shuffle.assembled(pieces, max(a.count, b.count), packing, 3 * (a.nbytes + b.nbytes))
