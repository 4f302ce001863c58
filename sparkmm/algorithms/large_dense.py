"""The product ``aᵀb`` of two dense matrices that are large in every dimension, such as two squares.

Each task takes a *panel* of the result's rows, and reads the whole right operand for itself, a few rows at a time.
Nothing is shuffled, and no task holds either operand.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import passes
from sparkmm.distributed.ranged import Ranged, tasks_can_read
from sparkmm.distributed.source import Source, View, resources_for
from sparkmm.engine import MemoryReader, Reader
from sparkmm.maths import kernels, panels
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of
from sparkmm.maths.panels import Rounded

SHORTEST_SIDE = 256  # with less, reading the right operand once for each panel would cost as much as the arithmetic
_PANEL_BYTES = 2**27
_ENOUGH_ROWS = 1024  # for a right operand that is in memory


def _fits_a_task(source: Source) -> bool:
    return source.nbytes <= limits.BROADCAST_BYTES


def panel_rows(a: View, b: View) -> int:
    most = _PANEL_BYTES // (8 * max(a.shape[0], b.shape[1], 1))
    return min(most, _ENOUGH_ROWS) if _fits_a_task(b.source) else most


def suits(a: View, b: View) -> bool:
    if a.source.is_sparse or b.source.is_sparse or min(*a.shape, *b.shape, panel_rows(a, b)) < SHORTEST_SIDE:
        return False
    return _fits_a_task(b.source) or tasks_can_read(b.source)


def _reader(source: Source) -> Reader:
    """Rows that would have to be decoded for each panel are broadcast instead, if they fit."""
    if tasks_can_read(source) and (source.random_access or not _fits_a_task(source)):
        assert source.reader is not None
        source.note_read()
        return source.reader
    return MemoryReader(passes.gather(source))


def product(rows: Source, a: View, b: View, rounded: Rounded | None) -> Source:
    """``rows`` are those of ``aᵀ``. The result is lazy."""
    size, width, by_columns = panel_rows(a, b), b.shape[1], b.transposed
    stop = b.source.count if by_columns else min(b.source.count, rows.width)

    def multiply(part: Iterator[Block], right: Reader) -> Iterator[Block]:
        for panel in panels.grouped(part, size):
            times = panels.times_columns if by_columns else panels.times_terms
            yield from map(kernels.finite, panels.as_blocks(panel, times(panel, right.read(0, stop), width, rounded)))

    nbytes, packing = 8.0 * rows.stored * (width + 1), packing_of(width, False)
    return passes.mapped_by_task(_evenly_shared(rows), multiply, _reader(b.source), packing=packing, nbytes=nbytes)


def _evenly_shared(rows: Source) -> Source:
    """One row group may hold all the rows. It is then quicker for each task to decode it than for one to do all."""
    if not isinstance(rows, Ranged) or rows.cache is not None or rows.random_access:
        return rows
    if len(rows.reader.units()[0]) >= 4 * resources_for(rows).cores:
        return rows
    reader = engine.EvenlyCut(rows.reader, np.unique(np.linspace(0, rows.count, 1024, endpoint=False).astype(np.int64)))
    return Ranged(reader, rows.count, rows.packing, nbytes=rows.nbytes, pace=rows.pace, stored=rows.stored)
