"""Operations on a finished matrix, wherever it lives: differences, the spectral norm, collection."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from sparkmm import text
from sparkmm.engine import folding, limits, normpass, shuffle
from sparkmm.engine.local import Local
from sparkmm.engine.source import Source, View, packing_of
from sparkmm.maths import blocks, kernels, ranking, streams
from sparkmm.maths.blocks import Block, Data, Floats, Ints

if TYPE_CHECKING:
    from pyspark import RDD

_DISTRIBUTED = "Write it to a Parquet folder, use to_dataframe(), or apply it to vectors with @."


def _remedy(source: Source, otherwise: str) -> str:
    if source.count > 1000 * max(source.stored, 1) or (source.is_sparse and source.width > 2**31):
        return "Most of its indices are unused: read it with relabel=True (--relabel) to number only those in use."
    return otherwise


def to_dense(view: View) -> Data:
    source = view.source
    nbytes = float(source.count) * source.width * source.packing.dtype.itemsize
    # A product of sparse matrices can be nearly full, and is then no smaller as a sparse array.
    fits_sparse = source.is_sparse and source.nbytes + 8.0 * view.shape[0] <= limits.driver_bytes()
    remedy = "Use to_scipy() to keep it sparse. " + _DISTRIBUTED if fits_sparse else _DISTRIBUTED
    limits.require_room(nbytes, f"A dense {text.shape(view.shape)} array", _remedy(source, remedy))
    full = np.zeros((source.count, source.width), source.packing.dtype)
    for block in folding.each_block(source):
        rows = slice(block.index[0], block.index[-1] + 1)
        full[rows if rows.stop - rows.start == len(block) else block.index] = blocks.dense(block.data)
    return full.T if view.transposed else full


def to_block(source: Source) -> Block:
    """The whole source on the driver, or a refusal if it would not fit."""
    if source.is_sparse and source.nbytes > limits.driver_bytes():  # so far only an upper bound
        folding.census(source, limits.driver_bytes())
    limits.require_room(source.nbytes, "The matrix", _DISTRIBUTED)
    return folding.gather(source)


def to_sparse(view: View) -> Data:
    source = view.source
    what = f"The row pointers of a sparse {text.shape(view.shape)} array"
    limits.require_room(8.0 * view.shape[0], what, _remedy(source, _DISTRIBUTED))
    block = to_block(source)
    block = Block(block.index, blocks.as_sparse(block.data))
    if view.transposed:
        return blocks.transposed(block, source.count).filled(source.width)
    full = block.filled(source.count)
    return full.copy() if isinstance(source, Local) else full


def difference(x: View, y: View) -> Source:
    """``x - y``, or its transpose."""
    first, second = x.source, shuffle.by_rows(View(y.source, x.transposed != y.transposed))
    is_sparse = first.is_sparse and second.is_sparse
    form = blocks.as_sparse if is_sparse else blocks.dense

    def signed(block: Block, sign: float) -> Block:
        return Block(block.index, form(block.data) * sign)

    def pieces() -> RDD[shuffle.Piece]:
        minus = second.rdd().map(lambda block: (signed(block, -1.0), None))
        return first.rdd().map(lambda block: (signed(block, 1.0), None)).union(minus)

    nbytes = first.nbytes + second.nbytes
    if nbytes <= limits.driver_bytes() // 4:
        block = kernels.add(signed(folding.gather(first), 1.0), signed(folding.gather(second), -1.0))
        return Local(block, first.count, near=True)
    return shuffle.assembled(pieces, first.count, packing_of(first.width, is_sparse), nbytes)


def gram_times(source: Source, thin: Floats, scale: float = 1.0) -> Floats:
    """``(X/scale)ᵀ (X/scale) thin`` in one pass."""

    def add_up(part: Iterator[Block], thin: Floats) -> Floats:
        total = np.zeros(thin.shape)
        for block in part:
            data = blocks.as_float64(block.data)
            total += kernels.transposed_product(data, data @ thin / scale)
        return total / scale

    return folding.fold(source, add_up, np.add, thin, nbytes=thin.nbytes, what="iterating")


def held(block: Block) -> View:
    """All the rows of a small matrix, on the driver."""
    return View(Local(block, len(block), near=True))


def spectral_norm(source: Source, tolerance: float = 1e-7) -> float:
    """The largest singular value, by Lanczos iteration: one pass a step, on eight vectors at a time."""
    scale = normpass.frobenius(source)
    if not scale:
        return 0.0
    if source.near:
        block = folding.gather(source)
        source = Local(blocks.whole(kernels.narrowed(block.data)[1]), len(block), near=True)
    if source.width > 4 * source.count:
        source = shuffle.by_rows(View(source, transposed=True))
    width = source.width
    limits.require_room(64.0 * width * 8, "The Lanczos vectors", _remedy(source, "Use the Frobenius norm."))
    start = fresh = streams.stream(0, streams.Stage.SPECTRAL).standard_normal((width, width if width <= 64 else 8))
    basis = images = np.zeros((width, 0))
    while True:
        basis = np.hstack([basis, fresh := kernels.orthonormal_beyond(basis, fresh)])
        images = np.hstack([images, latest := gram_times(source, fresh, scale)])
        values, vectors = np.linalg.eigh(basis.T @ images)
        best = basis @ vectors[:, -1]
        residual = float(np.linalg.norm(images @ vectors[:, -1] - values[-1] * best))
        # A vector from a flat cluster takes up much of the start, so a stronger direction is faint in its residual.
        residual *= max(1.0, float(np.linalg.norm(start.T @ best)) / 3)
        if residual <= tolerance * values[-1] or basis.shape[1] >= width:
            return scale * float(np.sqrt(values[-1]))
        fresh = latest
        if basis.shape[1] >= 256:  # restart from the best vectors so far, to bound the memory
            basis, images = basis @ vectors[:, -8:], images @ vectors[:, -8:]
            fresh = images


def largest(view: View, k: int, diagonal: bool, own: Ints | None) -> Source:
    """Each row's ``k`` largest entries. Row ``i``'s diagonal entry is in column ``own[i]``, or else ``i``."""
    rows = shuffle.by_rows(view)

    def cut(block: Block, own: Ints | None) -> Iterator[Block]:
        for piece in blocks.split(block):
            yield ranking.largest(piece, k, None if diagonal else piece.index if own is None else own[piece.index])

    nbytes = rows.stored * (12.0 * min(k, rows.width) + 16)
    return folding.mapped(rows, cut, own, packing=packing_of(rows.width, True, rows.packing.dtype), nbytes=nbytes)
