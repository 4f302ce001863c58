"""``A[rows, columns]``: which positions a key means, and what the result knows of its rows and columns."""

from __future__ import annotations

import dataclasses
import datetime
import numbers
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import dates, gaps, order, slicing
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.slicing import Picked
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Ints
from sparkmm.maths.coverage import Present

_AFTER_ANY_TEXT = chr(sys.maxunicode)


@dataclass(frozen=True)
class Side:
    """The rows or the columns of a matrix. Where they have gaps, a `Picked` counts only those that are there."""

    noun: str
    size: int
    axis: Axis
    present: Present | None
    has_ids: bool  # whether a position is also a name, which a slice must keep

    @staticmethod
    def of(A: Labelled, side: int) -> Side:
        axis, present = A.axes[side], A.view.present[side]
        has_ids = present is not None or axis.inferred or axis.id_column is not None
        return Side(("row", "column")[side], A.shape[side], axis, present, has_ids)

    @property
    def count(self) -> int:
        return self.size if self.present is None else self.present.count

    @property
    def is_named(self) -> bool:
        """Whether they have ids or labels to be matched by. The positions that dropping has left are neither."""
        if self.axis.former_size is not None:
            return self.axis.counted
        return self.has_ids or self.axis.counted or self.axis.labels is not None

    def picked(self, key: Any) -> Picked | None:
        """What a key means. None for all of them."""
        return _picked(key, self)

    def names_of(self, picked: Picked) -> Any:
        """Their labels, or else their positions before any gaps were closed."""
        labels, positions = self.axis.labels, picked.positions()
        if labels is None:
            labels = positions if self.present is None else self.present.coverage.ids_at(positions)
        else:
            labels = labels[positions]
        labels.flags.writeable = False
        return labels

    def axis_of(self, picked: Picked) -> Axis:
        axis, is_named = self.axis, self.has_ids or self.axis.labels is not None
        # A range of a store's ids is listed only if something asks for the labels.
        labels = (lambda: self.names_of(picked)) if is_named else None
        if axis.index is not None:
            index = axis.index[picked.positions()]
        elif axis.counted and not is_named:  # as pandas would show it
            import pandas

            index = pandas.Index(picked.positions() if picked.span is None else range(*picked.span))
        else:
            index = None
        return Axis(
            labels,
            unordered=axis.unordered,
            counted=axis.counted and is_named,
            id_column=axis.id_column,
            table_order=axis.table_order,
            index=index,
            former_size=axis.former_size,
        )


def sliced(A: Labelled, key: Any) -> Labelled:
    keys = key if isinstance(key, tuple) else (key, slice(None))
    if len(keys) != 2:
        raise UsageError(f"A matrix takes A[rows] or A[rows, columns], not {len(keys)} keys. Put several in a list.")
    sides = Side.of(A, 0), Side.of(A, 1)
    try:
        rows = sides[0].picked(keys[0])
    except DataError as error:
        if isinstance(key, str) and A.column_labels is not None and key in A.column_labels.tolist():
            raise DataError(f"{error} For the column, write A[:, {key!r}].") from None
        raise
    return taken(A, sides, (rows, sides[1].picked(keys[1])))


def taken(A: Labelled, sides: tuple[Side, Side], picks: tuple[Picked | None, Picked | None]) -> Labelled:
    if picks[0] is None and picks[1] is None:
        return A
    pairs = list(zip(sides, picks, strict=True))
    view = gaps.closed(A.view, *(None if picked is None else side.present for side, picked in pairs))
    rows, columns = (side.axis if picked is None else side.axis_of(picked) for side, picked in pairs)
    view = slicing.taken(view, *picks)
    source = view.source
    if A.view.source.undefined is not None:
        is_clear = isinstance(source, MemorySource) and blocks.first_non_finite(source.block.data) is None
        source.undefined = None if is_clear else A.view.source.undefined
    return dataclasses.replace(A, view=view, axes=(rows, columns), is_ranking=False, lists_ranks=False)


def _picked(key: Any, side: Side) -> Picked | None:
    if key is Ellipsis or (isinstance(key, slice) and all(end is None for end in (key.start, key.stop, key.step))):
        return None
    if isinstance(key, slice | range) and not (isinstance(key, range) and min(key.start, key.stop) < 0):
        return _by_slice(slice(key.start, key.stop, key.step), side)
    wanted = _as_array(key, side)
    if wanted.dtype.kind == "b":
        return _by_mask(wanted, getattr(key, "index", None), side)
    is_index = type(key).__module__.startswith("pandas") and hasattr(key, "get_indexer")
    if wanted.dtype.kind == "O" or (is_index and side.axis.labels is not None):
        dated = dates.positions(side.axis.labels, list(wanted)) if len(wanted) else None
        return Picked.of(_by_labels(wanted, side) if dated is None else dated)
    if not isinstance(key, np.ndarray):
        _warn_if_labels_too(wanted, side)
    return Picked.of(_by_positions(wanted, side))


