"""The moments of each pair of columns, over the rows in which both are known.

With X the values less a shift (0 where unknown) and M the mask of the known ones, they follow from XᵀX, XᵀM, (X∘X)ᵀM
and MᵀM. Each piece of rows has a shift of its own, which is one of its values, and pieces merge by their means, as in
`moments`. So a large mean costs no digits.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks, kernels, missing, pairwise_compiled
from sparkmm.maths.blocks import Data, Floats

_PIECE_BYTES = 2**25
_SHIFT_ROWS = 65  # whose median is the shift
_LEAST_DENSITY = 0.05  # a sparse piece with this many known values is quicker to multiply as a dense one
_MOST_UNKNOWN = 0.4  # past this share, BLAS is as quick as the compiled loop
_ROUNDING = 1e-14
_CANCELS = 1e-5  # a pair is summed again if its squared deviations are under this share of its squares


@dataclass(frozen=True, eq=False)
class Along:
    """Entry (i, j) is of column i, over the rows where j is known too. Its mean is ``pivot[i] + offset``."""

    pivot: Floats
    offset: Floats
    squares: Floats  # of the deviations from that mean


@dataclass(frozen=True, eq=False)
class PairMoments:
    """Of some columns on the left, each with some on the right. The arrays of ``right`` are transposed."""

    counts: Floats
    products: Floats  # of the deviations
    left: Along
    right: Along  # the same object as ``left`` where the columns are the same

    def merge(self, other: PairMoments) -> PairMoments:
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        weight = self.counts * share
        left, gap = _merged(self.left, other.left, self.counts, share, weight)
        is_square = self.right is self.left
        right, right_gap = (
            (left, gap) if is_square else _merged(self.right, other.right, self.counts.T, share.T, weight.T)
        )
        return PairMoments(counts, self.products + other.products + gap * right_gap.T * weight, left, right)

    @np.errstate(all="ignore")
    def covariance(self, ddof: int) -> Floats:
        """NaN where there are too few rows."""
        return np.where(self.counts > ddof, self._finite(self.products) / (self.counts - ddof), np.nan)

    @np.errstate(all="ignore")
    def correlation(self) -> Floats:
        """NaN where either column is constant over the pair's rows."""
        lengths = self._lengths(self.left, self.counts) * self._lengths(self.right, self.counts.T).T
        found = np.where(lengths > 0, np.clip(self.products / lengths, -1, 1), np.nan)
        if self.right is self.left:
            np.fill_diagonal(found, np.where(np.diag(lengths) > 0, 1.0, np.nan))
        return found

    def _lengths(self, along: Along, counts: Floats) -> Floats:
        """0 where they are only the rounding of a constant's mean."""
        squares = self._finite(along.squares)
        return np.where(squares > counts * (_ROUNDING * along.offset) ** 2, np.sqrt(squares), 0.0)

    @staticmethod
    def _finite(values: Floats) -> Floats:
        return kernels.finite(blocks.whole(values)).data


def _merged(own: Along, other: Along, counts: Floats, share: Floats, weight: Floats) -> tuple[Along, Floats]:
    """Also the gap between the two means."""
    pivot = np.where(counts.any(axis=1), own.pivot, other.pivot)
    gap = other.offset + (other.pivot - pivot)[:, None]
    start = np.where(counts > 0, own.offset, gap)
    gap -= start
    return Along(pivot, start + gap * share, own.squares + other.squares + gap * gap * weight), gap


@np.errstate(all="ignore")  # the caller refuses a total that is not finite
def summed(part: Iterable[Data], left: slice, right: slice, may_compile: bool) -> PairMoments | None:
    """Of blocks with unknowns, as `missing` has them. None if there are no rows."""
    total = None
    for piece in _pieces(part, left, right):
        found = _of_piece(*piece, may_compile)
        total = found if total is None else total.merge(found)
    return total


def _pieces(part: Iterable[Data], left: slice, right: slice) -> Iterator[tuple[Data, Data]]:
    """Merging goes through every pair, so pieces are made large enough for that not to matter."""
    held: list[list[Data]] = []

    def joined() -> tuple[Data, Data]:
        sides = [blocks.stacked(side) for side in zip(*held, strict=True)]
        held.clear()
        return sides[0], sides[-1]

    held_bytes = 0
    for data in part:
        sides = [data[:, left]] if left == right else [data[:, left], data[:, right]]
        if sparse.issparse(data) and data.nnz >= _LEAST_DENSITY * data.shape[0] * data.shape[1]:
            sides = list(map(missing.as_dense, sides))
        if held and (held_bytes >= _PIECE_BYTES or sparse.issparse(held[0][0]) != sparse.issparse(sides[0])):
            yield joined()
            held_bytes = 0
        held.append(sides)
        held_bytes += sum(map(blocks.size_of, sides))
    if held:
        yield joined()


