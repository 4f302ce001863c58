"""The unit of storage: some rows of a matrix, with their indices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparkmm.errors import DataError

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Data: TypeAlias = Any  # a 2-D ndarray or a csr_array

# Just under 4 MiB. The JVM rounds a large array up to whole heap regions, a power of two in size,
# so a block a little over would waste up to half of the memory that caches it.
BLOCK_BYTES = 2**22 - 2**12
_SINGLE_THREADED = 2**13


@dataclass(frozen=True, eq=False)
class Block:
    """Row ``i`` of ``data`` is row ``index[i]`` of the matrix. ``index`` is strictly increasing."""

    index: Ints
    data: Data

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.data)

    @property
    def width(self) -> int:
        return int(self.data.shape[1])

    @property
    def nbytes(self) -> int:
        return int(self.index.nbytes) + size_of(self.data)

    def take(self, positions: Any) -> Block:
        return Block(self.index[positions], self.data[positions])

    def between(self, start: int, stop: int) -> Block:
        low, high = np.searchsorted(self.index, [start, stop])
        return self if high - low == len(self) else self.take(slice(low, high))

    def keep(self, wanted: Ints) -> Block:
        """The rows whose index is in ``wanted``, which is sorted."""
        positions, _ = matches(self.index, wanted)
        return self if len(positions) == len(self) else self.take(positions)

    def filled(self, count: int) -> Data:
        """All ``count`` rows, with zeros for those that are absent."""
        if len(self) == count:
            return self.data
        if self.is_sparse:
            pointers = np.zeros(count + 1, np.int64)
            pointers[self.index + 1] = np.diff(self.data.indptr)
            return csr(self.data.data, self.data.indices, np.cumsum(pointers), self.width)
        full = np.zeros((count, self.width), self.data.dtype)
        full[self.index] = self.data
        return full


def whole(data: Data, start: int = 0) -> Block:
    return Block(np.arange(start, start + data.shape[0], dtype=np.int64), data)


def empty(width: int, is_sparse: bool, dtype: Any = np.float64) -> Block:
    return whole(sparse.csr_array((0, width), dtype=dtype) if is_sparse else np.zeros((0, width), dtype))


def csr(values: Any, columns: Any, pointers: Any, width: int) -> Data:
    kind = np.int32 if max(width, len(values)) < 2**31 else np.int64
    parts = (values, np.asarray(columns, kind), np.asarray(pointers, kind))
    return sparse.csr_array(parts, shape=(len(pointers) - 1, width))


def dense(data: Data) -> Any:
    return data.toarray() if sparse.issparse(data) else data


def as_sparse(data: Data) -> Data:
    return data if sparse.issparse(data) else sparse.csr_array(data)


def as_float64(data: Data) -> Data:
    return data.astype(np.float64, copy=False)


def size_of(data: Data) -> int:
    if sparse.issparse(data):
        return int(data.data.nbytes + data.indices.nbytes + data.indptr.nbytes)
    return int(data.nbytes)


def storage_type(dtype: Any, origin: str) -> np.dtype[Any]:
    """float32 where that holds every value of ``dtype`` exactly, else float64."""
    kind = np.dtype(dtype)
    if kind.kind == "c":
        raise DataError(
            f"{origin} has complex values, which are not supported. Pass the real and imaginary parts separately."
        )
    if kind.kind not in "biuf":
        raise DataError(f"{origin} holds values of type {kind}, and a matrix holds numbers.")
    return np.dtype(np.float32 if np.can_cast(kind, np.float32) else np.float64)


def matches(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Where the values common to two strictly increasing arrays stand in each."""
    if len(left) > len(right):
        in_right, in_left = matches(right, left)
        return in_left, in_right
    if not len(left):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    places = np.minimum(np.searchsorted(right, left), len(right) - 1)
    found = np.flatnonzero(right[places] == left)
    return found, places[found]


def groups(keys: Ints) -> Iterator[tuple[int, slice]]:
    """Each run of equal values in ``keys``, with its extent."""
    if len(keys):
        edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
        for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            yield int(keys[low]), slice(low, high)


