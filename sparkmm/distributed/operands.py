"""Check that two matrices can be multiplied, and pair their terms."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import fetch, gaps, observations, order, renumbering, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import Presence, View, learnt_of, remember
from sparkmm.errors import DataError
from sparkmm.maths.blocks import Ints


@dataclass(frozen=True)
class Operands:
    """The product is ``aᵀb``. Where one has fewer rows than the other, the rest are zeros."""

    a: View
    b: View
    axes: tuple[Axis, Axis]  # the result's
    present: Presence  # the ids of the result's rows and columns, whose gaps are closed


def match(A: Labelled, B: Labelled) -> Operands:
    if A.view == B.view:
        A = B = _squared_up(A)
    present = A.view.present[0], B.view.present[1]
    if B.view != A.view.T:
        if any(axis.base == 0 for axis in (*A.axes, *B.axes)):
            A, B = (_from_zero(_from_zero(M).T).T for M in (A, B))
        A, B = _by_label(A, B)
        _check_sizes(A, B)
    a, b = (gaps.closed(view, None, view.present[1]) for view in (A.view.T, B.view))
    return Operands(shuffle.by_terms(a, b), shuffle.by_terms(b, a), (A.axes[0], B.axes[1]), present)


def _squared_up(A: Labelled) -> Labelled:
    """A matrix times itself is square, even if the last nodes of its graph have no edges out, or none in."""
    side = max(A.shape)
    shorter = A.axes[A.shape[1] < side]
    if A.shape == (side, side) or not shorter.inferred or any(axis.labels is not None for axis in A.axes):
        return A
    return Labelled(
        remember(A.view.source.learnt.square, A.view.transposed, lambda: fetch.stretched(A.view, (side, side))),
        A.axes,
    )


def _from_zero(A: Labelled) -> Labelled:
    """LIBSVM indices that were only guessed to count from 1, when the other operand shows that they do not."""
    rows = A.axes[0]
    if rows.base != 1:
        return A
    if not rows.inferred:
        raise DataError("One LIBSVM operand has the index 0 and the other has not. Read both with base=0 (--base 0).")
    return Labelled(renumbering.rows_moved(A.view, 1, A.shape[0] + 1), (dataclasses.replace(rows, base=0), A.axes[1]))


def find_labels(wanted: Any, among: Any) -> Ints:
    """The position in ``among`` of each label in ``wanted``, or -1. A number matches the text that spells it."""
    import pandas

    if wanted.dtype != among.dtype:
        wanted, among = wanted.astype(str), among.astype(str)
    index = pandas.Index(among)
    if not index.is_unique:
        raise DataError(
            f"The label {index[index.duplicated()].tolist()[0]!r} appears twice, so the operands cannot be matched by "
            "label. Make the labels distinct, or pass an array to match by position. Rows with the same integer id add "
            "up if their column is named with row= (--row)."
        )
    return index.get_indexer(wanted).astype(np.int64)


def own_columns(axes: tuple[Axis, Axis], shape: tuple[int, int]) -> Ints:
    """For each row, the column that has its label or position, or -1."""
    limits.require_room(8.0 * max(shape), "Matching rows to columns", "Read it with relabel=True.")
    rows, columns = (np.arange(n) if x.labels is None else x.labels for x, n in zip(axes, shape, strict=True))
    return np.arange(len(rows)) if np.array_equal(rows, columns) else find_labels(rows, columns)


def _has_whole_labels(axis: Axis) -> bool:
    return axis.labels is not None and axis.labels.dtype != object


def _spelt_out(axis: Axis, size: int, other: Axis) -> Axis:
    """Ids that are positions become labels, when the other operand's labels are integers."""
    are_ids = axis.labels is None and (axis.counted or axis.inferred)
    if not are_ids or not _has_whole_labels(other):
        return axis
    limits.require_room(32.0 * size, "Matching ids to labels", "Read both operands with relabel=True (--relabel).")
    return dataclasses.replace(axis, labels=np.arange(size))


