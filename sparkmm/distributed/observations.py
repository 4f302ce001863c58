"""A grid's rows are observations, and its ids only name them. This is how results show and speak of them."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass

from sparkmm import limits, text
from sparkmm.distributed import gaps
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.maths.coverage import Present


@dataclass(frozen=True)
class Observations:
    """The rows that a statistic used."""

    count: int
    id_column: str | None

    @staticmethod
    def of(A: Labelled) -> Observations:
        present = A.view.present[0]
        return Observations(A.shape[0] if present is None else present.count, A.axes[0].id_column)

    def __str__(self) -> str:
        named = "" if self.id_column is None else f" named by the column {self.id_column!r}"
        return text.count(self.count, "observation") + named


def with_ids(axis: Axis, present: Present | None) -> Axis:
    """The axis once its gaps are closed, with the ids as labels."""
    if present is None:
        return axis
    limits.require_room(32.0 * present.count, "The ids", "Number the rows from 0 beforehand.")
    ids = present.coverage.ids()
    ids.flags.writeable = False
    return dataclasses.replace(axis, labels=ids)


def listed(A: Labelled, rows: bool = True, columns: bool = True) -> Labelled:
    """A with the gaps between its rows, its columns or both closed, and the ids as labels."""
    chosen = A.view.present[0] if rows else None, A.view.present[1] if columns else None
    axes = with_ids(A.axes[0], chosen[0]), with_ids(A.axes[1], chosen[1])
    return Labelled(gaps.closed(A.view, *chosen), axes, has_unknowns=A.has_unknowns)


def as_table(A: Labelled) -> Labelled:
    """A as pandas and CSV show it: with zeros in the gaps, unless those would mislead or be nearly all there is."""
    sides = zip(A.view.present, A.axes, strict=True)
    return listed(A, *(present is not None and (present.is_thin or axis.hides_gaps) for present, axis in sides))


def for_export(A: Labelled) -> Labelled:
    """A, in a form whose rows can be handed out: as entries, if its columns' ids lie too far apart for dense rows."""
    columns = A.view.present[1]
    if A.is_sparse or columns is None or not A.view.transposed:
        return A
    return Labelled(gaps.opened(gaps.observed(A.view), *A.view.present), A.axes)


def for_format(A: Labelled, format: str) -> Labelled:
    """What to write of A in that format. Only Parquet and tables can record gaps."""
    if format in ("parquet", "table") or not any(A.view.present):
        return for_export(A)
    A = as_table(A) if format in ("csv", "tsv") else for_export(A)
    for present in A.view.present:
        warn_of_filled_gaps(present, f"a .{format} file", "Write .parquet, or read the input with relabel=True")
    return A


def warn_of_filled_gaps(present: Present | None, where: str, remedy: str) -> None:
    if present is not None:
        warnings.warn(
            f"The matrix has {present.count:,} of the ids from 0 to {present.size - 1:,}. In {where} the others are "
            f"zeros, which statistics of it would count. {remedy} (--relabel).",
            stacklevel=2,
        )
