"""A matrix with what is known of its rows and columns. Readers return one, and writers and methods take one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparkmm.distributed.source import View


class _Labels:
    """A field that may be given a function in place of its array. That is called when the field is first read."""

    def __get__(self, axis: Axis | None, _: object = None) -> NDArray[Any] | None:
        if axis is None:
            return None  # which the dataclass takes for the default
        held = vars(axis)
        if callable(held["_labels"]):
            held["_labels"] = held["_labels"]()
        return held["_labels"]

    def __set__(self, axis: Axis, labels: NDArray[Any] | Callable[[], NDArray[Any]] | None) -> None:
        vars(axis)["_labels"] = labels


@dataclass(frozen=True, eq=False)
class Axis:
    """What is known of the rows, or of the columns, besides their number."""

    labels: _Labels = _Labels()
    inferred: bool = False  # the size is the highest index seen, so it may stretch
    unordered: object = None  # set when the order is not known to be the user's: see `order`
    counted: bool = False  # a pandas index of 0, 1, 2...: it shows no labels, but matches integer ones
    base: int | None = None  # of LIBSVM indices: 0 where that is certain, 1 where it is a guess
    id_column: str | None = None  # the table's column that the ids or labels came from
    # What sorting by that column did to the table's order. None if that is unknown, or the ids are meant as positions.
    table_order: Literal["kept", "changed"] | None = None
    hides_gaps: bool = False  # a zero would pass for a result here, so a table of it lists only the ids in use
    index: Any = None  # the pandas index that these came with. It is only shown, and pairs nothing.
    former_size: int | None = None  # set where rows were dropped, and the labels are the positions that the rest had


@dataclass(frozen=True, eq=False)
class Labelled:
    view: View
    axes: tuple[Axis, Axis] = (Axis(), Axis())
    notes: tuple[str, ...] = ()  # how the input was understood
    is_ranking: bool = False  # it holds each row's largest entries, in order
    lists_ranks: bool = False  # a table of this ranking has a column of ranks
    has_unknowns: bool = False  # it was read with missing="unknown": see `maths.missing`

    @property
    def shape(self) -> tuple[int, int]:
        return self.view.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.view.source.packing.dtype

    @property
    def is_sparse(self) -> bool:
        return self.view.source.is_sparse

    @property
    def T(self) -> Labelled:
        return Labelled(self.view.T, (self.axes[1], self.axes[0]), has_unknowns=self.has_unknowns)

    @property
    def row_labels(self) -> NDArray[Any] | None:
        return self.axes[0].labels

    @property
    def column_labels(self) -> NDArray[Any] | None:
        return self.axes[1].labels