class _Shifted:
    """One side's columns of a piece, as ``values`` less ``pivot``, and the ``mask`` of the known ones."""

    def __init__(self, data: Data) -> None:
        self.data, width = data, data.shape[1]
        if sparse.issparse(data):
            self.values, self.pivot = blocks.as_float64(missing.known_entries(data)), np.zeros(width)
            self.pivot[data.indices] = self.values.data
            self.values.data -= self.pivot[data.indices]
            return
        self.unknown, self.pivot = np.isnan(data), _typical(data)
        self.values = data - self.pivot
        bits = self.values.view(np.int64)
        bits &= self.unknown.view(np.int8) - np.int8(1)  # which zeroes the unknown ones, with no branch to mispredict

    @functools.cached_property
    def mask(self) -> Data:
        data = self.data
        if sparse.issparse(data):
            return blocks.csr(np.ones(data.nnz), data.indices, data.indptr, data.shape[1])
        return (~self.unknown).astype(np.float64)

    @property
    def has_few_unknowns(self) -> bool:
        return not sparse.issparse(self.data) and np.count_nonzero(self.unknown) < _MOST_UNKNOWN * self.unknown.size

    def sums_are_exact(self) -> bool:
        """As those of ratings and small counts are, so that nothing cancels."""
        values = 4 * (self.values.data if sparse.issparse(self.values) else self.values)
        most_rows = float(self.mask.sum(axis=0).max())
        return bool(np.abs(values).max(initial=0) * most_rows < 2**26 and np.all(values == np.rint(values)))


def _typical(data: Data) -> Floats:
    """A middling known value of each column, or 0 if it has none."""
    some = np.sort(data[:: -(-len(data) // _SHIFT_ROWS)], axis=0)  # which puts NaN last
    found = some[np.count_nonzero(~np.isnan(some), axis=0) // 2 % len(some), np.arange(data.shape[1])]
    unseen = np.flatnonzero(np.isnan(found))
    found[unseen] = np.fmax.reduce(data[:, unseen])
    return np.nan_to_num(found.astype(np.float64))


def _inner(a: Data, b: Data) -> Floats:
    return blocks.dense(a.T @ b)


def _of_piece(left_data: Data, right_data: Data, may_compile: bool) -> PairMoments:
    is_square = right_data is left_data
    left = _Shifted(left_data)
    right = left if is_square else _Shifted(right_data)
    of_left, doubtful, counts = _along(left, right, may_compile)
    of_right, doubtful_on_right, _ = (of_left, doubtful, counts) if is_square else _along(right, left, may_compile)
    products = _inner(left.values, right.values) - of_left.offset * of_right.offset.T * counts
    found = PairMoments(counts, products, of_left, of_right)
    doubtful = doubtful | doubtful_on_right.T
    for column in np.flatnonzero(doubtful.any(axis=1)).tolist():
        _sum_again(found, left, right, column, np.flatnonzero(doubtful[column]))
    return found


def _along(own: _Shifted, partners: _Shifted, may_compile: bool) -> tuple[Along, Data, Floats]:
    """Also the pairs whose sums have cancelled, and each pair's count."""
    is_suited = may_compile and partners.has_few_unknowns
    if is_suited and (found := pairwise_compiled.sums(own.values, own.unknown, partners.unknown)) is not None:
        (counts, sums, squares), largest = found[0], found[1][2][:, None]
    else:
        masks = own.mask.astype(np.float32)  # which counts exactly, since a piece has far fewer than 2²⁴ rows
        counts = _inner(masks, masks if partners is own else partners.mask.astype(np.float32)).astype(np.float64)
        sums, squares = _inner(own.values, partners.mask), _inner(own.values * own.values, partners.mask)
        largest = np.where(counts > 1, squares, 0.0)
    divisor = np.maximum(counts, 1)
    deviations = np.where(counts > 1, (squares * counts - sums * sums) / divisor, 0.0)
    doubtful = (deviations < _CANCELS * largest) & (counts > 0)
    doubtful &= doubtful.any() and not own.sums_are_exact()
    return Along(own.pivot, sums / divisor, deviations), doubtful, counts


def _sum_again(found: PairMoments, left: _Shifted, right: _Shifted, column: int, partners: blocks.Ints) -> None:
    """One column's pairs, each centred on its own rows."""
    own = missing.as_dense(left.data[:, [column]])
    rows = np.flatnonzero(~np.isnan(own[:, 0]))
    others = missing.as_dense(right.data[:, partners][rows])
    known, every = ~np.isnan(others), np.arange(len(partners))
    first, counts = np.argmax(known, axis=0), known.sum(axis=0)

    def deviations(values: Floats) -> Floats:
        shifted = np.where(known, values - values[first, every].astype(np.float64), 0.0)
        return shifted - known * (shifted.sum(axis=0) / counts)

    x, y = deviations(np.broadcast_to(own[rows], others.shape)), deviations(others)
    found.products[column, partners] = np.einsum("ij,ij->j", x, y)
    found.left.squares[column, partners] = np.einsum("ij,ij->j", x, x)
    found.right.squares[partners, column] = np.einsum("ij,ij->j", y, y)
    found.left.offset[column, partners] = (own[rows][first, 0] - left.pivot[column : column + 1]) - x[first, every]
    found.right.offset[partners, column] = (others[first, every] - right.pivot[partners]) - y[first, every]
