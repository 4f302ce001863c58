"""Line up the observations of two matrices. Unlike a product, a fit cannot take a row that one lacks for zeros."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import gaps, indexing, operands, order
from sparkmm.distributed.indexing import Side
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.slicing import Picked
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.maths.blocks import Ints


def lined_up(A: Labelled, B: Labelled) -> tuple[View, View]:
    """Views with no gaps, whose rows of the same index belong together."""
    sides = Side.of(A, 0), Side.of(B, 0)
    if sides[0].present is not None and sides[0].present is sides[1].present:
        return gaps.observed(A.view), gaps.observed(B.view)
    for named, plain in (sides, sides[::-1]):
        if _goes_by_table_order(named, plain):
            order.require_one_order(named.axis)
            _warn_if_only_counts_agree(*sides)
            return _by_position(_without_ids(A), _without_ids(B))
    if (names := _names(*sides)) is None:
        _warn_if_only_counts_agree(*sides)
        return _by_position(A, B)
    left, right = names
    if np.array_equal(left, right):
        if any(side.axis.unordered for side in sides) and len(np.unique(left)) < len(left):
            return _by_position(A, B)
        return gaps.observed(A.view), gaps.observed(B.view)
    places = operands.find_labels(left, right)
    used = np.flatnonzero(places >= 0)
    _tell_of_losses(
        left, right, used, places, warns=all(side.is_named and side.axis.former_size is None for side in sides)
    )
    return _only(A, used), _only(B, places[used])


def _goes_by_table_order(named: Side, plain: Side) -> bool:
    """Whether only ``named`` has ids, from a table's column. A default pandas index is then no list of ids."""
    has_none = not plain.has_ids and (plain.axis.labels is None or plain.axis.former_size is not None)
    fills_gaps = named.present is not None and (plain.axis.former_size or plain.size) == named.size
    return named.axis.table_order is not None and has_none and not fills_gaps


def _without_ids(A: Labelled) -> Labelled:
    return Labelled(gaps.observed(A.view), (Axis(unordered=A.axes[0].unordered), Axis()))


def _warn_if_only_counts_agree(a: Side, b: Side) -> None:
    for name, own, other in [("A", a, b), ("B", b, a)]:
        if own.axis.former_size is not None and own.count == other.count:
            warnings.warn(
                f"{name} had {own.axis.former_size:,} rows before those with missing values were dropped. The "
                f"{own.count:,} that remain were paired in order with the other's, which is right only if it has lost "
                "the same rows.",
                stacklevel=4,
            )
            return


def _names(a: Side, b: Side) -> tuple[Any, Any] | None:
    """What the rows of each are matched by. None if they go together as they stand."""

    def own(side: Side) -> Any:
        return side.names_of(Picked.between(0, side.count))

    if a.axis.former_size is not None and a.axis.former_size == b.axis.former_size:
        return own(a), own(b)
    if a.is_named and b.is_named:
        return None if _is_numbered(a) and _is_numbered(b) and a.size == b.size else (own(a), own(b))
    if a.count != b.count and a.axis.former_size == b.size and b.present is None:
        return own(a), np.arange(b.size)
    if a.count != b.count and b.axis.former_size == a.size and a.present is None:
        return np.arange(a.size), own(b)
    if a.present is None and b.present is None:
        return None
    _require_a_row_for_each_id(*((a, b) if b.present is None else (b, a)))
    return own(a), own(b)


def _is_numbered(side: Side) -> bool:
    return side.axis.labels is None and side.present is None


def _by_position(A: Labelled, B: Labelled) -> tuple[View, View]:
    shorter = A if A.shape[0] < B.shape[0] else B
    is_entries = shorter.is_sparse and shorter.axes[0].inferred and shorter.row_labels is None
    if A.shape[0] != B.shape[0] and not is_entries:
        raise DataError(
            f"A has {text.count(A.shape[0], 'row')} and B has {B.shape[0]:,}, and with no ids in both they cannot be "
            "paired. Give both the same rows, or the same ids, or read them as one table and take its columns."
        )
    A, B = (
        Labelled(M.view, (Axis(inferred=M.axes[0].inferred, unordered=M.axes[0].unordered), Axis())) for M in (A, B)
    )
    both = operands.match(A.T, B)
    return both.a, both.b


def _require_a_row_for_each_id(named: Side, plain: Side) -> None:
    limits.require_room(32.0 * plain.size, "Matching ids to positions", "Give both matrices the same ids.")
    if plain.size != named.size and not (plain.axis.inferred and plain.size > named.size):
        raise DataError(
            f"One of A and B has {named.count:,} rows with ids up to {named.size - 1:,}, and the other has "
            f"{plain.size:,} rows with no ids, so they cannot be paired. Give it the same ids, as the index of a "
            "pandas Series does."
        )


def _tell_of_losses(left: Any, right: Any, used: Ints, places: Ints, warns: bool) -> None:
    if not len(used):
        raise DataError(
            f"The rows of A ({text.listing(left[:3].tolist())}) and of B ({text.listing(right[:3].tolist())}) have no "
            "id or label in common."
        )
    lost = len(left) - len(used), len(right) - len(np.unique(places[used]))
    if warns and any(lost):
        warnings.warn(
            f"The rows were paired by their ids or labels, and only {len(used):,} are in both A and B. That leaves out "
            f"{lost[0]:,} of A and {lost[1]:,} of B. To pair them by position, pass B.to_numpy().",
            stacklevel=4,
        )


def _only(A: Labelled, ranks: Ints) -> View:
    side = dataclasses.replace(Side.of(A, 0), has_ids=False)
    return gaps.observed(indexing.taken(A, (side, Side.of(A, 1)), (Picked.of(ranks), None)).view)
