"""A matrix as Arrow batches: ``(index, values)`` rows if dense, ``(row, column, value)`` entries if sparse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sparkmm import engine
from sparkmm.distributed import gaps
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Source
from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.nearest import pairs

if TYPE_CHECKING:
    from sparkmm.engine import DataFrame

_SQL_TYPES = {"int32": "int", "int64": "long", "double": "double", "float": "float", "string": "string"}


@dataclass(frozen=True)
class Encoder:
    """Labels stand in for an entry's indices. A dense row keeps its index, and gains a ``label``."""

    is_sparse: bool
    transposed: bool
    value_type: pa.DataType
    labels: tuple[pa.Array | None, pa.Array | None]
    ranked: bool = False  # each row's entries are in order, and get a ``rank`` from 1

    @property
    def schema(self) -> pa.Schema:
        rows, columns = (pa.int64() if labels is None else labels.type for labels in self.labels)
        if self.is_sparse:
            rank = {"rank": pa.int32()} if self.ranked else {}
            return pa.schema({"row": rows, "column": columns, "value": self.value_type} | rank)
        label = {} if self.labels[0] is None else {"label": rows}
        return pa.schema({"index": pa.int64()} | label | {"values": pa.list_(self.value_type)})

    def named(self, side: int, ids: Ints) -> Any:
        labels = self.labels[side]
        return pa.array(ids) if labels is None else labels.take(ids)

    def __call__(self, block: Block) -> pa.RecordBatch:
        if self.is_sparse:
            rows, columns, values = blocks.entries(block)
            rows, columns = (columns, rows) if self.transposed else (rows, columns)
            arrays = [self.named(0, rows), self.named(1, columns), values]
            if self.ranked:
                arrays.append(ranks(block))
        else:
            offsets = np.arange(len(block) + 1, dtype=np.int32) * block.width
            label = [] if self.labels[0] is None else [self.named(0, block.index)]
            arrays = [block.index, *label, pa.ListArray.from_arrays(offsets, np.ravel(block.data))]
        return pa.record_batch(arrays, schema=self.schema)


def ranks(ranking: Block) -> Ints:
    """Each entry's place in its row, from 1."""
    return pairs.places_in_rows(np.diff(ranking.data.indptr)) + 1


def arrow_labels(labels: Any) -> pa.Array | None:
    return None if labels is None else pa.array(labels, pa.string() if labels.dtype == object else pa.int64())


def require_distinct(A: Labelled) -> None:
    """Entries are known only by their labels, so rows that share one would merge. A ranking is only a list."""
    for labels in () if A.is_ranking else map(arrow_labels, (A.row_labels, A.column_labels)):
        if labels is not None and len(labels.unique()) < len(labels):
            raise DataError("Some rows or columns share a label, so their entries would merge. Write .npz or .mtx.")


def encoded(A: Labelled, labelled: bool = True, ranked: bool = False) -> tuple[Source, Encoder]:
    """Entries can be swapped as they are written. Dense rows cannot, so those are transposed first."""
    view = A.view
    source = view.source if A.is_sparse else gaps.with_zero_rows(view).source
    labels = (arrow_labels(A.row_labels), arrow_labels(A.column_labels)) if labelled else (None, None)
    if A.is_sparse and labelled:
        require_distinct(A)
    return source, Encoder(A.is_sparse, view.transposed, pa.from_numpy_dtype(A.dtype), labels, ranked or A.lists_ranks)


def _sql_schema(schema: pa.Schema) -> str:
    def name(kind: pa.DataType) -> str:
        return f"array<{name(kind.value_type)}>" if pa.types.is_list(kind) else _SQL_TYPES[str(kind)]

    return ", ".join(f"`{field.name.replace('`', '``')}` {name(field.type)}" for field in schema)


def to_dataframe(A: Labelled, labelled: bool = True, ranked: bool = False) -> DataFrame:
    source, encoder = encoded(A, labelled, ranked)
    return engine.to_frame(
        source.stream().map(lambda block, encode: encode(block), encoder), _sql_schema(encoder.schema)
    )


def to_wide_dataframe(A: Labelled) -> DataFrame:
    """Of a dense matrix with labelled columns: the rows' labels or ids, and then a column for each of its own."""
    assert A.column_labels is not None
    names, labels = [A.axes[0].id_column or "index", *A.column_labels], arrow_labels(A.row_labels)
    kinds = [pa.int64() if labels is None else labels.type, *[pa.from_numpy_dtype(A.dtype)] * A.shape[1]]
    schema = pa.schema(list(zip(names, kinds, strict=True)))

    def encode(block: Block, labels: pa.Array | None) -> pa.RecordBatch:
        first = block.index if labels is None else labels.take(block.index)
        return pa.record_batch([first, *np.ascontiguousarray(block.data.T)], schema=schema)

    return engine.to_frame(gaps.with_zero_rows(A.view).source.stream().map(encode, labels), _sql_schema(schema))
