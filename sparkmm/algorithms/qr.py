"""The QR decomposition: R from one pass, and Q as the rows times small matrices, which is computed where it is used.

Q = A·R⁻¹ would be orthonormal only to about 1e-16 times the condition number. So where that is large, A is first
multiplied by its right singular vectors over its singular values. The result is nearly orthonormal, and a second pass
finds the triangle that makes it so. That triangle changes each vector only by the more important ones before it, which
is why A = Q·R still holds for the R of the first pass.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from sparkmm import limits
from sparkmm.distributed import passes
from sparkmm.distributed.source import Source, resources_for
from sparkmm.distributed.transformed import Transformed
from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.exact_products import Factor
from sparkmm.maths.packing import packing_of
from sparkmm.maths.triangles import Triangle

_WELL_CONDITIONED = 25.0  # R may come from a Gram matrix, so A·R⁻¹ can lose the square of this
_NULL = 2e-14  # a singular value under this share of the largest is rounding, once the columns have one length


def require_room(width: int, source: Source, what: str) -> None:
    room = min(limits.driver_bytes() // 8, resources_for(source).summary_bytes)
    limits.require_room(8.0 * width**2, f"The triangle of {what}, with {width:,} columns,", "Take fewer columns.", room)


def reduced(source: Source, is_centred: bool = False, targets: int = 0) -> Triangle:
    width = source.width

    def add_up(part: Iterator[Block]) -> Triangle:
        return Triangle(width, is_centred, targets).add_all(part)

    return passes.fold_in_any_order(
        source, add_up, Triangle.merge, nbytes=8.0 * width**2, what="reducing to a triangle"
    )


def of_few_rows(source: Source) -> tuple[Floats, Floats]:
    """Q and R of a matrix with fewer rows than columns. R is as large as the matrix."""
    limits.require_room(32.0 * source.count * source.width, "R", "Decompose the transpose, which is tall.")
    left, triangle = np.linalg.qr(blocks.as_float64(blocks.dense(passes.gather(source).filled(source.count))))
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return left * signs, triangle * signs[:, None]


def orthonormal(source: Source, triangle: Floats) -> Source:
    """Q, for the ``triangle`` of the source. Where A is ill-conditioned, this takes a pass."""
    width, lengths = source.width, norms.row_norms(triangle.T)
    scale = np.ldexp(1.0, np.frexp(lengths)[1])  # powers of two, which divide without rounding
    left, values, right = linalg.svd(triangle / scale, lapack_driver="gesvd")
    if values[0] < _WELL_CONDITIONED * values[-1]:
        return _times(source, scale, Factor(linalg.solve_triangular(triangle / scale, np.eye(width)), 1.0))

    rank = int(np.sum(values > _NULL * values[0]))
    nearly = _times(source, scale, Factor(right[:rank].T / values[:rank], values[0] / values[rank - 1] if rank else 1))
    correction = reduced(nearly).finished(source.count) if rank else np.zeros((0, 0))
    rank = int(np.argmin(np.append(np.diag(correction), 0) > 0.1))  # past it, the first pass had seen only rounding
    inverse = np.zeros((nearly.width, rank))
    inverse[:rank] = np.linalg.inv(correction[:rank, :rank])
    head = blocks.empty(width, False)
    if rank < width:  # the first rows leave room for the missing vectors, which are zero in all the others
        first = passes.gather(nearly, np.arange(width)).filled(width) @ inverse
        head = blocks.whole(np.hstack([first, linalg.qr(first)[0][:, rank:] if rank else np.eye(width)]) @ left.T)
    finish = functools.partial(_beyond, len(head), inverse @ left[:, :rank].T)
    return Transformed(nearly, finish, packing_of(width, False), nbytes=8.0 * source.stored * (width + 1), extra=head)


def _beyond(start: int, matrix: Floats, block: Block) -> list[Block]:
    block = block.between(start, 2**63 - 1)
    return [Block(block.index, block.data @ matrix)]


def _times(source: Source, scale: Floats, factor: Factor) -> Source:
    step = blocks.rows_per_block(source.width, 8)

    def apply(block: Block) -> Iterator[Block]:
        for low in range(0, len(block), step):
            yield Block(block.index[low : low + step], factor.after(blocks.dense(block.data[low : low + step]) / scale))

    return Transformed(source, apply, packing_of(factor.width, False), nbytes=8.0 * source.stored * (factor.width + 1))
