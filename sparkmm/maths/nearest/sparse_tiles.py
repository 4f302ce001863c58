"""The inner products of sparse rows, in pieces that stay in the processor's cache.

SciPy's kernel adds each product into an array with a place for every candidate. With a few thousand candidates at a
time that array is in the cache, and the kernel runs about twice as fast as over all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Data, Floats, Ints

try:  # the operator @ runs this after a first pass that only counts, which would add about half to the time
    from scipy.sparse._sparsetools import csr_matmat
except ImportError:
    csr_matmat = None

_FIRST_ROWS, _USUAL_ROWS = 1024, 8192
_PIECE_PRODUCTS = 2**18


@dataclass(frozen=True, eq=False)
class Tile:
    """The candidates from ``start`` on, held by columns: row t of ``by_column`` has their entries in column t."""

    start: int
    by_column: Data


@dataclass(frozen=True, eq=False)
class Dots:
    """Some queries' inner products with a tile, as the arrays of a sparse matrix. The next piece overwrites them."""

    first_row: int
    pointers: Any
    columns: Any
    values: Floats


def cut(candidates: Data) -> list[Tile]:
    """The tiles start small and double, so that the floors have risen before most of the products are made.

    Each tile has a pointer for every column, so there are few tiles where the columns are short.
    """
    (count, width), edges = candidates.shape, [0]
    lengths = np.bincount(candidates.indices).astype(np.float64)
    usual_length = (lengths * lengths).sum() / max(candidates.nnz, 1)
    most_tiles = max(1, int(min(usual_length / 16, (2**22 + 2 * candidates.nnz) / max(width, 1))))
    largest = max(_USUAL_ROWS, count // most_tiles)
    while edges[-1] < count:
        edges.append(min(count, edges[-1] + min(max(edges[-1], _FIRST_ROWS, largest // 16), largest)))
    return [Tile(low, candidates[low:high].T.tocsr()) for low, high in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def products_per_row(queries: Data, lengths: Any) -> Ints:
    """How many products each query makes, with candidates whose columns have these ``lengths``."""
    return np.diff(np.append(0, np.cumsum(lengths[queries.indices], dtype=np.int64))[queries.indptr])


def dots(queries: Data, tile: Tile) -> Iterator[Dots]:
    """The inner products that are not zero. Each is added up in the order of the columns."""
    right, width = tile.by_column, tile.by_column.shape[1]
    most = np.minimum(products_per_row(queries, np.diff(right.indptr)), width)
    kind = np.result_type(queries.indices, queries.indptr, right.indices, right.indptr)
    left_pointers, left_columns, right_pointers, right_columns = (
        np.asarray(part, kind) for part in (queries.indptr, queries.indices, right.indptr, right.indices)
    )
    room = max(_PIECE_PRODUCTS, 2 * width)
    columns, values = np.empty(room, kind), np.empty(room)
    for at in blocks.cuts(most, room):
        if csr_matmat is None:
            product = queries[at] @ right
            yield Dots(at.start, product.indptr, product.indices, product.data)
            continue
        pointers = np.empty(at.stop - at.start + 1, kind)
        left = left_pointers[at.start : at.stop + 1], left_columns, queries.data
        csr_matmat(
            len(pointers) - 1, width, *left, right_pointers, right_columns, right.data, pointers, columns, values
        )
        yield Dots(at.start, pointers, columns[: pointers[-1]], values[: pointers[-1]])
