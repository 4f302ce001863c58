"""`sparse_tiles.passing` as one loop, which Numba compiles if it is installed.

The loop tests each inner product as it reads it, so nothing of the product is ever written out. It does the same
arithmetic in the same order as SciPy does, and it leaves other threads free to run.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkmm.maths import compiling
from sparkmm.maths.nearest.sparse_tiles import Batch, Passed, Tile, easiest_gates

_PAIRS_AT_ONCE = 2**16


def _loop(queries: Any, candidates: Any, common: Any, row: int, out: Any) -> tuple[int, int]:
    """Go on from ``row`` until ``out`` may overflow. Returns the next row, and how many pairs are in ``out``."""
    pointers, columns, values, least, skipped, skipped_norms, easiest = queries
    starts, members, weights, lengths, offsets, common_norms = candidates
    common_pointers, common_columns, common_values, first_common = common
    out_rows, out_members, out_dots = out
    sums, skipped_values, size = np.zeros(len(lengths)), np.zeros(len(starts) - 1 - first_common), 0
    while row < len(least) and size + len(sums) < len(out_dots):
        first, stop = pointers[row], pointers[row + 1]
        first_skipped, row_least, left_out, row_easiest = (
            stop - skipped[row],
            least[row],
            skipped_norms[row],
            easiest[row],
        )
        for entry in range(first, first_skipped):
            column, value = columns[entry], values[entry]
            for place in range(starts[column], starts[column + 1]):
                sums[members[place]] += value * weights[place]
        found = size
        for entry in range(first, first_skipped):  # the same walk finds each sum, and clears it
            column = columns[entry]
            for place in range(starts[column], starts[column + 1]):
                member = members[place]
                dot, sums[member] = sums[member], 0.0
                out_members[found], out_dots[found] = member, dot  # kept only if the count moves on, to spare a branch
                found += (not dot < row_easiest) & (dot != 0)
        listed, found = found, size
        for at in range(size, listed):
            member, dot = np.uint64(out_members[at]), out_dots[at]
            out_members[found], out_dots[found] = member, dot
            found += not dot < row_least * lengths[member] + offsets[member] - left_out * common_norms[member]
        for entry in range(first_skipped, stop):
            skipped_values[columns[entry] - first_common] = values[entry]
        for at in range(size, found):
            member, dot = out_members[at], out_dots[at]
            if first_skipped < stop:
                for place in range(common_pointers[member], common_pointers[member + 1]):
                    dot += skipped_values[common_columns[place]] * common_values[place]
            out_rows[size], out_members[size], out_dots[size] = row, member, dot
            size += not dot < row_least * lengths[member] + offsets[member]
        for entry in range(first_skipped, stop):
            skipped_values[columns[entry] - first_common] = 0.0
        row += 1
    return row, size


def is_available() -> bool:
    return compiling.compiled(_loop) is not None


def _unsigned(indices: Any) -> Any:
    """Numba checks a signed index for being negative, which would take a third of the loop's time."""
    return indices.view(np.uint32 if indices.itemsize == 4 else np.uint64)


def passing(batch: Batch, tile: Tile) -> Iterator[Passed]:
    entries, right, gate, common = batch.entries, tile.by_column, tile.gate, tile.common
    of_rows = batch.least, batch.skipped, batch.skipped_norms, easiest_gates(batch, tile)
    queries = entries.indptr, entries.indices, entries.data, *of_rows
    candidates = (
        _unsigned(right.indptr),
        _unsigned(right.indices),
        right.data,
        gate.lengths,
        gate.offsets,
        tile.common_norms,
    )
    in_common = _unsigned(common.indptr), _unsigned(common.indices), common.data, entries.shape[1] - common.shape[1]
    row, room = 0, _PAIRS_AT_ONCE + len(tile.members)
    while row < len(batch.least):
        out = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
        row, size = compiling.compiled(_loop)(queries, candidates, in_common, row, out)
        yield Passed(out[0][:size].copy(), out[1][:size].copy(), out[2][:size].copy())
