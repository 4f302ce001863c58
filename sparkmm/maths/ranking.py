"""The largest entries of each row."""

from __future__ import annotations

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints


def largest(block: Block, k: int, excluded: Ints | None = None) -> Block:
    """A sparse block of each row's ``k`` largest entries, largest first, ties going to the lower column.

    A sparse block's zeros are not candidates. Row ``i`` passes over column ``excluded[i]``.
    """
    if block.is_sparse:
        rows, columns, values = blocks.entries(blocks.whole(block.data))
        live = values != 0 if excluded is None else (values != 0) & (columns != excluded[rows])
        rows, columns, values = rows[live], columns[live], values[live]
        # Sorting is the cost, so first drop what lies under a row's k-th largest of a strided sample.
        counts = np.bincount(rows, minlength=len(block))
        long, size = np.flatnonzero(counts > 16 * k), 16 * k
        picks = (np.cumsum(counts) - counts)[long, None] + np.arange(size) * (counts[long, None] // size)
        floors = np.full(len(block), -np.inf)
        floors[long] = np.partition(values[picks], size - k, axis=1)[:, size - k]
        live = values >= floors[rows]
        rows, columns, values = rows[live], columns[live], values[live]
    else:
        data = np.where(np.isnan(block.data), -np.inf, block.data)  # a correlation that is undefined
        if excluded is not None:
            inside = np.flatnonzero((excluded >= 0) & (excluded < block.width))
            data[inside, excluded[inside]] = -np.inf
        cut = max(0, block.width - k)
        floors = np.partition(data, cut, axis=1)[:, cut : cut + 1] if block.width else data
        rows, columns = np.nonzero((data >= floors) & (data > -np.inf))
        values = data[rows, columns]
    order = np.lexsort((columns, -values, rows))
    counts = np.bincount(rows, minlength=len(block))
    best = order[np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts) < k]
    pointers = np.append(0, np.cumsum(np.minimum(counts, k)))
    return Block(block.index, blocks.csr(values[best], columns[best], pointers, block.width))
