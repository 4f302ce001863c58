"""Products of blocks: one BLAS-3 call where they are dense, work in step with the non-zeros where not."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.errors import ProductOverflowError
from sparkmm.maths import blas, blocks
from sparkmm.maths.blocks import Block, Data, Floats, Ints

# A sparse multiply-add costs as much as this many inside BLAS.
SPARSE_PENALTY = 200
# Each call to BLAS goes through the whole total. With fewer terms than this, that takes longer than the arithmetic.
FEWEST_TERMS = 192
_STRIPE_ROWS = 128


class Sum:
    """A running total of ``aᵀb`` over pairs of blocks, in float64.

    A symmetric total fills one triangle until `result` mirrors it.
    """

    def __init__(self, shape: tuple[int, int], symmetric: bool, is_sparse: bool) -> None:
        self.shape = shape
        self.symmetric = symmetric
        self.is_sparse = is_sparse
        self._dense: Floats | None = None
        self._pieces: list[Block] = []
        self._waiting: list[tuple[Data, Data]] = []  # dense terms that are still too few for a call of their own

    def add(self, a: Data, b: Data) -> None:
        if not (a.shape[0] and all(self.shape)):
            return
        if self.is_sparse:
            _push(self._pieces, sparse_inner(a, b))
            return
        if _sparse_work(a, b) * SPARSE_PENALTY < a.shape[0] * self.shape[0] * self.shape[1]:
            total = self.dense_total()
            total += blocks.dense(blocks.as_float64(a).T @ blocks.as_float64(b))
            return
        copies = any(sparse.issparse(x) or x.dtype != np.float64 for x in (a, b))
        step = max(512, blocks.rows_per_block(max(self.shape), 8)) if copies else a.shape[0]
        for low in range(0, a.shape[0], step):
            left = blocks.dense(a[low : low + step])
            self._waiting.append((left, left if self.symmetric else blocks.dense(b[low : low + step])))
            # Waiting must not hold more than the total does.
            if sum(len(terms) for terms, _ in self._waiting) >= min(FEWEST_TERMS, min(self.shape) // 8):
                self._add_waiting()

    def _add_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []

        def side(which: int) -> Data:
            return waiting[0][which] if len(waiting) == 1 else np.concatenate([pair[which] for pair in waiting])

        if waiting and self.symmetric:
            blas.add_gram(self.dense_total(), side(0))
        elif waiting:
            blas.add_product(self.dense_total(), side(0), side(1))

    def dense_total(self) -> Floats:
        """The array itself, to add to in place."""
        self._dense = np.zeros(self.shape) if self._dense is None else np.require(self._dense, requirements="W")
        return self._dense

    def stripes(self) -> list[tuple[slice, slice]]:
        """Parts of the total that together hold all that is in use. For a symmetric one that is about half."""
        starts = range(0, self.shape[0], _STRIPE_ROWS)
        return [(slice(low, low + _STRIPE_ROWS), slice(low if self.symmetric else 0, None)) for low in starts]

    def __getstate__(self) -> dict[str, Any]:
        """A task sends only the triangle of a symmetric total."""
        self._add_waiting()
        total = self._dense
        if total is None or not self.symmetric:
            return vars(self)
        return vars(self) | {"_dense": [total[stripe] for stripe in self.stripes()]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["_dense"], list):
            self._dense = np.zeros(self.shape)
            for stripe, values in zip(self.stripes(), state["_dense"], strict=True):
                self._dense[stripe] = values

    def close(self) -> Sum:
        """Multiply what is waiting. A task does this before it hands the total on."""
        self._add_waiting()
        return self

    def merge(self, other: Sum) -> Sum:
        other._add_waiting()
        for piece in other._pieces:
            _push(self._pieces, piece)
        if self._dense is None:
            self._dense = other._dense
        elif other._dense is not None:
            total = self.dense_total()
            total += other._dense
        return self

    def result(self) -> Block:
        if self.is_sparse:
            return finite(functools.reduce(add, reversed(self._pieces), blocks.empty(self.shape[1], True)))
        self._add_waiting()
        values = self.dense_total()
        return finite(blocks.whole(mirror(values) if self.symmetric else values))


def _push(pieces: list[Block], piece: Block) -> None:
    # Adding pieces of like size keeps the total work near-linear.
    while pieces and pieces[-1].nbytes <= 2 * piece.nbytes:
        piece = add(pieces.pop(), piece)
    pieces.append(piece)


def added(pieces: Iterable[Block], zero: Block) -> Block:
    held: list[Block] = []
    for piece in pieces:
        _push(held, piece)
    return functools.reduce(add, reversed(held), zero)


def mirror(square: Floats) -> Floats:
    """Copy the upper triangle over the lower, in place and in tiles that fit the processor's cache."""
    step = 128
    for low in range(0, len(square), step):
        high = low + step
        corner = square[low:high, low:high]
        corner[...] = np.triu(corner) + np.triu(corner, 1).T
        square[high:, low:high] = square[low:high, high:].T
    return square


def symmetric_product(a: Floats, b: Floats) -> Floats:
    """``aᵀb``, where that is known to be symmetric, for about half the arithmetic."""
    found, step = np.empty((a.shape[1],) * 2), 2 * _STRIPE_ROWS
    for low in range(0, len(found), step):
        np.matmul(a[:, low : low + step].T, b[:, low:], out=found[low : low + step, low:])
    return mirror(found)


def finite(block: Block) -> Block:
    if blocks.first_non_finite(block.data) is not None:
        raise overflow()
    return block


