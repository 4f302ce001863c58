"""A pandas DataFrame or Series as a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import engine
from sparkmm.distributed import lookalikes
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.engine import Input
from sparkmm.errors import DataError
from sparkmm.io import columns, labels, layouts, memory
from sparkmm.io.options import Options
from sparkmm.io.table import Table

_ORIGIN = "The pandas DataFrame"
_COPIED_ROWS = 256  # at a time, so that turning columns into rows stays in the processor's cache


def _axis(index: Any) -> Axis:
    whole = index.dtype.kind in "iu" or (index.dtype.kind == "f" and bool(np.all(index % 1 == 0)))
    found = labels.as_numpy(index.to_numpy(np.int64) if whole and not index.hasnans else list(map(str, index)))
    return Axis(counted=True) if whole and np.array_equal(found, np.arange(len(found))) else Axis(found, index=index)


def _to_arrow(series: Any) -> pa.Array:
    if series.dtype.kind == "c":
        raise DataError(f"{_ORIGIN} has complex values in {series.name!r}, which are not supported.")
    try:
        array = pa.array(series.sparse.to_dense() if hasattr(series, "sparse") else series)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        array = pa.array(series.astype(str))  # mixed ids, or something that will be refused as not numbers
    if pa.types.is_null(array.type):  # every value is missing
        array = array.cast(pa.float64())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


class PandasTable(Table):
    def __init__(self, frame: Any) -> None:
        self.origin, self.length = _ORIGIN, len(frame)
        self._arrays = [_to_arrow(series) for _, series in frame.items()]
        self.names = [str(name) for name in frame.columns]
        self.types = [columns.plain_type(array.type) for array in self._arrays]
        self.has_labels = _axis(frame.index).labels is not None
        self.has_names = _axis(frame.columns).labels is not None

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return self._whole(columns, False).slice(0, 1) if self.length else None

    def _whole(self, columns: Sequence[int], numbered: bool) -> pa.RecordBatch:
        arrays = [self._arrays[i] for i in columns] + ([pa.array(np.arange(self.length or 0))] if numbered else [])
        return pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        whole = self._whole(columns, numbered)

        def pieces(_: None) -> Iterator[pa.RecordBatch]:
            return (whole.slice(low, batch_rows) for low in range(0, len(whole), batch_rows))

        return engine.of_parts([None], [whole.nbytes], pieces, pace=1.0, resident=True)


def _with_all_rows(first_row: Labelled, frame: Any, options: Options) -> Labelled:
    """For a frame of floats. Through Arrow, it would be copied three times, and its NaN made nulls and back."""
    values, rows = frame.to_numpy(), np.empty(frame.shape, first_row.dtype)
    for low in range(0, len(rows), _COPIED_ROWS):
        rows[low : low + _COPIED_ROWS] = values[low : low + _COPIED_ROWS]
    rows.flags.writeable = False
    return dataclasses.replace(first_row, view=memory.from_dense(rows, options, _ORIGIN).view)


def read(x: Any, options: Options) -> Labelled:
    frame = x.to_frame() if x.ndim == 1 else x
    if (
        frame.shape[1]
        and all(str(kind).startswith("Sparse") and kind.fill_value == 0 for kind in frame.dtypes)
        and not options.given()
        and options.missing != "unknown"  # under which a sparse matrix's zeros would be unknown
    ):
        found = memory.from_sparse(frame.sparse.to_coo(), options, _ORIGIN)
        return Labelled(View(found.view.source), (_axis(frame.index), _axis(frame.columns)))
    is_plain = all(isinstance(kind, np.dtype) and kind in (np.float32, np.float64) for kind in frame.dtypes)
    if is_plain and options.missing != "refuse" and not options.given() and frame.size:
        table = PandasTable(frame.iloc[:1])  # which says what the columns are called
        found = _with_all_rows(layouts.read(table, options), frame, options)
    else:
        found = layouts.read(table := PandasTable(frame), options)
    rows, places = found.axes
    is_grid = not found.is_sparse or any(map(columns.is_vector, table.types))
    if is_grid and rows.id_column is None and not rows.inferred and found.shape[0] == len(frame):
        rows = _axis(frame.index)
        if rows.labels is not None and rows.labels.dtype == object:
            lookalikes.warn(pa.array(rows.labels, pa.string()), _ORIGIN)
    if places.labels is not None and frame.columns.dtype.kind in "iu" and not found.is_sparse and options.names is None:
        places = Axis(labels.as_numpy(places.labels.astype(np.int64)))
    elif places.labels is None and not found.is_sparse and found.shape[1] == frame.shape[1] > 1:
        places = Axis(counted=_axis(frame.columns).counted)
    return Labelled(found.view, (rows, places), found.notes)
