"""MLlib's RowMatrix, IndexedRowMatrix, CoordinateMatrix and BlockMatrix."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import engine
from sparkmm.distributed import assembling
from sparkmm.distributed.assembling import Entries
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io import grids, layouts
from sparkmm.io.dataframes import FrameTable
from sparkmm.io.options import Options
from sparkmm.maths import missing

KINDS = ("RowMatrix", "IndexedRowMatrix", "CoordinateMatrix", "BlockMatrix")


def read(x: Any, kind: str, options: Options) -> Labelled:
    options.allow(f"a {kind}", "shape")
    frame, shape = engine.spark().from_mllib(x, kind)
    table = FrameTable(frame, f"The {kind}")
    if kind == "BlockMatrix":
        assert shape is not None
        options.check_shape(shape, table.origin)
        return _from_blocks(table, shape, (x.rowsPerBlock, x.colsPerBlock), options.missing)
    if kind == "RowMatrix":
        found = grids.read(table, options)
        return Labelled(found.view, (Axis(unordered=engine.spark().order_of_mllib(x)), Axis()), found.notes)
    if kind == "CoordinateMatrix":
        found = layouts.read(table, dataclasses.replace(options, layout="entries", shape=options.shape or shape))
    else:
        found = grids.read(table, dataclasses.replace(options, row=0), size=shape)
    inferred = options.shape is None  # MLlib does not say whether it was told its size
    return Labelled(
        found.view, (Axis(inferred=inferred), Axis(inferred=inferred and kind == "CoordinateMatrix")), found.notes
    )


def _from_blocks(table: FrameTable, shape: tuple[int, int], steps: tuple[int, int], if_missing: str) -> Labelled:
    origin = table.origin

    def decode(batch: pa.RecordBatch) -> Entries:  # of one block
        top, left = (index.as_py() * step for index, step in zip(batch.column(0)[0].values(), steps, strict=True))
        block = batch.column(1)[0]
        values, by_rows = block["values"].values.to_numpy(), block["isTransposed"].as_py()
        if block["type"].as_py() == 0:
            counts = np.diff(block["colPtrs"].values.to_numpy())
            outer, inner = (
                np.repeat(np.arange(len(counts)), counts),
                block["rowIndices"].values.to_numpy().astype(np.int64),
            )
        else:
            outer, inner = np.divmod(np.arange(len(values)), max(1, block["numCols" if by_rows else "numRows"].as_py()))
        rows, columns = (top + outer, left + inner) if by_rows else (top + inner, left + outer)
        if len(outside := np.flatnonzero((rows >= shape[0]) | (columns >= shape[1]))):
            raise DataError(
                f"{origin} has row {rows[outside[0]]}, column {columns[outside[0]]}, which is not inside it."
            )
        if len(refused := np.flatnonzero(missing.are_refused(values, if_missing))):
            raise missing.refusal(origin, values[refused[0]], rows[refused[0]], columns[refused[0]])
        return Entries(rows, columns, values)

    stream = table.batches([0, 1], False, 1)
    entries = assembling.extent(stream, decode).entries
    dense = 0 < shape[0] * shape[1] <= 2 * entries and if_missing != "unknown"
    source = assembling.from_entries(stream, decode, shape=shape, entries=entries, dense=dense, if_missing=if_missing)
    return Labelled(View(source))
