"""The two sets of rows as a search needs them: held by rows, in the same columns, and numbered without gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkmm import limits
from sparkmm.distributed import gaps, memory, passes, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, View, resources_for
from sparkmm.distributed.transformed import Transformed
from sparkmm.engine import Placement
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.coverage import Coverage, Present

TILE_BYTES = 2**27  # the most rows that a task makes ready for searching at once


@dataclass(frozen=True)
class Side:
    rows: Source
    present: Present | None  # the ids that those rows have, if they leave gaps


def at_hand(source: Source) -> Source:
    """The rows on the driver, if they are few enough to hand to every task. On one machine that costs no copy."""
    if isinstance(source, MemorySource):
        return source
    room = limits.local_shuffle_bytes() if resources_for(source).is_one_machine and source.reader is None else 0
    return memory.resident(passes.gather(source), source.count) if source.nbytes <= max(TILE_BYTES, room) else source


def least_placement(*views: View) -> Placement:
    """Where the search must run because the user said so, wherever the rows are held by then."""
    asked = any(isinstance(view.source, MemorySource) and view.source.partitions is not None for view in views)
    return Placement.PARTITIONED if asked else Placement.RESIDENT


def _stored_ids(source: Source) -> Coverage:
    def ids(part: Iterator[Block]) -> Coverage:
        return Coverage.union([Coverage.of(block.index) for block in part])

    if isinstance(source, MemorySource):
        return Coverage.of(source.block.index)
    if not source.is_sparse and source.reader is not None and source.stored == source.count:
        return Coverage(np.array([0]), np.array([source.count]))
    return passes.fold(source, ids, lambda *both: Coverage.union(list(both)), nbytes=2**20, what="listing the rows")


def with_absent_rows(source: Source) -> Source:
    """A row that is absent from storage is a row of zeros, which a search must meet like any other.

    The result does not give its rows in order, which no route needs.
    """
    stored = _stored_ids(source)
    absent = source.count - stored.rows
    if not absent:
        return source
    remedy = "If most of its ids are unused, read it with relabel=True (--relabel) and without a shape."
    each = 32.0 if source.is_sparse else 16.0 + source.width * source.packing.dtype.itemsize
    limits.require_room(each * absent, f"Listing the matrix's {absent:,} rows of zeros", remedy)
    ids = stored.others(source.count)
    make = sparse.csr_array if source.is_sparse else np.zeros
    zeros = Block(ids.ids(), make((absent, source.width), dtype=source.packing.dtype))
    if isinstance(source, MemorySource):
        return source.like(blocks.joined([source.block, zeros]), source.count)
    return Transformed(source, lambda block: [block], source.packing, nbytes=source.nbytes + zeros.nbytes, extra=zeros)


def side(A: Labelled, other_rows: float = math.inf) -> Side:
    """The rows that A has. In a list of entries with no declared shape, an id that never occurs is not a row.

    Against very few ``other_rows``, a search is one quick pass, so the rows stay where they are.
    """
    present, axis = A.view.present[0], A.axes[0]
    rows = shuffle.by_rows(gaps.observed(A.view))
    rows = rows if other_rows < 1024 and rows.nbytes > limits.RESIDENT_BYTES else at_hand(rows)
    if present is None and A.is_sparse and axis.inferred and axis.labels is None:
        present = Present.of(_stored_ids(rows), rows.count)
        return Side(gaps.closed(View(rows), present, None).source, present)
    return Side(with_absent_rows(rows), present)
