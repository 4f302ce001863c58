"""Labels that are kept apart although a person would take them for one."""

from __future__ import annotations

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkmm import text

_MOST_EXAMPLES = 3


def warn(labels: pa.Array, origin: str) -> None:
    """Warn of labels that a reader would take for one. Where all are plain lower case, nothing is hashed."""
    if not (pa.types.is_string(labels.type) or pa.types.is_large_string(labels.type)):
        return
    folded = _folded(labels)
    if folded.equals(labels) or len(pc.unique(folded)) == len(labels):
        return
    labels = pc.unique(labels)  # an index may repeat a label
    groups = pc.dictionary_encode(_folded(labels))
    if len(groups.dictionary) == len(labels):
        return
    group_of = groups.indices.to_numpy()
    shared = np.flatnonzero(np.bincount(group_of) > 1)
    examples = [labels.filter(group_of == group)[:2].to_pylist() for group in shared[:_MOST_EXAMPLES]]
    more = f"; and {text.count(len(shared) - len(examples), 'more such name')}" if len(shared) > len(examples) else ""
    warnings.warn(
        f"{origin} has labels that look alike and are kept apart: {'; '.join(map(_difference, examples))}{more}. "
        "If they name one thing, spell them the same way.",
        stacklevel=2,
    )


def _folded(labels: pa.Array) -> pa.Array:
    """Labels in lower case, with accents apart from their letters, and with no spaces around them."""
    is_ascii = pc.string_is_ascii(labels)
    folded = pc.ascii_lower(labels)
    if not pc.all(is_ascii).as_py():
        others = pc.invert(is_ascii)
        folded = pc.replace_with_mask(folded, others, pc.utf8_normalize(pc.utf8_lower(labels.filter(others)), "NFD"))
    return pc.utf8_trim_whitespace(folded)


def _difference(pair: list[str]) -> str:
    first, second = pair
    if first.strip() == second.strip():
        return f"{first!r} and {second!r} differ in the spaces around them"
    if first.strip().lower() == second.strip().lower():
        return f"{first!r} and {second!r} differ in letter case"
    return f"{first!r} and {second!r} differ in how Unicode composes them ({first!a} and {second!a})"
