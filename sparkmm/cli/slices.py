"""The flags that stand for ``A[rows, columns]``."""

from __future__ import annotations

import argparse
import re
import warnings
from typing import Any

import numpy as np

from sparkmm.distributed import indexing

_POSITION = r"-?\d+"
_LABELS = "labels="
HELP = (
    "positions from 0, as 100:200 or 1,5,7; labels, as a,b or first..last; labels=318,356 for labels that are numbers"
)


def key(value: str) -> Any:
    """What to put between the brackets."""
    if re.fullmatch(rf"({_POSITION})?:({_POSITION})?(:({_POSITION})?)?", value):
        return slice(*(int(end) if end else None for end in value.split(":")))
    if re.fullmatch(rf"{_POSITION}(,{_POSITION})*", value):
        return np.array(value.split(","), np.int64)
    if not (value := value.removeprefix(_LABELS)):
        raise argparse.ArgumentTypeError(f"it is empty. Give {HELP}.")
    if value.count("..") == 1 and "," not in value:
        return slice(*(end or None for end in value.split("..")))
    return value.split(",")


def warn_if_labels_too(key: Any, labels: Any, flag: str) -> None:
    """Of numbers that were taken as positions, where the rows or columns with those labels lie elsewhere."""
    if labels is None or not isinstance(key, np.ndarray):
        return
    spelt = key.astype(str)
    if indexing.are_labels_elsewhere(key, spelt, labels.astype(str)):
        warnings.warn(
            f"{flag} took its numbers as positions, though they are also labels. For those, give "
            f"{flag} {_LABELS}{','.join(spelt)}.",
            stacklevel=1,
        )