def _is_label(value: Any) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64)


def _as_array(key: Any, side: Side) -> Any:
    """Truth values, integers, or text."""
    if isinstance(key, np.ndarray) and key.dtype == bool and key.shape[1:] == (1,):  # from a slice of one column
        return key[:, 0]
    is_plain = np.isscalar(key) or _is_label(key) or isinstance(key, list | tuple | range)
    if is_plain or getattr(key, "ndim", None) in (0, 1):
        wanted = np.atleast_1d(np.asarray(key))
        if wanted.dtype.kind == "O" and wanted.ndim == 1:  # as pandas holds text, and its own integers and truths
            wanted = np.asarray(wanted.tolist())
        if wanted.ndim == 1 and wanted.dtype.kind == "b":
            return wanted
        if wanted.ndim == 1 and (wanted.dtype.kind in "iu" or not len(wanted)):
            return wanted.astype(np.int64)
        if wanted.ndim == 1 and all(map(_is_label, wanted)):
            return np.array([str(label) if isinstance(label, str) else label for label in wanted], object)
    shown = " ".join(repr(key).split())[:60]
    raise UsageError(
        f"Choose {side.noun}s by a slice, by whole numbers, by labels or by a mask with no missing values, not {shown}."
    )


def _by_slice(key: slice, side: Side) -> Picked:
    ends = key.start, key.stop
    if key.step is not None and not (isinstance(key.step, numbers.Integral) and key.step):
        raise UsageError(f"A slice's step must be a whole number other than 0, not {key.step!r}.")
    if any(map(_is_label, ends)) and all(end is None or _is_label(end) for end in ends):
        if key.step is not None and key.step < 0:
            raise UsageError("A slice between labels cannot step backwards.")
        if (dated := dates.positions(side.axis.labels, [key])) is not None:
            return Picked.of(dated)
        key = _between_labels(key, side)
    elif not all(end is None or isinstance(end, numbers.Integral) for end in ends):
        raise UsageError(f"A slice's ends must both be positions or both be labels, not {ends[0]!r} and {ends[1]!r}.")
    wanted = range(side.size)[key]
    if wanted.step == 1:
        edges = np.array([wanted.start, max(wanted.start, wanted.stop)])
        return Picked.between(*(edges if side.present is None else side.present.count_below(edges)).tolist())
    limits.require_room(32.0 * min(len(wanted), side.count), "A slice with a step", "Take an unbroken range.")
    if side.present is None:
        return Picked.of(np.arange(wanted.start, wanted.stop, wanted.step))
    steps, rest = np.divmod(side.present.coverage.ids() - wanted.start, wanted.step)
    return Picked.of(np.flatnonzero((rest == 0) & (steps >= 0) & (steps < len(wanted)))[:: np.sign(wanted.step)])


def _between_labels(key: slice, side: Side) -> slice:
    """Both ends are included, as in pandas. Among sorted labels an end need not be one, and "f" ends with "fz"."""
    labels, (start, stop) = side.axis.labels, (None if end is None else str(end) for end in (key.start, key.stop))
    if labels is None and side.is_named:
        low, high = (None if end is None else max(0, _whole(end, side) + more) for end, more in [(start, 0), (stop, 1)])
        return slice(low, high, key.step)
    if labels is None or not np.all(labels[1:] >= labels[:-1]):
        low = None if start is None else int(_by_labels(np.array([start], object), side)[0])
        high = None if stop is None else int(_by_labels(np.array([stop], object), side)[-1]) + 1
        return slice(low, high, key.step)
    if labels.dtype != object:
        first, last = (None if end is None else _whole(end, side) for end in (start, stop))
        return slice(_place(labels, first, "left"), _place(labels, last, "right"), key.step)
    is_label = _place(labels, stop, "left") != _place(labels, stop, "right")
    last_text = stop if stop is None or is_label else stop + _AFTER_ANY_TEXT
    return slice(_place(labels, start, "left"), _place(labels, last_text, "right"), key.step)


def _place(labels: Any, label: object, side: Any) -> int | None:
    return None if label is None else int(np.searchsorted(labels, np.array([label], labels.dtype), side)[0])


def _whole(label: Any, side: Side) -> int:
    try:
        return int(np.int64(int(str(label))))
    except (ValueError, OverflowError):
        raise DataError(f"The matrix has no {side.noun} {label!r}: its {side.noun}s are named by numbers.") from None


