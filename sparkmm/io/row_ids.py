"""What a grid's ids mean for its size, and what to say when they repeat or leave gaps."""

from __future__ import annotations

import warnings

from sparkmm import text
from sparkmm.errors import DataError
from sparkmm.maths.coverage import Coverage, Present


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
