"""A Spark DataFrame as a table."""

from __future__ import annotations

import functools
import re
import threading
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkmm import engine
from sparkmm.engine import Input, Placement, RowOrder, Stream
from sparkmm.errors import DataError
from sparkmm.io import columns as arrow_columns
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    from sparkmm.engine import DataFrame


class FrameTable(Table):
    """Numbering the rows pins them."""

    def __init__(self, frame: DataFrame, origin: str = "The DataFrame") -> None:
        self.origin = origin
        self.frame = engine.spark().from_frame(frame)
        self.names, self.types = list(self.frame.names), list(self.frame.types)
        # What pandas calls the levels of an index that have no names, in a file that Spark may have read.
        self.index = [i for i, name in enumerate(self.names) if re.fullmatch(r"__index_level_\d+__", name)]
        self._read_so_far: set[int] = set()
        self._lock = threading.Lock()
        self._pinned: tuple[list[int], engine.Frame] | None = None
        if self.frame.changes_between_readings():
            self._pin(range(len(self.names)))

    def _pin(self, columns: Iterable[int]) -> None:
        """The columns that were read before are kept too, since those may yet label the rows."""
        held = sorted(self._read_so_far.union(columns, self.index))
        self._pinned = held, self.frame.pinned(held)

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        return self.frame.first_row(columns)

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        if any(arrow_columns.is_nested(self.types[column]) for column in columns):
            batch_rows = max(1, batch_rows // 4)  # the JVM copies each batch several times, and is quicker in its cache
        if self._pinned is None and not numbered:
            self._read_so_far.update(columns)
            return self.frame.batches(columns, batch_rows, ids)
        if self._pinned is None:
            self._pin(columns)
        assert self._pinned is not None
        held, pinned = self._pinned
        places = {column: i for i, column in enumerate(held)}
        chosen = [places[column] for column in columns] + [len(held)] * numbered
        return pinned.batches(chosen, batch_rows, ids)

    def can_skip_numbering(self, will_read: bool) -> bool:
        if self._pinned is not None or self.index:
            return False
        return self.frame.has_settled_rows() if will_read else self.frame.is_quick_to_reread()

    def count(self) -> int:
        return self.frame.count()

    def numbered_later(self, columns: Sequence[int], batch_rows: int, count: int) -> Input:
        def pinned() -> Input:
            with self._lock:
                batches = self.batches(columns, True, batch_rows, len(columns))
            assert self._pinned is not None
            if (found := self._pinned[1].length) != count:
                raise DataError(
                    f"{self.origin} had {count:,} rows when the matrix was made, and now has {found:,}. Make the "
                    "matrix again, and cache() a DataFrame whose rows differ between readings."
                )
            return batches

        def narrowed(wanted: Ints | None) -> Stream:
            return Stream(lambda on, tasks: pinned().stream(wanted).build(on, tasks), Placement.SPARK_ONLY)

        return Input(narrowed, self.batches(columns, False, batch_rows).pace)

    @functools.cached_property
    def _order(self) -> RowOrder | None:
        return self.frame.order()

    def order(self) -> RowOrder | None:
        return self._order