def expanded(starts: Ints, counts: Ints) -> Ints:
    """The ranges of ``counts`` numbers from ``starts``, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def ordered(index: Ints, data: Data) -> Block:
    """A block from rows in any order. Rows that share an index add up."""
    if np.all(index[1:] > index[:-1]):
        return Block(index, data)
    distinct, first, target = np.unique(index, return_index=True, return_inverse=True)
    if len(distinct) == len(index):
        return Block(distinct, data[first])
    if sparse.issparse(data):
        rows = np.repeat(index, np.diff(data.indptr))
        added = from_entries(rows, data.indices, data.data, data.shape[1])
        return Block(distinct, Block(np.searchsorted(distinct, added.index), added.data).filled(len(distinct)))
    adder = sparse.csr_array((np.ones(len(index)), (target, np.arange(len(index)))))
    return Block(distinct, (adder @ data).astype(data.dtype, copy=False))


def from_entries(rows: Any, columns: Any, values: Any, width: int) -> Block:
    """A sparse block from entries in any order. Repeated entries add up."""
    index, places = distinct_with_places(np.asarray(rows, np.int64))
    data = sparse.csr_array((values, (places, columns)), shape=(len(index), width))
    data.eliminate_zeros()
    return Block(index, csr(data.data, data.indices, data.indptr, width))


def distinct_with_places(ids: Any) -> tuple[Ints, Ints]:
    """``np.unique(ids, return_inverse=True)``, without the sort when the ids lie close together."""
    if len(ids) and int(ids.max()) - (low := int(ids.min())) < 8 * len(ids):
        offsets = ids - low
        present = np.bincount(offsets) > 0
        return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[offsets]
    distinct, places = np.unique(ids, return_inverse=True)
    return distinct.astype(np.int64, copy=False), places


def entries(block: Block) -> tuple[Ints, Ints, Any]:
    """The row, column and value of each stored entry."""
    data = block.data if block.is_sparse else sparse.csr_array(block.data)
    return np.repeat(block.index, np.diff(data.indptr)), data.indices.astype(np.int64), data.data


def transposed(block: Block, count: int) -> Block:
    """The columns of a matrix of ``count`` rows, as a block."""
    if not block.is_sparse:
        return whole(np.ascontiguousarray(block.filled(count).T))
    rows, columns, values = entries(block)
    return from_entries(columns, rows, values, count)


def stacked(parts: Sequence[Data]) -> Data:
    if any(sparse.issparse(part) for part in parts):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in parts], format="csr"))
    return np.concatenate(parts)


def beside(parts: Sequence[Data]) -> Data:
    if len(parts) == 1:
        return parts[0]
    if any(sparse.issparse(part) for part in parts):
        return sparse.csr_array(sparse.hstack([sparse.csr_array(part) for part in parts], format="csr"))
    return np.hstack(parts)


def joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    blocks = sorted(blocks, key=lambda block: block.index[0] if len(block) else -1)
    return ordered(np.concatenate([b.index for b in blocks]), stacked([b.data for b in blocks]))


def rows_per_block(width: int, itemsize: int) -> int:
    return max(1, BLOCK_BYTES // (width * itemsize + 8))


def cuts(sizes: Any, limit: float) -> Iterator[slice]:
    """Consecutive slices whose ``sizes`` add up to at most ``limit``, or that hold one item."""
    ends = np.cumsum(sizes, dtype=np.float64)
    low = 0
    while low < len(ends):
        high = max(low + 1, int(np.searchsorted(ends, ends[low] - sizes[low] + limit, side="right")))
        yield slice(low, high)
        low = high


def split(block: Block) -> Iterator[Block]:
    """``block`` in pieces of the standard size."""
    if block.is_sparse:
        entry_bytes = block.data.data.itemsize + block.data.indices.itemsize
        sizes = np.diff(block.data.indptr).astype(np.int64) * entry_bytes + 16
        pieces = list(cuts(sizes, BLOCK_BYTES))
    else:
        step = rows_per_block(block.width, block.data.itemsize)
        pieces = [slice(low, low + step) for low in range(0, len(block), step)]
    for piece in pieces:
        yield block if len(pieces) == 1 else block.take(piece)


def split_all(part: Iterable[Block]) -> Iterator[Block]:
    return (piece for block in part for piece in split(block))


def resized(blocks: Iterable[Block]) -> Iterator[Block]:
    """The same rows, with small blocks merged and large ones split."""
    held: list[Block] = []
    held_bytes = 0
    for block in blocks:
        for piece in split(block):
            if held and held_bytes + piece.nbytes > BLOCK_BYTES:
                yield joined(held)
                held, held_bytes = [], 0
            held.append(piece)
            held_bytes += piece.nbytes
    if held:
        yield joined(held)


def common_rows(a: Block, b: Block) -> tuple[Block, Block]:
    if len(a) == len(b) and np.array_equal(a.index, b.index):
        return a, b
    in_a, in_b = matches(a.index, b.index)
    return a.take(in_a), b.take(in_b)


def in_step(left: Iterable[Block], right: Iterable[Block]) -> Iterator[tuple[Block, Block]]:
    """Pair the rows of two streams, each in index order, however they are cut into blocks.

    Both streams are read to their end, so that a bad row is reported even if it has no partner.
    """
    lefts, rights = filter(len, left), filter(len, right)
    a, b = next(lefts, None), next(rights, None)
    while a is not None and b is not None:
        start, stop = max(a.index[0], b.index[0]), min(a.index[-1], b.index[-1]) + 1
        if start < stop:
            yield common_rows(a.between(start, stop), b.between(start, stop))
        if a.index[-1] < stop:
            a = next(lefts, None)
        if b.index[-1] < stop:
            b = next(rights, None)
    for _ in (*map(len, lefts), *map(len, rights)):
        pass


def sum_of_squares(flat: Any) -> float:
    """In stretches so short that BLAS keeps each on one thread.

    NumPy and SciPy each bring a BLAS with its own threads, which spin for a while after a call. Waking NumPy's for
    this would take the cores from SciPy's, which does the products.
    """
    whole = len(flat) - len(flat) % _SINGLE_THREADED
    stretches, rest = flat[:whole].reshape(-1, 1, _SINGLE_THREADED), flat[whole:]
    return float((stretches @ stretches.swapaxes(1, 2)).sum() + rest @ rest)


def first_non_finite(data: Data) -> tuple[int, int, float] | None:
    """The position and value of the first NaN or infinity, if there is one."""
    values = data.data if sparse.issparse(data) else data
    with np.errstate(all="ignore"):
        if np.isfinite(sum_of_squares(values.ravel(order="K"))):  # this quickly clears nearly every block
            return None
    bad = np.argwhere(~np.isfinite(values))
    if not len(bad):
        return None
    if sparse.issparse(data):
        at = bad[0, 0]
        return int(np.searchsorted(data.indptr, at, side="right")) - 1, int(data.indices[at]), values[at]
    return int(bad[0, 0]), int(bad[0, 1]), values[tuple(bad[0])]
