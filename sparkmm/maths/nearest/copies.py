"""Equal candidates tie for every query, so only the first k of them can ever be chosen."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks, streams
from sparkmm.maths.blocks import Data, Ints
from sparkmm.maths.nearest import pairs

_PIECE_VALUES = 2**18


def _bits(values: Any) -> Any:
    bits = values.view(np.uint32 if values.itemsize == 4 else np.uint64).astype(np.uint64)
    return bits ^ (bits >> np.uint64(29))  # the low bits of a whole number's float are all zero


def _pieces(data: Data, count: int) -> list[slice]:
    step = max(1, _PIECE_VALUES * data.shape[0] // max(data.size, 1))
    return [slice(low, low + step) for low in range(0, count, step)]


def _fingerprints(data: Data) -> Any:
    """A number for each row, which is the same for equal rows."""
    if sparse.issparse(data):
        totals = np.append(np.uint64(0), np.cumsum(_bits(data.data) * streams.hashed(0, 0, data.indices)))
        return np.diff(totals[data.indptr])
    factors = streams.hashed(0, 0, np.arange(data.shape[1]))
    return np.concatenate([_bits(np.ascontiguousarray(data[at])) @ factors for at in _pieces(data, len(data))])


def _are_equal(data: Data, these: Ints, those: Ints) -> Any:
    def of_piece(at: slice) -> Any:
        differing = data[these[at]] != data[those[at]]
        return np.diff(differing.indptr) == 0 if sparse.issparse(data) else ~differing.any(axis=1)

    return np.concatenate([np.zeros(0, bool), *map(of_piece, _pieces(data, len(these)))])


def are_needed(data: Data, k: int | None) -> Any:
    """For each row, whether fewer than ``k`` earlier rows equal it."""
    needed = np.ones(data.shape[0], bool)
    if k is None or k >= len(needed):
        return needed
    with np.errstate(over="ignore"):
        fingerprints = _fingerprints(data)
    ordered = np.sort(fingerprints)
    common = np.unique(ordered[k:][ordered[k:] == ordered[:-k]])
    suspects = np.flatnonzero(np.isin(fingerprints, common))
    suspects = suspects[np.argsort(fingerprints[suspects], kind="stable")]
    _, groups = blocks.distinct_with_places(np.searchsorted(common, fingerprints[suspects]))
    counts = np.bincount(groups)
    equal = _are_equal(data, suspects, suspects[np.cumsum(counts) - counts][groups])
    needed[suspects[equal][pairs.places_in_rows(np.bincount(groups[equal])) >= k]] = False
    return needed
