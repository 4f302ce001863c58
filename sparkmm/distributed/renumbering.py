"""Give a matrix's rows other indices, so that they line up with another matrix's."""

from __future__ import annotations

import numpy as np

from sparkmm.distributed import passes
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.packing import packing_of


def _move_rows(block: Block, targets: Ints | int, count: int) -> list[Block]:
    moved = block.index + targets if isinstance(targets, int) else targets[block.index]
    return [blocks.ordered(moved[moved >= 0], block.data[moved >= 0])]


def _move_columns(block: Block, targets: Ints | int, count: int) -> list[Block]:
    rows, columns, values = blocks.entries(block) if block.is_sparse else (None, np.arange(block.width), None)
    moved = columns + targets if isinstance(targets, int) else targets[columns]
    kept = moved >= 0
    if rows is not None and values is not None:
        return [blocks.from_entries(rows[kept], moved[kept], values[kept], count)]
    data = np.zeros((len(block), count), block.data.dtype)
    data[:, moved[kept]] = block.data[:, kept]
    return [Block(block.index, data)]


def rows_moved(view: View, targets: Ints | int, count: int) -> View:
    """Row ``i`` becomes row ``targets[i]`` of ``count``, or goes if that is negative. A number moves all by so much."""
    source = view.source
    rows, width = (source.count, count) if view.transposed else (count, source.width)
    move = _move_columns if view.transposed else _move_rows
    packing = packing_of(width, source.is_sparse, source.packing.dtype)
    nbytes = source.nbytes * (1 if source.is_sparse else max(1, width / max(1, source.width)))
    if isinstance(source, MemorySource) and not source.is_resident:
        moved: Source = MemorySource(move(source.block, targets, count)[0], rows, partitions=source.partitions)
    else:
        moved = passes.mapped(source, move, targets, count, packing=packing, nbytes=nbytes, count=rows, reorders=True)
    moved.present = (source.present[0], None) if view.transposed else (None, source.present[1])
    return View(moved, view.transposed)
