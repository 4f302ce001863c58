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
    """Numbering the rows pins them."""

    def __init__(self, frame: DataFrame, origin: str = "The DataFrame") -> None:
        self.origin = origin
        self._original = frame
        with jobs.job("reading the DataFrame's schema"):
            self._frame = frames.by_position(frame)
            self.names, self.types = list(frame.columns), frames.arrow_types(self._frame)
            is_unsteady = ordering.changes_between_readings(frame)
        # What pandas calls the levels of an index that have no names, in a file that Spark may have read.
        self.index = [i for i, name in enumerate(self.names) if re.fullmatch(r"__index_level_\d+__", name)]
        self._read_so_far: set[int] = set()
        self._pinned: tuple[list[int], DataFrame, object] | None = None
        if is_unsteady:
            self._pin(range(len(self.names)))

    def _pin(self, columns: Iterable[int]) -> None:
        """The columns that were read before are kept too, since those may yet label the rows."""
        held = sorted(self._read_so_far.union(columns, self.index))
        self._pinned = held, *frames.pinned(frames.select(self._frame, held))

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return frames.first_row(frames.select(self._frame, columns))

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if self._pinned is None and not numbered:
            self._read_so_far.update(columns)
            return frames.Frame(frames.select(self._frame, columns), batch_rows, ids)
        if self._pinned is None:
            self._pin(columns)
        assert self._pinned is not None
        held, frame, pin = self._pinned
        places = {column: i for i, column in enumerate(held)}
        chosen = [places[column] for column in columns] + [len(held)] * numbered
        return frames.Frame(frames.select(frame, chosen), batch_rows, ids, pin)

    @functools.cached_property
    def _order(self) -> RowOrder | None:
        return ordering.of_frame(self._original)

    def order(self) -> RowOrder | None:
        return self._order
