"""Small matrices made to fool an error bound. Each function returns one operand of a Gram matrix, or two of AᵀB.

A row's share of the total weight is its chance of being drawn, so a group can be made as rare as we like by
shortening its rows. The matrices can then be short, and a run takes milliseconds.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

ROWS, WIDTH = 1024, 24


def _unit(x: Any) -> Any:
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _normal(rows: int = ROWS, seed: int = 0) -> Any:
    return np.random.default_rng(seed).normal(size=(rows, WIDTH))


def _with_groups(x: Any, share: float, groups: int = 1) -> Any:
    """Overwrite the last of the unit rows ``x`` with groups along the last axes, each with ``share`` of the weight."""
    size = math.ceil(share * len(x))
    others = len(x) - groups * size
    length = math.sqrt(share / (1 - groups * share) * others / size)
    x[others:] = length * np.repeat(np.eye(WIDTH)[-groups:], size, axis=0)
    return x


def rare(share: float, noise: float = 0.0, groups: int = 1, rows: int = ROWS) -> list[Any]:
    """Rows that are equal but for noise of about that norm, and groups that point other ways."""
    return [_with_groups(_unit(np.eye(WIDTH)[0] + noise / math.sqrt(WIDTH) * _normal(rows)), share, groups)]


def opposed(share: float, noise: float = 0.0) -> list[Any]:
    """AᵀB of nearly equal terms, and a group that is their negative: the farthest that a term can be from the rest."""
    (a,) = rare(share, noise)
    group = slice(-math.ceil(share * len(a)), None)
    a[group] = a[group, ::-1]
    b = a.copy()
    b[group] *= -1
    return [a, b]


def spike(share: float, groups: int = 1, rows: int = ROWS) -> list[Any]:
    """Random unit rows, and groups of equal ones."""
    return [_with_groups(_unit(_normal(rows)), share, groups)]


def signed_spike(share: float) -> list[Any]:
    """AᵀB of unrelated rows, and a group of equal terms with either sign, which add variance and no mean."""
    (a,), b = spike(share), _with_groups(_unit(_normal(seed=1)), share)
    b[::2] *= -1
    return [a, b]


def one_hot(share: float, rows: int = ROWS) -> list[Any]:
    """Sparse rows that all have their own column, but for one group. Sparse rows are never deflated."""
    size = math.ceil(share * rows)
    columns = np.minimum(np.arange(rows), rows - size)
    values = np.where(columns == rows - size, math.sqrt(share / (1 - share) * (rows - size) / size), 1.0)
    return [sparse.csr_array((values, (np.arange(rows), columns)))]


def sparse_rare(share: float, rows: int = ROWS) -> list[Any]:
    """A rare group in sparse rows, where hybrid cannot deflate the common direction away."""
    return [sparse.csr_array(rare(share, rows=rows)[0])]


def heavy_tails(freedom: float, pair: bool = False, rows: int = ROWS) -> list[Any]:
    """Student's t entries, so that a few rows and entries hold most of the weight."""
    x = np.random.default_rng(0).standard_t(freedom, (2, rows, WIDTH))
    return [x[0], x[0] + x[1]] if pair else [x[0]]


def two_heavy_rows(rows: int = ROWS) -> list[Any]:
    """Two equal rows hold nearly all the weight. CountSketch errs greatly when they fall together."""
    x = 1e-3 * _normal(rows)
    x[:2] = 1
    return [x]


def turning(growth: float, rows: int = ROWS) -> list[Any]:
    """Sorted rows, whose direction turns and whose norm grows by the factor ``growth`` from first to last."""
    place = np.linspace(0, 1, rows)[:, None]
    x = np.exp(-(((place * (WIDTH - 1) - np.arange(WIDTH)) / 3) ** 2)) + 0.01 * _normal(rows)
    return [x * growth**place]


def drifting(share: float) -> list[Any]:
    """Rows in three directions, followed by rows that lie outside them: equal ones, and a rare group."""
    early = _normal() * (np.arange(WIDTH) < 3) + 1e-3 * _normal(seed=1)
    return [np.vstack([early, np.roll(rare(share, 0.01)[0], 4, axis=1)])]


def flags(share: float) -> list[Any]:
    """Columns with a large mean that move together, and two that are nearly always zero, as a table's flags are."""
    signs = np.where(np.arange(ROWS) % 2, 1.0, -1.0)[:, None]
    x = 50 + signs + 0.01 * _normal()
    x[:, -2:] = 0
    x[-math.ceil(share * ROWS) :, -2:] = 5
    return [x]
