"""An RDD of (index, vector) pairs."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm import engine
from sparkmm.distributed import decoding, first_read, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io import columns, row_ids
from sparkmm.io.options import Options
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.coverage import Present
from sparkmm.maths.packing import packing_of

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


def _batches(if_missing: str, records: Iterable[Any]) -> Iterator[Block]:
    """The rows as they come, so their ids may be out of order or repeat."""
    records = iter(records)
    for first in records:
        try:
            _, vector = _as_pair(first)
            size = _stored(vector)[2].size
        except (TypeError, ValueError):
            raise _not_a_pair(first) from None
        block = _block([first, *itertools.islice(records, min(2**14, blocks.rows_per_block(size, 8)) - 1)], if_missing)
        block = missing.checked(block, _ORIGIN, if_missing)
        yield Block(block.index, blocks.dense(block.data)) if if_missing == "unknown" else block


def _not_a_pair(record: Any) -> DataError:
    shown = " ".join(repr(record).split())[:60]
    return DataError(
        f"{_ORIGIN} must hold (index, vector) pairs, but it has {shown}. For rows with no index, use "
        "rdd.zipWithIndex().map(lambda pair: pair[::-1])."
    )


def _block(records: list[Any], if_missing: str) -> Block:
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
        data = _one_by_one(ids, vectors, if_missing)
    return Block(ids, data)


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


def _one_by_one(ids: Ints, vectors: tuple[Any, ...], if_missing: str) -> Data:
    """Vector objects, which have to be opened in turn, and rows with something wrong."""
    opened = [_stored(vector) for vector in vectors]
    width = opened[0][0]
    for at, (row, (size, places, values)) in enumerate(zip(ids.tolist(), opened, strict=True)):
        if values.dtype.kind == "O" and any(value is None for value in values.ravel()):
            if if_missing == "refuse":
                raise DataError(f"{_ORIGIN} has a null in row {row}. {missing.REMEDY}")
            if values.ndim == 1:
                opened[at] = size, places, np.array([np.nan if value is None else value for value in values])
        if values.ndim != 1:
            raise DataError(f"{_ORIGIN} has an array of shape {values.shape} in row {row}, where a vector belongs.")
        if size != width:
            raise decoding.uneven(_ORIGIN, row, size, f"row {ids[0]}", width)
    flat = np.concatenate([values for _, _, values in opened])
    flat = flat.astype(blocks.storage_type(flat.dtype, _ORIGIN), copy=False)
    if all(places is None for _, places, _ in opened):
        return flat.reshape(len(ids), width)
    where = np.concatenate([np.arange(width) if places is None else places for _, places, _ in opened])
    pointers = np.cumsum([0, *(len(values) for _, _, values in opened)])
    return columns.checked_csr(flat, where, pointers, width, ids.item, _ORIGIN)


def _in_order(block: Block) -> list[Block]:
    return [blocks.ordered(block.index, block.data)]


def read(rdd: Any, options: Options, work: first_read.Work | None = None) -> Labelled:
    """The RDD is read once now, to find its shape. ``work`` is done in the same read."""
    options.allow("an RDD", "shape")
    stream, shape = engine.spark().from_rdd(rdd, functools.partial(_batches, options.missing)), options.shape
    if work is None:
        found, result = decoding.survey(stream, lambda block: [block], origin=_ORIGIN), None
    else:
        found, result = first_read.survey(stream, work, _ORIGIN)
    if found.width is None and shape is None:
        raise DataError(f"{_ORIGIN} is empty, so its shape is unknown. Give shape=.")
    packing = packing_of(shape[1], False) if found.width is None and shape else found.packing
    coverage = found.coverage
    count = row_ids.row_count(coverage, packing.width, shape, _ORIGIN)
    source = decoding.decoded(stream, _in_order, count=count, packing=packing, nbytes=found.census.nbytes)
    if coverage.repeated is not None:
        remedy = "give each row an index of its own, as zipWithIndex does"
        row_ids.warn_of_repeats(_ORIGIN, found.census.rows, coverage.rows, coverage.repeated, remedy)
        source.stored = coverage.rows
        source = shuffle.regrouped(source)
    else:
        source.learn_census(found.census)
        if work is not None and result is not None:
            work.leave(source, result)
    source.present = Present.of(coverage, count) if shape is None or options.missing == "unknown" else None, None
    return Labelled(View(source), (Axis(inferred=shape is None), Axis()), row_ids.notes_on_gaps(source.present[0]))
