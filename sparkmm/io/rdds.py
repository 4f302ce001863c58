"""An RDD of (index, vector) pairs."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from sparkmm.engine import parts, shuffle
from sparkmm.engine.source import View, packing_of
from sparkmm.errors import DataError
from sparkmm.io import columns, grids
from sparkmm.io.options import Options
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.matrices import Axis, Matrix

if TYPE_CHECKING:
    from pyspark import RDD

_ORIGIN = "The RDD"


def _as_pair(record: Any) -> Any:
    return (record.index, record.vector) if type(record).__name__ == "IndexedRow" else record


def _stored(vector: Any) -> tuple[int, Any, Any]:
    """A vector's length, the positions of its values (None for all), and the values."""
    if sparse.issparse(vector):
        row = sparse.coo_array(vector.reshape(1, -1))
        return row.shape[1], row.col, row.data
    if hasattr(vector, "indices"):
        return vector.size, vector.indices, vector.values
    values = np.asarray(vector.toArray() if hasattr(vector, "toArray") else vector)
    return values.size, None, values


def _batches(records: Iterable[Any]) -> Iterator[Block]:
    records = iter(records)
    for first in records:
        try:
            _, vector = _as_pair(first)
            size = _stored(vector)[2].size
        except (TypeError, ValueError):
            raise _not_a_pair(first) from None
        yield _block([first, *itertools.islice(records, min(2**14, blocks.rows_per_block(size, 8)) - 1)])


def _not_a_pair(record: Any) -> DataError:
    shown = " ".join(repr(record).split())[:60]
    return DataError(
        f"{_ORIGIN} must hold (index, vector) pairs, but it has {shown}. For rows with no index, use "
        "rdd.zipWithIndex().map(lambda pair: pair[::-1])."
    )


def _block(records: list[Any]) -> Block:
    pairs = records if isinstance(records[0], tuple) else list(map(_as_pair, records))
    try:
        keys, vectors = zip(*pairs, strict=True)
    except (TypeError, ValueError):
        raise _not_a_pair(next(p for p in pairs if not isinstance(p, tuple | list) or len(p) != 2)) from None
    numbers = np.array(keys, object if isinstance(keys[0], tuple | list) else None)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or np.isscalar(vectors[0]):
        raise _not_a_pair(next((p for p in pairs if not isinstance(p[0], int | np.integer)), pairs[0]))
    ids = columns.checked_ids(numbers, "the index", _ORIGIN)
    data = _all_at_once(vectors)
    if data is None:
        data = _one_by_one(ids, vectors)
    blocks.checked(Block(ids, data), _ORIGIN)
    return blocks.ordered(ids, data)


def _all_at_once(vectors: tuple[Any, ...]) -> Data | None:
    if not set(map(type, vectors)) <= {np.ndarray, list, tuple}:
        return None
    try:
        data = np.array(vectors)
    except ValueError:
        return None
    if data.ndim != 2 or data.dtype.kind == "O":
        return None
    return data.astype(blocks.storage_type(data.dtype, _ORIGIN), copy=False)


def _one_by_one(ids: Ints, vectors: tuple[Any, ...]) -> Data:
    """Vector objects, which have to be opened in turn, and rows with something wrong."""
    opened = [_stored(vector) for vector in vectors]
    width = opened[0][0]
    for row, (size, _, values) in zip(ids.tolist(), opened, strict=True):
        if values.dtype.kind == "O" and any(value is None for value in values.ravel()):
            raise DataError(f"{_ORIGIN} has a null in row {row}. Fill it or drop the row.")
        if values.ndim != 1:
            raise DataError(f"{_ORIGIN} has an array of shape {values.shape} in row {row}, where a vector belongs.")
        if size != width:
            raise parts.uneven(_ORIGIN, row, size, f"row {ids[0]}", width)
    flat = np.concatenate([values for _, _, values in opened])
    flat = flat.astype(blocks.storage_type(flat.dtype, _ORIGIN), copy=False)
    if all(places is None for _, places, _ in opened):
        return flat.reshape(len(ids), width)
    where = np.concatenate([np.arange(width) if places is None else places for _, places, _ in opened])
    pointers = np.cumsum([0, *(len(values) for _, _, values in opened)])
    return columns.checked_csr(flat, where, pointers, width, ids.item, _ORIGIN)


def read(rdd: RDD[Any], options: Options) -> Matrix:
    options.allow("an RDD", "shape")
    stream, shape = parts.UserRdd(rdd, _batches), options.shape
    found = parts.survey(stream, lambda block: [block], origin=_ORIGIN)
    if found.width is None and shape is None:
        raise DataError(f"{_ORIGIN} is empty, so its shape is unknown. Give shape=.")
    packing = packing_of(shape[1], False) if found.width is None and shape else found.packing
    count = grids.row_count(found.coverage, packing.width, shape, _ORIGIN)
    source = parts.decoded(stream, lambda block: [block], count=count, packing=packing, nbytes=found.census.nbytes)
    if found.coverage.repeated is not None:
        source.stored = min(count, found.census.rows)
        source = shuffle.regrouped(source)
    else:
        source.learn(found.census)
    return Matrix(View(source), (Axis(inferred=shape is None), Axis()))