def overflow() -> ProductOverflowError:
    return ProductOverflowError("The product overflows float64 (about 1.8e308). Scale an operand down.")


def row_counts(data: Data) -> Floats:
    if sparse.issparse(data):
        return np.diff(data.indptr).astype(np.float64)
    return np.full(data.shape[0], float(data.shape[1]))


def _sparse_work(a: Data, b: Data) -> float:
    if sparse.issparse(a) and sparse.issparse(b):
        return float(row_counts(a) @ row_counts(b))
    # Sparse times dense runs along rows of the dense operand, about ten times faster per entry.
    return float(row_counts(a) @ row_counts(b)) / 10 if sparse.issparse(a) or sparse.issparse(b) else np.inf


def narrowed(data: Data) -> tuple[Ints | None, Data]:
    """Drop a sparse matrix's empty columns when they are most of it: SciPy's work space follows the width.

    Returns the columns kept, or None for all.
    """
    if not sparse.issparse(data) or data.shape[1] <= 4 * data.nnz + 2**16:
        return None, data
    kept, places = blocks.distinct_with_places(data.indices)
    return kept, blocks.csr(data.data, places, data.indptr, len(kept))


def _spread_out(data: Data, kept: Ints | None, width: int) -> Data:
    if kept is None:
        return data
    data.sort_indices()  # SciPy adds sorted rows without a work space
    return blocks.csr(data.data, kept[data.indices], data.indptr, width)


def sparse_inner(a: Data, b: Data) -> Block:
    """``aᵀb`` for sparse ``a`` and ``b``."""
    rows, left = narrowed(blocks.as_float64(a))
    columns, right = narrowed(blocks.as_float64(b))
    product = _spread_out(sparse.csr_array(left.T) @ right, columns, b.shape[1])
    return blocks.whole(product) if rows is None else Block(rows, product)


def add(a: Block, b: Block) -> Block:
    """The sum of two blocks of one width, over the union of their rows."""
    if not len(a) or not len(b):
        return a if len(a) else b
    index = np.union1d(a.index, b.index)
    left, right = (Block(np.searchsorted(index, x.index), x.data).filled(len(index)) for x in (a, b))
    if a.is_sparse and b.is_sparse and a.width > 4 * (left.nnz + right.nnz) + 2**16:
        left, right = left.sorted_indices(), right.sorted_indices()
    return Block(index, left + right)


def columns_at(data: Data, wanted: Ints) -> Data:
    """``data[:, wanted]`` for increasing ``wanted``. Columns past the last are zeros."""
    inside = int(np.searchsorted(wanted, data.shape[1]))
    if inside == len(wanted) == data.shape[1]:
        return data
    if not sparse.issparse(data):
        taken = np.take(data, wanted[:inside], axis=1)
        return taken if inside == len(wanted) else np.pad(taken, [(0, 0), (0, len(wanted) - inside)])
    # SciPy's own column indexing allocates an array as long as the width.
    places = np.searchsorted(wanted, data.indices)
    found = np.append(wanted, -1)[places] == data.indices
    pointers = np.concatenate([[0], np.cumsum(found)])[data.indptr]
    return blocks.csr(data.data[found], places[found], pointers, len(wanted))


def widened(data: Data, width: int) -> Data:
    """With columns of zeros added."""
    if sparse.issparse(data):
        return blocks.csr(data.data, data.indices, data.indptr, width)
    return columns_at(data, np.arange(width))


class RightFactor:
    """A matrix held whole, ready to multiply many blocks of rows from the right."""

    def __init__(self, block: Block) -> None:
        self.rows = block.index
        self.width = block.width
        self.columns, self.data = narrowed(blocks.as_float64(block.data))

    def multiply(self, block: Block) -> Iterator[Block]:
        """``block`` times this matrix, in pieces of about the standard size however large the product."""
        left = blocks.as_float64(columns_at(block.data, self.rows))
        if block.is_sparse and sparse.issparse(self.data):
            reach = np.concatenate([[0], np.cumsum(row_counts(self.data)[left.indices])])
            sizes = 12 * np.minimum(np.diff(reach[left.indptr]), self.data.shape[1]) + 16
        else:
            sizes = np.full(len(block), 8.0 * self.width + 8)
        for rows in blocks.cuts(sizes, 2 * blocks.BLOCK_BYTES):
            with np.errstate(over="ignore", invalid="ignore"):
                product = left[rows] @ self.data
            if self.columns is not None:
                product = _spread_out(sparse.csr_array(product), self.columns, self.width)
                product = product if block.is_sparse else product.toarray()
            yield finite(Block(block.index[rows], product))


def inner_product(a: Block, b: Block) -> float:
    """The sum of the entries of ``a ∘ b``."""
    a, b = blocks.common_rows(a, b)
    if a.is_sparse:
        left, right = (a.data, b.data) if a.width < 2**24 else (x.data.sorted_indices() for x in (a, b))
        return float(left.multiply(right).data.sum())
    return float(np.vdot(a.data, b.data))


def transposed_product(data: Data, thin: Floats) -> Floats:
    """``dataᵀ thin``, in the order that BLAS runs fastest for a thin matrix."""
    with np.errstate(over="ignore", invalid="ignore"):
        return data.T @ thin if sparse.issparse(data) else (thin.T @ data).T


def orthonormal_beyond(basis: Floats, vectors: Floats) -> Floats:
    """Orthonormal columns that extend the orthonormal ``basis`` to span ``vectors`` too."""
    return np.linalg.qr(np.hstack([basis, vectors]))[0][:, basis.shape[1] :]
