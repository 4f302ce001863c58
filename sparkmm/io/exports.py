"""A matrix as Arrow batches: ``(index, values)`` rows if dense, ``(row, column, value)`` entries if sparse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkmm.engine import frames, shuffle
from sparkmm.engine.source import Source
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.matrices import MatrixLike

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_SQL_TYPES = {"int64": "long", "double": "double", "float": "float", "string": "string"}


@dataclass(frozen=True)
class Encoder:
    is_sparse: bool
    transposed: bool
    value_type: pa.DataType

    @property
    def schema(self) -> pa.Schema:
        if self.is_sparse:
            return pa.schema({"row": pa.int64(), "column": pa.int64(), "value": self.value_type})
        return pa.schema({"index": pa.int64(), "values": pa.list_(self.value_type)})

    def __call__(self, block: Block) -> pa.RecordBatch:
        if self.is_sparse:
            rows, columns, values = blocks.entries(block)
            arrays = [columns, rows, values] if self.transposed else [rows, columns, values]
        else:
            offsets = np.arange(len(block) + 1, dtype=np.int32) * block.width
            arrays = [block.index, pa.ListArray.from_arrays(offsets, np.ravel(block.data))]
        return pa.record_batch(arrays, schema=self.schema)


def encoded(A: MatrixLike) -> tuple[Source, Encoder]:
    """Entries can be swapped as they are written. Dense rows cannot, so those are transposed first."""
    view = A._view
    source = view.source if A.is_sparse else shuffle.by_rows(view)
    return source, Encoder(A.is_sparse, view.transposed, pa.from_numpy_dtype(A.dtype))


def sql_schema(schema: pa.Schema) -> str:
    def name(kind: pa.DataType) -> str:
        return f"array<{name(kind.value_type)}>" if pa.types.is_list(kind) else _SQL_TYPES[str(kind)]

    return ", ".join(f"`{field.name}` {name(field.type)}" for field in schema)


def to_dataframe(A: MatrixLike) -> DataFrame:
    source, encoder = encoded(A)
    return frames.to_frame(source, lambda block, encode: encode(block), encoder, schema=sql_schema(encoder.schema))
