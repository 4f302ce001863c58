"""A Spark DataFrame as a table."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkmm.engine import frames, jobs
from sparkmm.engine.parts import Input
from sparkmm.io.table import Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class FrameTable(Table):
    """``position`` names a column that already numbers the rows. Without one, numbering pins them."""

    def __init__(self, frame: DataFrame, origin: str = "The DataFrame", position: str | None = None) -> None:
        self.origin = origin
        self._original = frame
        with jobs.job("reading the DataFrame's schema"):
            self._frame = frames.by_position(frame)
            self.names, self.types = list(frame.columns), frames.arrow_types(self._frame)
        self._numbered = position is not None
        if position is not None:
            assert self.names.pop() == position
            self.types.pop()
        self._columns = len(self.names)
        self._pinned: tuple[list[int], DataFrame, object] | None = None

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return frames.first_row(frames.select(self._frame, columns))

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if not numbered or self._numbered:
            chosen = [*columns, self._columns] if numbered else columns
            return frames.Frame(frames.select(self._frame, chosen), batch_rows, ids)
        if self._pinned is None:  # the first request names every column that is needed
            self._pinned = list(columns), *frames.pinned(frames.select(self._frame, columns))
        held, frame, pin = self._pinned
        places = {column: i for i, column in enumerate(held)}
        return frames.Frame(frames.select(frame, [*(places[c] for c in columns), len(held)]), batch_rows, ids, pin)

    @functools.cached_property
    def _order(self) -> object:
        return None if self._numbered or frames.has_set_order(self._original) else object()

    def order(self) -> object:
        return self._order
