"""Labels are text, and each source spells a date in its own way. Here they are compared as dates, by pandas."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from sparkmm.errors import DataError
from sparkmm.maths.blocks import Ints

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_OFFSET = r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d:?\d\d)$"


def parsed(labels: Any, in_utc: bool = False) -> Any:
    """A pandas DatetimeIndex, by default of the times that the clocks showed. None unless every label is a date."""
    if labels is None or labels.dtype != object or not len(labels) or not _DATE.fullmatch(labels[0]):
        return None
    import pandas

    texts = pandas.Index(labels) if in_utc else pandas.Index(labels).str.replace(_OFFSET, r"\1", regex=True)
    try:
        found = pandas.to_datetime(texts, format="ISO8601", utc=in_utc)
    except ValueError:
        return None
    return None if found.hasnans else found


def positions(labels: Any, keys: list[Any]) -> Ints | None:
    """What each key, a date or a slice of them, means to pandas's ``loc``. None unless the labels are dates."""
    ends = [end for key in keys for end in ([key.start, key.stop] if isinstance(key, slice) else [key])]
    in_utc = any(getattr(end, "tzinfo", None) is not None for end in ends)
    if (index := parsed(labels, in_utc)) is None:
        return None
    import pandas

    in_order = pandas.Series(np.arange(len(index)), index).sort_index(kind="stable")

    def rows_at(key: Any) -> Ints:
        try:
            if not isinstance(key, slice):
                return np.atleast_1d(in_order.loc[_as_key(key, in_utc)])
            return np.sort(in_order.loc[_as_key(key.start, in_utc) : _as_key(key.stop, in_utc)])[:: key.step]
        except (KeyError, ValueError, TypeError):
            span = f"{in_order.index[0]} to {in_order.index[-1]}"
            raise DataError(f"The matrix has no date {key!r}. Its labels run from {span}.") from None

    return np.concatenate(list(map(rows_at, keys))).astype(np.int64)


def _as_key(date: Any, in_utc: bool) -> Any:
    """Text, and a date with no time, stand for all the times that they take in."""
    import pandas

    if date is None or isinstance(date, str):
        return date
    if isinstance(date, np.datetime64) or not hasattr(date, "tzinfo"):
        return str(date)
    return pandas.Timestamp(date).tz_convert("UTC") if in_utc else date