def _by_label(A: Labelled, B: Labelled) -> tuple[Labelled, Labelled]:
    """The operands with their terms in the same order. Terms that have no labels to go by are paired as they stand."""
    A = observations.listed(A, rows=False, columns=_has_whole_labels(B.axes[0])) if A.view.present[1] else A
    B = observations.listed(B, rows=_has_whole_labels(A.axes[1]), columns=False) if B.view.present[0] else B
    left, right = _spelt_out(A.axes[1], A.shape[1], B.axes[0]), _spelt_out(B.axes[0], B.shape[0], A.axes[1])
    if left.labels is None or right.labels is None:
        _refuse_labels_beside_ids(left, right, "terms")
        _check_repeated_ids(*((right, left) if left.labels is None else (left, right)))
        order.check_pairing(left.unordered, right.unordered)
        for own, other in [(left, right), (right, left)]:
            if own.table_order == "changed" and other.id_column is None and not other.inferred:
                warnings.warn(f"The operands were paired in sorted order. {order.two_orders(own)}", stacklevel=2)
        return A, B
    if np.array_equal(left.labels, right.labels):
        if (left.unordered or right.unordered) and len(set(left.labels.tolist())) < len(left.labels):
            order.check_pairing(left.unordered, right.unordered)
        return A, B
    in_right, in_left = _matched_labels(left, right, ("first operand's columns", "second's rows"))
    # Renumber the smaller, which then cannot use its store or its kept norms.
    if B.view.source.nbytes <= A.view.source.nbytes:
        return A, Labelled(_moved(B.view, A.view.T, in_left), (left, B.axes[1]))
    return Labelled(_moved(A.view.T, B.view, in_right).T, (A.axes[0], right)), B


def _matched_labels(left: Axis, right: Axis, names: tuple[str, str]) -> tuple[Ints, Ints]:
    """Where each label on the left stands on the right, and the reverse, or -1. ``names`` describe the two."""
    assert left.labels is not None
    assert right.labels is not None
    if any(x.former_size is not None and not x.counted for x in (left, right)):
        raise DataError(
            'missing="drop" has left out rows of one operand that the other has, so they cannot be paired. Read both '
            "as one table and take its columns, or take the same rows of the other with A.row_labels."
        )
    in_right, in_left = find_labels(left.labels, right.labels), find_labels(right.labels, left.labels)
    if len(in_left) and len(in_right) and not np.any(in_left >= 0):
        raise DataError(
            f"The {names[0]} ({text.listing(left.labels[:3].tolist())}) and the {names[1]} "
            f"({text.listing(right.labels[:3].tolist())}) have no label in common. Does one need transposing?"
        )
    # A label absent from a list of entries has only zeros. One absent from a table's full list is a mistake.
    for own, places, other, name in [(left, in_right, right, "second"), (right, in_left, left, "first")]:
        if not other.inferred and np.any(places < 0):
            assert own.labels is not None
            raise DataError(f"The {name} operand lacks the labels {text.listing(own.labels[places < 0].tolist())}.")
    _warn_of_near_misses(left.labels[in_right < 0], right.labels[in_left < 0])
    return in_right, in_left


def _refuse_labels_beside_ids(left: Axis, right: Axis, what: str) -> None:
    labelled, plain = (right, left) if left.labels is None else (left, right)
    if labelled.labels is not None and plain.labels is None and labelled.inferred and plain.inferred:
        raise DataError(
            f"One operand's {what} have labels ({text.listing(labelled.labels[:3].tolist())}), and the other's "
            "are ids taken as positions. Read both with relabel=True (--relabel)."
        )


def _check_repeated_ids(labelled: Axis, plain: Axis) -> None:
    """Ids that repeat became labels, and so they cannot pair the rows as they would if they were distinct."""
    if labelled.id_column is None or not _has_whole_labels(labelled):
        return
    assert labelled.labels is not None
    if len(np.unique(labelled.labels)) == len(labelled.labels):
        return
    cause = f"One operand's ids in {labelled.id_column!r} repeat, so its rows stay apart and cannot be paired by id"
    remedy = (
        f"To add up the rows that share an id, say row={labelled.id_column!r} (--row). To pair by position, drop it."
    )
    if plain.id_column is not None:
        raise DataError(f"{cause}. {remedy}")
    warnings.warn(f"{cause}. They were paired by position. {remedy}", stacklevel=2)


def _warn_of_near_misses(left: Any, right: Any) -> None:
    """Each operand's labels that the other lacks. Two that look alike were probably meant to match."""
    if len(left) and len(right) and left.dtype == right.dtype == object:
        import pyarrow as pa

        from sparkmm.distributed import lookalikes

        lookalikes.warn(pa.array(np.append(left, right), pa.string()), "The pair of operands")


