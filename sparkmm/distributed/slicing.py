"""Some of a source's rows or columns, as a source of their own. It reads as little else as the storage allows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkmm import limits
from sparkmm.distributed import passes, ranged
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import Source, View
from sparkmm.distributed.transformed import Transformed
from sparkmm.engine import Reader, Stream
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Data, Floats, Ints
from sparkmm.maths.coverage import Coverage
from sparkmm.maths.packing import Packing, packing_of

_MOST_LISTED = 2**20  # a stream is asked for up to this many rows by id. For more, it is read whole and filtered.


@dataclass(frozen=True, eq=False)
class Picked:
    """Positions along one axis. If they do not rise, ``order`` has the rank among the ``kept`` of each in turn."""

    kept: Coverage
    order: Ints | None = None

    @staticmethod
    def of(positions: Ints) -> Picked:
        if np.all(positions[1:] > positions[:-1]):
            return Picked(Coverage.of(positions) if len(positions) else Coverage.union([]))
        distinct, order = np.unique(positions, return_inverse=True)
        return Picked(Coverage.of(distinct), order)

    @staticmethod
    def between(start: int, stop: int) -> Picked:
        return Picked(Coverage(np.array([start]), np.array([stop])) if start < stop else Coverage.union([]))

    def __len__(self) -> int:
        return self.kept.rows if self.order is None else len(self.order)

    @property
    def span(self) -> tuple[int, int] | None:
        """The start and the stop, if it is one unbroken range in order."""
        is_range = self.order is None and len(self.kept.starts) == 1
        return (int(self.kept.starts[0]), self.kept.end) if is_range else None

    def positions(self) -> Ints:
        limits.require_room(32.0 * len(self), "The positions of the slice", "Take a smaller one.")
        return self.kept.ids() if self.order is None else self.kept.ids_at(self.order)


def taken(view: View, rows: Picked | None, columns: Picked | None) -> View:
    """None stands for all of them."""
    if view.transposed:
        return taken(view.T, columns, rows).T
    source = view.source if rows is None else _rows(view.source, rows)
    source = source if columns is None else _columns(source, columns)
    if source is not view.source:
        present = view.source.present
        source.present = present[0] if rows is None else None, present[1] if columns is None else None
    return View(source)


def _in_memory(source: MemorySource, block: Block, count: int) -> MemorySource:
    return MemorySource(block, count, partitions=source.partitions, resident=source.is_resident or None)


def _is_in_files(source: Source) -> bool:
    return not isinstance(source, MemorySource) and source.holder.cache is None and ranged.tasks_can_read(source)


@dataclass(frozen=True)
class _Reader:
    base: Reader
    kept: Coverage

    @property
    def random_access(self) -> bool:
        return self.base.random_access

    def units(self) -> tuple[Ints, Floats]:
        starts = np.unique(np.append(0, self.kept.count_below(self.base.units()[0])))
        starts = starts[starts < max(self.kept.rows, 1)]
        return starts, np.diff(np.append(starts, self.kept.rows)).astype(np.float64)

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        stop = min(stop, self.kept.rows)
        if start >= stop:
            return iter(())
        first, last = self.kept.ids_at(np.array([start, stop - 1])).tolist()
        if wanted is None and last - first >= stop - start:  # there are rows to pass over
            wanted = np.arange(start, stop)
        ids = None if wanted is None else self.kept.ids_at(wanted[slice(*np.searchsorted(wanted, [start, stop]))])
        return filter(len, map(self.kept.by_rank, self.base.read(first, last + 1, ids)))


def _rows(source: Source, picked: Picked) -> Source:
    narrowed = source.narrowed if source.holder.cache is None else None
    result = _rising_rows(source if narrowed is None or _is_in_files(source) else narrowed(None)[0], picked.kept)
    if picked.order is not None:
        return _rearranged(result, picked.order)
    if source.summarised is not None and picked.span is not None:
        result.summarised = source.summarised.between(*picked.span)
    norms = source.learnt.norms.get(False)
    if isinstance(norms, MemorySource | Ranged):
        result.learnt.norms[False] = _rising_rows(norms, picked.kept)
    if narrowed is not None:

        def with_fewer_columns(columns: Ints | None) -> tuple[Source, Ints | None]:
            found, places = narrowed(columns)
            return _rising_rows(found, picked.kept), places

        result.narrowed = with_fewer_columns
    return result


def _rising_rows(source: Source, kept: Coverage) -> Source:
    count, packing = kept.rows, source.packing
    if isinstance(source, MemorySource):
        return _in_memory(source, kept.by_rank(source.block), count)
    stored = min(count, source.stored)
    nbytes = min(source.nbytes, passes.size_of_rows(source, stored))
    if _is_in_files(source):
        assert source.reader is not None
        return Ranged(_Reader(source.reader, kept), count, packing, nbytes=nbytes, pace=source.pace, stored=stored)

    def make_stream(wanted: Ints | None) -> Stream:
        if wanted is None and count <= min(_MOST_LISTED, source.count // 4):
            wanted = np.arange(count)
        rows = source.stream(None if wanted is None else kept.ids_at(wanted[wanted < count]))
        return rows.flat_map(lambda block, kept: filter(len, [kept.by_rank(block)]), kept)

    pace = source.pace * source.nbytes / max(nbytes, 1)
    return Derived(
        make_stream, count, packing, nbytes=nbytes, pace=pace, stored=stored, is_in_order=lambda: source.in_order
    )


def _rearranged(source: Source, order: Ints) -> Source:
    """Row ``i`` is row ``order[i]`` of the source."""
    targets = np.argsort(order, kind="stable")

    def send(block: Block, targets: Ints, origins: Ints) -> list[Block]:
        starts, stops = (np.searchsorted(origins, block.index, side) for side in ("left", "right"))
        copies = np.repeat(np.arange(len(block)), stops - starts)
        return [blocks.ordered(targets[blocks.expanded(starts, stops - starts)], block.data[copies])]

    shared, count = (targets, order[targets]), len(order)
    if isinstance(source, MemorySource):
        return _in_memory(source, send(source.block, *shared)[0], count)
    nbytes = source.nbytes * count / source.count
    result = passes.mapped(source, send, *shared, packing=source.packing, nbytes=nbytes, count=count, reorders=True)
    if not isinstance(result, MemorySource):
        result.stored = min(count, source.stored + count - source.count)
    return result


def _columns_of(data: Data, picked: Picked) -> Data:
    if not sparse.issparse(data):
        if picked.span is None:
            return np.take(data, picked.positions(), axis=1)
        view = data[:, slice(*picked.span)]
        return view if 2 * view.size > data.size else view.copy()  # a view keeps all the columns in memory
    ranks = picked.kept.ranks(data.indices.astype(np.int64))
    pointers = np.append(0, np.cumsum(ranks >= 0))[data.indptr]
    found = blocks.csr(data.data[ranks >= 0], ranks[ranks >= 0], pointers, picked.kept.rows)
    return found if picked.order is None else found[:, picked.order].sorted_indices()


def _cut(picked: Picked, block: Block) -> list[Block]:
    return [Block(block.index, _columns_of(block.data, picked))]


def _columns(source: Source, picked: Picked) -> Source:
    summarised = source.summarised
    if source.narrowed is not None and source.holder.cache is None:
        source, places = source.narrowed(picked.positions())
        assert places is not None
        picked = Picked.of(places)
    packing = packing_of(len(picked), source.is_sparse, source.packing.dtype)
    cut = functools.partial(_cut, picked)
    if isinstance(source, MemorySource):
        return _in_memory(source, cut(source.block)[0], source.count)
    result = _with_columns(source, cut, packing)
    result.cut_from = source, cut
    result.summarised = summarised and summarised.with_columns(picked.positions())
    return result


def _with_columns(source: Source, cut: Callable[[Block], list[Block]], packing: Packing) -> Source:
    share = (packing.width + 1) / (source.width + 1)
    found = Transformed(source, cut, packing, nbytes=source.nbytes * (max(share, 1) if source.is_sparse else share))
    if not _is_in_files(source):
        return found
    assert found.reader is not None
    result = Ranged(found.reader, found.count, packing, nbytes=found.nbytes, pace=found.pace, stored=found.stored)
    if (first_rows := source.first_rows) is not None:
        result.first_rows = lambda rows: cut(first_rows(rows))[0]
    return result
