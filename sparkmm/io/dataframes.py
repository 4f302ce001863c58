"""A Spark DataFrame as a table."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkmm.engine import frames, jobs, ordering
from sparkmm.engine.parts import Input
from sparkmm.io.table import Table
from sparkmm.order import RowOrder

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
            is_unsteady = position is None and ordering.changes_between_readings(frame)
        self._numbered = position is not None
        if position is not None:
            assert self.names.pop() == position
            self.types.pop()
        self._columns = len(self.names)
        # What pandas calls the levels of an index that have no names, in a file that Spark may have read.
        self.index = [i for i, name in enumerate(self.names) if re.fullmatch(r"__index_level_\d+__", name)]
        self._needed = set(self.index)
        self._pinned: tuple[list[int], DataFrame, object] | None = None
        if is_unsteady:
            self._pin(range(self._columns))

    def _pin(self, columns: Iterable[int]) -> None:
        """The columns that were read before are kept too, since those may yet label the rows."""
        held = sorted(self._needed.union(columns))
        self._pinned = held, *frames.pinned(frames.select(self._frame, held))

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return frames.first_row(frames.select(self._frame, columns))

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if self._pinned is None and (not numbered or self._numbered):
            self._needed.update(columns)
            chosen = [*columns, self._columns] if numbered else columns
            return frames.Frame(frames.select(self._frame, chosen), batch_rows, ids)
        if self._pinned is None:
            self._pin(columns)
        assert self._pinned is not None
        held, frame, pin = self._pinned
        places = {column: i for i, column in enumerate(held)}
        chosen = [places[column] for column in columns] + [len(held)] * numbered
        return frames.Frame(frames.select(frame, chosen), batch_rows, ids, pin)

    @functools.cached_property
    def _order(self) -> RowOrder | None:
        return None if self._numbered else ordering.of_frame(self._original)

    def order(self) -> RowOrder | None:
        return self._order
