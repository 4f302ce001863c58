"""A grid's rows are observations, and its ids only name them. This is how results show and speak of them."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass

from sparkmm import text
from sparkmm.engine import gaps, limits
from sparkmm.maths.coverage import Present
from sparkmm.matrices import Axis, Matrix, MatrixLike


@dataclass(frozen=True)
class Observations:
    """The rows that a statistic used."""

    count: int
    id_column: str | None

    @staticmethod
    def of(A: MatrixLike) -> Observations:
        present = A._view.present[0]
        return Observations(A.shape[0] if present is None else present.count, A._axes[0].id_column)

    def __str__(self) -> str:
        named = "" if self.id_column is None else f" named by the column {self.id_column!r}"
        return text.count(self.count, "observation") + named


def _labelled(axis: Axis, present: Present | None) -> Axis:
    if present is None:
        return axis
    limits.require_room(32.0 * present.count, "The ids", "Number the rows from 0 beforehand.")
    ids = present.coverage.ids()
    ids.flags.writeable = False
    return dataclasses.replace(axis, labels=ids)


def listed(A: MatrixLike, rows: bool = True, columns: bool = True) -> Matrix:
    """A with the gaps between its rows, its columns or both closed, and the ids as labels."""
    chosen = A._view.present[0] if rows else None, A._view.present[1] if columns else None
    axes = _labelled(A._axes[0], chosen[0]), _labelled(A._axes[1], chosen[1])
    return Matrix(gaps.closed(A._view, *chosen), axes)


def as_table(A: MatrixLike) -> Matrix:
    """A as pandas and CSV show it: with zeros in the gaps, unless those would mislead or be nearly all there is."""
    sides = zip(A._view.present, A._axes, strict=True)
    return listed(A, *(present is not None and (present.is_thin or axis.hides_gaps) for present, axis in sides))


def for_export(A: MatrixLike) -> MatrixLike:
    """A, in a form whose rows can be handed out: as entries, if its columns' ids lie too far apart for dense rows."""
    columns = A._view.present[1]
    if A.is_sparse or columns is None or not A._view.transposed:
        return A
    return Matrix(gaps.opened(gaps.observed(A._view), *A._view.present), A._axes)


def for_format(A: MatrixLike, format: str) -> MatrixLike:
    """What to write of A in that format. Only Parquet can record gaps."""
    if format == "parquet" or not any(A._view.present):
        return for_export(A)
    A = as_table(A) if format in ("csv", "tsv") else for_export(A)
    for present in A._view.present:
        warn_of_filled_gaps(present, f"a .{format} file", "Write .parquet, or read the input with relabel=True")
    return A


def warn_of_filled_gaps(present: Present | None, where: str, remedy: str) -> None:
    if present is not None:
        warnings.warn(
            f"The matrix has {present.count:,} of the ids from 0 to {present.size - 1:,}. In {where} the others are "
            f"zeros, which statistics of it would count. {remedy} (--relabel).",
            stacklevel=2,
        )