def _moved(view: View, onto: View, targets: Ints) -> View:
    known = learnt_of(view, onto)
    known.renumbered = known.renumbered or renumbering.rows_moved(view, targets, onto.shape[0])
    return known.renumbered


def _check_sizes(A: Labelled, B: Labelled) -> None:
    columns, rows = A.shape[1], B.shape[0]
    shorter = A.axes[1] if columns < rows else B.axes[0]
    if columns == rows or (shorter.inferred and shorter.labels is None):
        return
    hint = ""
    if A.shape[0] == rows:
        hint = " For AᵀB, use A.T (--transpose-a)."
    elif B.shape[1] == columns:
        hint = " For ABᵀ, use B.T (--transpose-b)."
    raise DataError(
        f"Cannot multiply {text.shape(A.shape)} by {text.shape(B.shape)}: the first has "
        f"{text.count(columns, 'column')} and the second {text.count(rows, 'row')}.{hint}"
    )


def columns_among(new: Labelled, fitted: Labelled) -> Ints:
    """Where each column of ``new`` stands among those of ``fitted``, or -1 for an id that it never had."""
    own, known, width = new.axes[1], fitted.axes[1], fitted.shape[1]
    limits.require_room(32.0 * new.shape[1], "Matching the columns", "Read both matrices with relabel=True.")
    own = _spelt_out(own, new.shape[1], known)
    if own.labels is not None and known.labels is not None:
        if np.array_equal(own.labels, known.labels):
            return np.arange(width)
        places, lacking = find_labels(own.labels, known.labels), find_labels(known.labels, own.labels) < 0
        if lacking.all() or (lacking.any() and not own.inferred):
            raise DataError(f"The new rows lack the columns {text.listing(known.labels[lacking].tolist())}.")
        if not known.inferred and np.any(places < 0):
            raise DataError(f"The new rows have the unknown columns {text.listing(own.labels[places < 0].tolist())}.")
        return places
    # A LIBSVM file that has no index 0 was only guessed to count from 1.
    places = np.arange(new.shape[1]) + (
        (own.base - known.base) if own.base is not None and known.base is not None else 0
    )
    shorter = own if len(places) < width else known
    if len(places) != width and not (shorter.inferred and shorter.labels is None):
        raise DataError(f"The new rows have {text.count(len(places), 'column')}, and the fitted ones had {width:,}.")
    return np.where(places < width, places, -1)


def in_same_columns(A: Labelled, B: Labelled) -> tuple[Labelled, Labelled]:
    """Two matrices whose rows can be compared. A column that only one list of entries uses is zero in the other."""
    have_gaps = A.view.present[1] is not B.view.present[1]
    if have_gaps:
        A, B = (observations.listed(M, rows=False) for M in (A, B))
    if any(M.axes[1].base == 0 for M in (A, B)):
        A, B = (_from_zero(M.T).T for M in (A, B))
    left, right = _spelt_out(A.axes[1], A.shape[1], B.axes[1]), _spelt_out(B.axes[1], B.shape[1], A.axes[1])
    width = max(A.shape[1], B.shape[1])
    if left.labels is None or right.labels is None:
        _refuse_labels_beside_ids(left, right, "columns")
        if have_gaps:
            raise DataError(
                "One matrix's columns have ids with gaps, and the other's have no ids, so they cannot be paired. "
                "Give the first a shape, to count its gaps as zeros, or give the second the same ids."
            )
        shorter = left if A.shape[1] < width else right
        if A.shape[1] != B.shape[1] and not (shorter.inferred and shorter.labels is None):
            raise DataError(
                f"The first matrix has {text.count(A.shape[1], 'column')} and the second {B.shape[1]:,}, so their rows "
                "cannot be compared. To compare columns, use the transposes (--transpose)."
            )
        order.check_pairing(left.unordered, right.unordered)
    elif not np.array_equal(left.labels, right.labels):
        places, _ = _matched_labels(left, right, ("first matrix's columns", "second's"))
        unknown = np.flatnonzero(places < 0)
        places[unknown], width = B.shape[1] + np.arange(len(unknown)), B.shape[1] + len(unknown)
        A = Labelled(renumbering.rows_moved(A.view.T, places, width).T, A.axes)
    first, second = (Labelled(fetch.stretched(M.view, (M.shape[0], width)), M.axes) for M in (A, B))
    return first, second
