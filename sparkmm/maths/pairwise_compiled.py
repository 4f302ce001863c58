"""The masked sums of `pairwise` as one loop, which Numba compiles if it is installed.

Where few values are unknown, a pair's sum is its column's total less the rows in which the partner is unknown. That
takes arithmetic in proportion to the unknown values, where BLAS goes through them all.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkmm.maths import compiling
from sparkmm.maths.blocks import Floats

_ROWS, _COLUMNS = 256, 64  # of a tile that stays in the processor's cache


def _loop(values: Any, unknown: Any, unknown_partners: Any, totals: Any) -> None:
    """Add to ``totals[:, j]`` the counts, sums and squares where partner j is unknown. The last j has all rows."""
    count, width, partners = values.shape[0], values.shape[1], unknown_partners.shape[1]
    tile, known = np.zeros((_ROWS + 1, _COLUMNS)), np.zeros((_ROWS + 1, _COLUMNS))  # the last row pads lists
    listed, lengths = np.empty((partners + 1, _ROWS + 4), np.uint16), np.empty(partners + 1, np.int64)
    for top in range(0, count, _ROWS):
        rows = min(_ROWS, count - top)
        lengths[:] = 0
        for row in range(rows):
            for partner in range(partners):
                listed[partner, lengths[partner]] = row
                lengths[partner] += unknown_partners[top + row, partner]
            listed[partners, row] = row
        lengths[partners] = rows
        for partner in range(partners + 1):
            listed[partner, lengths[partner] : lengths[partner] + 4] = _ROWS
        for left in range(0, width, _COLUMNS):
            columns = min(_COLUMNS, width - left)
            for row in range(rows):
                own, gaps = values[top + row, left:], unknown[top + row, left:]
                for i in range(columns):
                    tile[row, i], known[row, i] = own[i], 1.0 - gaps[i]
            for partner in range(partners + 1):
                counts, sums, squares = totals[0, partner, left:], totals[1, partner, left:], totals[2, partner, left:]
                for at in range(0, lengths[partner], 4):
                    a, b = listed[partner, at], listed[partner, at + 1]
                    c, d = listed[partner, at + 2], listed[partner, at + 3]
                    for i in range(columns):
                        counts[i] += (known[a, i] + known[b, i]) + (known[c, i] + known[d, i])
                    for i in range(columns):
                        w, x, y, z = tile[a, i], tile[b, i], tile[c, i], tile[d, i]
                        sums[i] += (w + x) + (y + z)
                        squares[i] += (w * w + x * x) + (y * y + z * z)


def sums(values: Floats, unknown: Any, unknown_partners: Any) -> tuple[Floats, Floats] | None:
    """The counts, sums and squares of each column beside each partner, and of each alone. None without Numba."""
    if (loop := compiling.compiled(_loop)) is None:
        return None
    totals = np.zeros((3, unknown_partners.shape[1] + 1, values.shape[1]))
    loop(*(np.ascontiguousarray(x) for x in (values, unknown.view(np.uint8), unknown_partners.view(np.uint8))), totals)
    return (totals[:, -1:] - totals[:, :-1]).transpose(0, 2, 1), totals[:, -1]
