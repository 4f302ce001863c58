"""What Parquet files, DataFrames and text files have in common: named columns that arrive as Arrow batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import pyarrow as pa

from sparkmm.engine.parts import Input
from sparkmm.engine.source import Reader
from sparkmm.maths.blocks import Block


class Table:
    origin: str  # how messages name it
    names: list[str]
    types: list[pa.DataType]
    notes: tuple[str, ...] = ()
    declared_shape: tuple[int, int] | None = None
    length: int | None = None  # the number of rows, if that is known without a pass

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        raise NotImplementedError

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        """Batches of ``columns``, then each row's position if ``numbered``. Batch column ``ids`` holds row ids."""
        raise NotImplementedError

    def order(self) -> object:
        """None if positions mean the same on every reading, else a token for this table's own order."""
        return None

    def may_be_sparse(self, column: int) -> bool:
        return True

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> Reader | None:
        """A reader of numbered batches by position, if the table allows one."""
        return None
