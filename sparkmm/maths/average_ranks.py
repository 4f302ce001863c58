"""The ranks behind Spearman's correlation. Values that tie share the average of their ranks.

Ranks are needed only up to a shift, which no correlation sees, and so each function uses the one that suits it.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Data, Floats

_MOST_CELLS = 2**20  # that are worked on at once


def _ranks(values: Any) -> Floats:
    """From 0."""
    order = np.argsort(values)
    in_order = values[order]
    starts = np.flatnonzero(np.append(True, in_order[1:] != in_order[:-1]))
    sizes = np.diff(np.append(starts, len(values)))
    found = np.empty(len(values))
    found[order] = np.repeat(starts + (sizes - 1) / 2, sizes)
    return found


def of_rows(data: Data) -> Data:
    """Each row's values, ranked within that row. In a sparse row the zeros have rank 0, so that it stays sparse."""
    if not sparse.issparse(data):
        return np.stack([_ranks(row) for row in data])
    data = blocks.as_float64(data).copy()
    data.eliminate_zeros()
    for low, high in itertools.pairwise(data.indptr.tolist()):
        values, zeros = data.data[low:high], data.shape[1] - (high - low)
        if high > low:
            values[:] = _ranks(values) + zeros * (values > 0) - (np.count_nonzero(values < 0) + (zeros - 1) / 2)
    return data


def as_codes(columns: Any) -> Any:
    """For columns held as rows: each value's place among its column's distinct values, from 1, or 0 if it is NaN."""
    codes = np.zeros(columns.shape, np.int32)
    for own, values in zip(codes, columns, strict=True):
        known = ~np.isnan(values)
        own[known] = np.unique(values[known], return_inverse=True)[1] + 1
    return codes


def _centred_ranks(codes: Any) -> Floats:
    """Within each row, of the codes above 0. The others get 0."""
    levels = int(codes.max()) + 1
    places = codes + levels * np.arange(len(codes))[:, None]
    sizes = np.bincount(places.ravel(), minlength=levels * len(codes)).reshape(-1, levels)
    sizes[:, 0] = 0
    ends = np.cumsum(sizes, axis=1)
    ranks = ends - (sizes + ends[:, -1:]) / 2
    ranks[:, 0] = 0
    return ranks.ravel()[places]


def pairwise_correlations(codes: Any, column: int) -> Floats:
    """Of one column with itself and with each later one, both ranked over the rows where both are known."""
    rows = np.flatnonzero(codes[column])
    found = np.full(len(codes) - column, np.nan)
    if len(rows) < 2:
        return found
    own, step = codes[column, rows], max(1, _MOST_CELLS // codes.shape[1])
    for low in range(column, len(codes), step):
        others = np.take(codes[low : low + step], rows, axis=1)
        x, y = _centred_ranks(own * (others > 0)), _centred_ranks(others)
        lengths = np.sqrt(np.einsum("ij,ij->i", x, x) * np.einsum("ij,ij->i", y, y))
        np.divide(np.einsum("ij,ij->i", x, y), lengths, out=found[low - column :][:step], where=lengths > 0)
    return np.clip(found, -1, 1)