def _by_labels(wanted: Any, side: Side) -> Ints:
    """A label that several have gives them all, as in pandas."""
    labels = side.axis.labels
    if labels is None and not side.is_named:
        raise DataError(f"The matrix's {side.noun}s have no labels, so choose them by position, not by {wanted[0]!r}.")
    if labels is None or labels.dtype != object:
        wanted = np.array([_whole(label, side) for label in wanted.tolist()], np.int64)
    if labels is None:
        return _by_positions(wanted, side, from_end=False)
    wanted = wanted.astype(str).astype(object) if labels.dtype == object else wanted
    by_label = np.argsort(labels, kind="stable")
    starts, stops = (np.searchsorted(labels[by_label], wanted, end) for end in ("left", "right"))
    if np.any(starts == stops):
        raise DataError(
            f"The matrix has no {side.noun} labelled {text.listing(wanted[starts == stops].tolist())}. Its labels "
            f"begin {text.listing(labels[:3].tolist())}."
        )
    return by_label[blocks.expanded(starts, stops - starts)]


def _by_positions(wanted: Ints, side: Side, from_end: bool = True) -> Ints:
    outside = (wanted >= side.size) | (wanted < (-side.size if from_end else 0))
    if outside.any():
        has_numbers = side.axis.labels is not None and side.axis.labels.dtype != object
        remedy = f" To choose by label, give it as text, such as '{wanted[outside][0]}'." if has_numbers else ""
        raise UsageError(
            f"The matrix has {text.count(side.size, side.noun)}, so it has none at position "
            f"{text.listing(wanted[outside].tolist())}.{remedy}"
        )
    wanted = np.where(wanted < 0, wanted + side.size, wanted)
    ranks = wanted if side.present is None else side.present.coverage.ranks(wanted)
    if np.any(ranks < 0):
        raise DataError(f"The matrix has no {side.noun} with the id {text.listing(wanted[ranks < 0].tolist())}.")
    return ranks


def are_labels_elsewhere(positions: Ints, as_labels: Any, labels: Any) -> bool:
    """Whether the positions, when written ``as_labels``, are all among the ``labels`` and would choose otherwise."""
    if not len(positions) or positions.min() < 0 or positions.max() >= len(labels):
        return False
    return bool(np.isin(as_labels, labels).all() and np.any(labels[positions] != as_labels))


def _warn_if_labels_too(wanted: Ints, side: Side) -> None:
    labels = side.axis.labels
    if labels is not None and labels.dtype != object and are_labels_elsewhere(wanted, wanted, labels):
        warnings.warn(
            f"The numbers {text.listing(wanted.tolist(), 3)} were taken as positions, though they are also labels of "
            f"{side.noun}s. For labels, give them as text, such as '{wanted[0]}'. For positions, give a NumPy array.",
            stacklevel=5,
        )


def _by_mask(mask: Any, index: Any, side: Side) -> Picked:
    """``index`` is that of a pandas Series, which goes by label if the matrix has labels or ids."""
    axis = side.axis
    if hasattr(index, "get_indexer") and side.is_named and not (axis.table_order and _is_default(index)):
        return Picked.of(np.flatnonzero(mask[_places_in(index, side)]))
    if len(mask) not in (side.size, side.count, axis.former_size):
        raise UsageError(f"The mask has {len(mask):,} values, but the matrix has {text.count(side.count, side.noun)}.")
    order.check_pairing(axis.unordered, None)
    if len(mask) == side.count:
        order.require_one_order(axis)
    else:  # it has a value for each gap, or for each row that was dropped
        mask = mask[side.names_of(Picked.between(0, side.count))]
    return Picked.of(np.flatnonzero(mask))


def _is_default(index: Any) -> bool:
    """Whether it only counts the rows, as does the index of a table that has its ids in a column."""
    return np.array_equal(index, np.arange(len(index)))


def _places_in(index: Any, side: Side) -> Ints:
    names = side.names_of(Picked.between(0, side.count))
    own = dates.parsed(names) if index.dtype.kind == "M" else None
    own, given = (names.astype(str), index.map(str)) if own is None else (own, index.tz_localize(None))
    if len(own) == len(given) and np.all(given == own):
        return np.arange(len(own))
    places = given.get_indexer(own) if given.is_unique else np.full(len(own), -1)
    if np.any(places < 0):
        raise DataError(
            f"The mask's index lacks or repeats the {side.noun}s {text.listing(names[places < 0].tolist(), 3)}. "
            "To go by position, pass its to_numpy()."
        )
    return places
