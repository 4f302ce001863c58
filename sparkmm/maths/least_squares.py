"""Least squares from the triangle R of [A B]."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sparkmm.maths import norms
from sparkmm.maths.blocks import Floats


@dataclass(frozen=True, eq=False)
class Solved:
    x: Floats
    residual: Floats  # the norm of each column of A·x − B
    rank: int


def solved(triangle: Floats, sizes: Floats, rows: int, ridge: float, precision: float) -> Solved:
    """``sizes`` are the norms of A's columns before any centring, and ``rows`` is how many it has.

    Each column's rounding is in proportion to its size. So the rank is judged with the columns over their sizes, which
    also makes it the same in any units. Below ``precision``, a singular value may be only the rounding of A's own
    values.
    """
    width, cut = len(sizes), np.finfo(np.float64).eps * max(256, len(sizes), math.sqrt(rows))
    used = np.flatnonzero(sizes)
    own, targets = triangle[:width, used] / sizes[used], triangle[:width, width:]
    x = np.zeros((width, targets.shape[1]))
    if not len(used):
        rank = 0
    elif not ridge and len(used) == width and _is_far_from_singular(own, max(cut, precision)):
        x, rank = linalg.solve_triangular(own, targets) / sizes[:, None], width
    else:
        left, values, right = linalg.svd(own, full_matrices=False, lapack_driver="gesvd")
        rank = int(np.sum(values > max(cut * max(values[0], 1.0), precision)))
        # What is kept of A is left[:, :rank] @ kept.
        kept, inside = values[:rank, None] * right[:rank] * sizes[used], left[:, :rank].T @ targets
        x[used] = _with_ridge(kept, inside, ridge) if ridge else _of_least_norm(kept, inside)
    missed = triangle[:, width:] - triangle[:, :width] @ x
    return Solved(x, norms.row_norms(missed.T), rank)


def _is_far_from_singular(triangle: Floats, cut: float) -> bool:
    """From LAPACK's estimate of the condition number, with room for that estimate and for its norm."""
    inverse_condition = linalg.lapack.dtrcon(triangle)[0] if hasattr(linalg.lapack, "dtrcon") else 0.0
    return bool(inverse_condition * np.abs(triangle).sum(axis=0).max() > 10 * len(triangle) * cut)


def _of_least_norm(equations: Floats, targets: Floats) -> Floats:
    """For independent equations. Reflections keep the digits of their small columns if the large ones come first."""
    if not len(equations):
        return np.zeros((equations.shape[1], targets.shape[1]))
    order = np.argsort(-np.abs(equations).max(axis=0), kind="stable")
    basis, triangle, pivots = linalg.qr(equations.T[order], mode="economic", pivoting=True)
    return (basis @ linalg.solve_triangular(triangle, targets[pivots], trans="T"))[np.argsort(order)]


def _with_ridge(equations: Floats, targets: Floats, ridge: float) -> Floats:
    """It is the first part of the least (x, s) with equations·x + √ridge·s = targets."""
    slack = math.sqrt(ridge) * np.eye(len(equations))
    return _of_least_norm(np.hstack([equations, slack]), targets)[: equations.shape[1]]
