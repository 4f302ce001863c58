"""What Parquet files, DataFrames and text files have in common: named columns that arrive as Arrow batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyarrow as pa

from sparkmm import text
from sparkmm.engine import Input, Reader, RowOrder
from sparkmm.errors import DataError
from sparkmm.maths.blocks import Block


class Table:
    origin: str  # how messages name it
    names: list[str]
    types: list[pa.DataType]
    has_names = True  # False when the names are only positions
    has_labels = False  # its rows are named by something other than a column
    index: Sequence[int] = ()  # the columns of a pandas index
    index_names: Sequence[str] = ()  # its levels, some of which may be in key=value folders and not in the files
    range_index: range | None = None  # a pandas index that is stored as its ends alone
    absent: Sequence[int] = ()  # columns with neither a name nor values
    keys: Sequence[int] = ()  # columns from key=value folders, which are used only where they are named
    notes: tuple[str, ...] = ()
    declared_shape: tuple[int, int] | None = None
    declared_labels: tuple[Any, Any] = (None, None)
    declared_ids: Sequence[Any] = (None, None)  # see `row_ids.to_save`
    if_ids_repeat: str | None = None  # the refusal, where that would show that the files do not belong together
    length: int | None = None  # the number of rows, if that is known without a pass
    is_at_hand = False  # whether the driver can read a short column sooner than a Spark job could start
    reads_columns_apart = False  # whether it has a `reader`, which then leaves the other columns unread
    first_rows = 0  # it has at least this many
    row_order: RowOrder | None = None  # set where the order of its files is not known to be the user's

    def ordinary(self) -> list[int]:
        special = {*self.index, *self.absent, *self.keys}
        return [i for i in range(len(self.names)) if i not in special]

    def rename(self, names: list[str]) -> None:
        ordinary = self.ordinary()
        if len(names) != len(ordinary):
            raise DataError(f"{self.origin} has {text.count(len(ordinary), 'column')}, but names has {len(names):,}.")
        renamed = dict(zip(ordinary, map(str, names), strict=True))
        self.names, self.has_names = [renamed.get(i, name) for i, name in enumerate(self.names)], True

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        raise NotImplementedError

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        """Batches of ``columns``, then each row's position if ``numbered``. Batch column ``ids`` holds row ids."""
        raise NotImplementedError

    def can_skip_numbering(self, will_read: bool) -> bool:
        """Whether numbering the rows costs a copy of them, which may wait until a pass needs the numbers.

        ``will_read`` says that they are about to be read anyway, and need not be counted first.
        """
        return False

    def count(self) -> int:
        """The number of rows of a table that `can_skip_numbering`."""
        raise NotImplementedError

    def numbered_later(self, columns: Sequence[int], batch_rows: int, count: int) -> Input:
        """Numbered `batches` of a table that `can_skip_numbering`, and was found to have ``count`` rows."""
        raise NotImplementedError

    def first_rows_of(self, columns: Sequence[int], numbered: bool) -> Callable[[int], list[pa.RecordBatch]] | None:
        """If the driver can do so quickly, a function that reads about so many rows from places all over the table."""
        return None

    def rows_per_file(self) -> dict[str, int]:
        """For a table of files: how many rows each has, by path, in the order in which they are read."""
        raise NotImplementedError

    def order(self) -> object:
        """None if the order of the rows is known to be the user's, else a `RowOrder` for this table's own."""
        return self.row_order

    def may_be_sparse(self, column: int) -> bool:
        return True

    def as_text(self, column: int) -> bool:
        """Read a column as text from now on, if its type was only a guess."""
        return False

    def checked_labels(self, labels: pa.Array) -> None:
        """Warn if these labels suggest that the table was misunderstood."""

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> Reader | None:
        """A reader of numbered batches by position, if the table allows one."""
        return None
