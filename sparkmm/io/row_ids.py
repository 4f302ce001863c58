"""What a grid's ids mean for its size, what to say when they repeat or leave gaps, and how gaps are saved."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.distributed import observations
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import DataError
from sparkmm.io.options import Options
from sparkmm.io.table import Table
from sparkmm.maths.coverage import Coverage, Present

AS_WRITTEN = "as written"  # saved in place of too many ranges: the ids are those of the file's dense rows
_MOST_SAVED_RANGES = 2**16


def row_count(coverage: Coverage, width: int, shape: tuple[int, int] | None, origin: str) -> int:
    if shape is None:
        return coverage.end
    if width != shape[1]:
        raise DataError(f"{origin} has rows of {width:,} values, but shape says {text.shape(shape)}.")
    if coverage.end > shape[0]:
        raise DataError(f"{origin} has row {coverage.end - 1}, which is outside the shape {text.shape(shape)}.")
    return shape[0]


def warn_of_repeats(origin: str, rows: int, distinct: int, example: object, remedy: str) -> None:
    warnings.warn(
        f"{origin} has {text.count(rows - distinct, 'row')} whose id an earlier row has too, such as {example}. Rows "
        f"with the same id were added up, so its {rows:,} rows became {distinct:,}. To keep them apart, {remedy}.",
        stacklevel=2,
    )


def notes_on_gaps(present: Present | None) -> tuple[str, ...]:
    return () if present is None else (f"{text.count(present.count, 'row')}, with gaps between their ids",)


def to_save(A: Labelled) -> list[Any] | None:
    """For JSON: the ranges of ids of A's rows and of its columns, each None without gaps. None if neither has any."""

    def ranges(side: int, present: Present | None) -> Any:
        if present is not None and len(present.coverage.starts) <= _MOST_SAVED_RANGES:
            return [present.coverage.starts.tolist(), present.coverage.stops.tolist()]
        if present is not None and side == 0 and not A.is_sparse:
            return AS_WRITTEN
        observations.warn_of_filled_gaps(present, "the file", "Read the input with relabel=True")
        return None

    return [ranges(*pair) for pair in enumerate(A.view.present)] if any(A.view.present) else None


def restore(A: Labelled, table: Table, options: Options) -> Labelled:
    """Give a matrix that was just read from ``table`` the gaps that were saved with it, unless told its shape."""
    if (options.shape is not None and options.missing != "unknown") or A.shape != table.declared_shape:
        return A
    source, notes = A.view.source, A.notes
    present = list(source.present)
    for side, saved in enumerate(table.declared_ids):
        if saved not in (None, AS_WRITTEN) and A.axes[side].labels is None:
            present[side] = Present.of(Coverage(*np.array(saved, np.int64)), A.shape[side])
    notes += () if source.present[0] else notes_on_gaps(present[0])
    source.present = present[0], present[1]
    return Labelled(A.view, A.axes, notes)
