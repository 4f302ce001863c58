"""Nearest rows by brute force, which the tests of `nearest` compare it with."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import distance

from tests.support import dense

METRICS = ["cosine", "dot", "correlation", "euclidean", "jaccard"]


def _signed_root(top, bottom):
    return math.copysign(math.sqrt(Fraction(top * top, bottom)), top)


def _of_whole_numbers(x, y, metric):
    """In Python's exact integers, so that two values are equal just when they are equal on paper."""
    n, dot = len(x), sum(a * b for a, b in zip(x, y, strict=True))
    squares = [sum(v * v for v in row) for row in (x, y)]
    if metric == "dot":
        return dot
    if metric == "euclidean":
        return math.sqrt(sum(squares) - 2 * dot)
    if metric == "cosine":
        return _signed_root(dot, squares[0] * squares[1]) if all(squares) else 0.0
    if metric == "jaccard":
        either = sum(bool(a or b) for a, b in zip(x, y, strict=True))
        return sum(bool(a and b) for a, b in zip(x, y, strict=True)) / either if either else 0.0
    spreads = (n * squares[0] - sum(x) ** 2) * (n * squares[1] - sum(y) ** 2)
    return _signed_root(n * dot - sum(x) * sum(y), spreads) if spreads else math.nan


def all_values(a, b, metric):
    """Every pair's value. Whole numbers are worked out exactly, and others by SciPy."""
    a, b = dense(a), dense(b)
    if a.dtype.kind == b.dtype.kind == "i":
        (left, of_left), (right, of_right) = (np.unique(rows, axis=0, return_inverse=True) for rows in (a, b))
        distinct = np.array([[_of_whole_numbers(x, y, metric) for y in right.tolist()] for x in left.tolist()], float)
        return distinct[np.ix_(of_left.ravel(), of_right.ravel())]
    a, b = a.astype(float), b.astype(float)
    if metric == "dot":
        return np.einsum("ik,jk->ij", a, b)
    if metric == "euclidean":
        return distance.cdist(a, b)
    if metric == "jaccard":
        return np.where(np.outer(a.any(axis=1), b.any(axis=1)), 1 - distance.cdist(a != 0, b != 0, "jaccard"), 0)
    found = 1 - distance.cdist(a, b, metric)
    return np.nan_to_num(found) if metric == "cosine" else found


def brute_force(a, b=None, k=10, threshold=None, metric="cosine"):
    values, sign = all_values(a, a if b is None else b, metric), -1 if metric == "euclidean" else 1
    merits = sign * values
    if b is None:
        np.fill_diagonal(merits, np.nan)
    if threshold is not None:
        merits[merits < sign * threshold - 1e-15] = np.nan
    order = np.argsort(-merits, axis=1, kind="stable")[:, :k]  # NaN comes last
    rows, places = np.nonzero(~np.isnan(np.take_along_axis(merits, order, axis=1)))
    columns = order[rows, places]
    return pd.DataFrame({"row": rows, "column": columns, "value": values[rows, columns], "rank": places + 1})


def assert_same(found, expected, atol=1e-14):
    found = found if isinstance(found, pd.DataFrame) else found.to_pandas()
    assert list(found.columns) == ["row", "column", "value", "rank"]
    for name in ("row", "rank", "column"):
        np.testing.assert_array_equal(found[name], expected[name], name)
    np.testing.assert_allclose(found["value"], expected["value"], rtol=1e-12, atol=atol)


def true_recall(found, exact):
    """The share of the exact result's pairs that were found, or for which another of the same value was."""
    found, exact = (result.to_pandas().groupby(["row", "value"]).size() for result in (found, exact))
    return np.minimum(found.reindex(exact.index, fill_value=0), exact).sum() / exact.sum()


def tied_rows(rng, rows, width=6):
    """Small whole numbers of both signs, with rows of zeros, equal rows and constant rows among them."""
    x = rng.integers(-2, 4, (rows, width)) * (rng.random((rows, width)) < 0.4)
    x[rng.random(rows) < 0.1], x[rng.random(rows) < 0.03] = 0, 2
    x[rng.random(rows) < 0.15] = x[0]
    return x


def clusters(rng, rows, width=12, count=40, spread=0.5):
    """Rows sorted by their cluster."""
    return rng.normal(size=(count, width))[np.sort(rng.integers(count, size=rows))] + spread * rng.normal(
        size=(rows, width)
    )


def documents(rng, rows, topics=150):
    """Each row has six words of its topic, and three of ten common ones."""
    own = 10 + 12 * np.sort(rng.integers(topics, size=rows))[:, None] + rng.random((rows, 12)).argsort(axis=1)[:, :6]
    columns = np.hstack([own, rng.random((rows, 10)).argsort(axis=1)[:, :3]])
    values = rng.uniform(0.5, 1.5, columns.shape)
    return sparse.csr_array((values.ravel(), (np.repeat(np.arange(rows), 9), columns.ravel())))
