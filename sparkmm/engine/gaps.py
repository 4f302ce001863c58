"""Closing the gaps between a grid's ids, and opening them again.

A grid's ids are its rows' positions, so ids 10, 20 and 30 make a matrix of 31 rows. Work that counts or ranks rows, or
that would cost as much as the largest id, is done on the three rows alone: on the *closed* matrix. Its result is then
*opened*, which puts every row and column back at its id. Neither step reads or stores anything until it is used.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparkmm.engine import folding, jobs, limits, shuffle, transformed
from sparkmm.engine.local import Local
from sparkmm.engine.source import Reader, Source, View, packing_of, remember
from sparkmm.engine.transformed import Transformed
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.coverage import Coverage, Present, is_thin

if TYPE_CHECKING:
    from pyspark import RDD


@dataclass(frozen=True)
class _Closing:
    """Numbers rows by their rank among the ids. A row with another id is an error if ``strict``, and else left out."""

    coverage: Coverage
    strict: bool

    def renumber(self, block: Block) -> Block:
        ranks = self.coverage.ranks(block.index)
        if ranks.min(initial=0) >= 0:
            return Block(ranks, block.data)
        if self.strict:
            raise DataError(
                f"The row with id {block.index[np.argmin(ranks)]} was not there when the matrix was made, so the input "
                "has changed. Make the matrix again, and cache() a DataFrame or RDD whose ids differ between readings."
            )
        return Block(ranks, block.data).take(np.flatnonzero(ranks >= 0))

    def forward(self, edges: Ints) -> Ints:
        return self.coverage.count_below(edges)

    def back(self, edges: Ints) -> Ints:
        return self.coverage.ids_at(edges)

    def wanted(self, ranks: Ints) -> Ints:
        return self.coverage.ids_at(ranks[ranks < self.coverage.rows])


@dataclass(frozen=True)
class _Opening:
    """Gives each row the id that has its rank."""

    coverage: Coverage

    def renumber(self, block: Block) -> Block:
        return Block(self.coverage.ids_at(block.index), block.data)

    def forward(self, edges: Ints) -> Ints:
        return self.coverage.ids_at(edges)

    def back(self, edges: Ints) -> Ints:
        return self.coverage.count_below(edges)

    def wanted(self, ids: Ints) -> Ints:
        ranks = self.coverage.ranks(ids)
        return ranks[ranks >= 0]


@dataclass(frozen=True)
class _Reader:
    base: Reader
    numbering: _Closing | _Opening

    @property
    def random_access(self) -> bool:
        return self.base.random_access

    def units(self) -> tuple[Ints, Floats]:
        starts, sizes = self.base.units()
        return self.numbering.forward(starts), sizes

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        low, high = self.numbering.back(np.array([start, stop])).tolist()
        found = self.base.read(low, high, None if wanted is None else self.numbering.wanted(wanted))
        return filter(len, map(self.numbering.renumber, found))


class _Renumbered(Source):
    """The rows of ``base`` in the same order, under other indices. A fetch still reaches only the rows it wants."""

    def __init__(self, base: Source, numbering: _Closing | _Opening, count: int) -> None:
        super().__init__(count, base.packing, nbytes=base.nbytes, pace=base.pace, stored=min(count, base.stored))
        self._base, self._numbering, self.near = base, numbering, base.near
        self.census = base.census
        if base.reader is not None:
            self.reader = _Reader(base.reader, numbering)

    @property
    def holder(self) -> Source:
        return self if self.cache is not None else self._base.holder

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        jobs.record_read(self)
        found = self._base.read(None if wanted is None else self._numbering.wanted(wanted))
        return filter(len, map(self._numbering.renumber, found))

    def _rdd(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        renumber = folding.bound(lambda block, numbering: numbering.renumber(block), (self._numbering,))
        rows = self._base.rdd(tasks, None if wanted is None else self._numbering.wanted(wanted))
        return rows.map(renumber).filter(len)  # type: ignore[arg-type]


def _renumbered(source: Source, numbering: _Closing | _Opening, count: int) -> Source:
    if isinstance(source, Local):  # which can be transposed without a shuffle
        return Local(numbering.renumber(source.block), count, partitions=source.partitions, near=source.near)
    return _Renumbered(source, numbering, count)


def _closed_rows(source: Source, present: Present) -> Source:
    is_own = present is source.present[0]
    numbering = _Closing(present.coverage, strict=is_own)
    result = _renumbered(source, numbering, present.count)
    if is_own and "frobenius" in source.kept():
        result.kept()["frobenius"] = source.kept()["frobenius"]
    norms = source.kept().get(("norms", False))
    if norms is not None and norms.direct and norms.stored <= limits.DRIVER_TERMS:  # as a store has them
        result.kept()["norms", False] = folding.brought_near(_renumbered(norms, numbering, present.count))
    return result


def _take_columns(coverage: Coverage, block: Block) -> list[Block]:
    return [Block(block.index, kernels.columns_at(block.data, coverage.ids()))]


def _closed_columns(source: Source, present: Present) -> Source:
    packing = packing_of(present.count, source.is_sparse, source.packing.dtype)
    nbytes = source.nbytes if source.is_sparse else source.nbytes * (present.count + 1) / (source.width + 1)
    return Transformed(source, functools.partial(_take_columns, present.coverage), packing, nbytes=nbytes)


def _as_entries(coverage: Coverage, width: int, block: Block) -> list[Block]:
    data = blocks.as_sparse(block.data)
    return [Block(block.index, blocks.csr(data.data.copy(), coverage.ids_at(data.indices), data.indptr, width))]


def _with_zeros(coverage: Coverage, width: int, block: Block) -> Iterator[Block]:
    step, ids = blocks.rows_per_block(width, block.data.itemsize), coverage.ids()
    for low in range(0, len(block), step):
        piece = block.take(slice(low, low + step))
        values = np.zeros((len(piece), width), piece.data.dtype)
        values[:, ids] = piece.data
        yield Block(piece.index, values)


def _opened_columns(source: Source, present: Present) -> Source:
    """A dense row stays dense, unless it would then be nearly all gaps."""
    is_sparse = source.is_sparse or present.is_thin
    spread_out = functools.partial(_as_entries if is_sparse else _with_zeros, present.coverage, present.size)
    growth = 1 if source.is_sparse else 3 if is_sparse else present.size / max(present.count, 1)
    packing = packing_of(present.size, is_sparse, source.packing.dtype)
    return Transformed(source, spread_out, packing, nbytes=growth * source.nbytes)


def closed(view: View, rows: Present | None, columns: Present | None) -> View:
    """Only those rows and columns, numbered from zero. None stands for all of them."""
    if view.transposed:
        return closed(view.T, columns, rows).T
    if rows is None and columns is None:
        return view
    source = view.source

    def compute() -> Source:
        result = source if rows is None else _closed_rows(source, rows)
        result = result if columns is None else _closed_columns(result, columns)
        result.present = source.present[0] if rows is None else None, source.present[1] if columns is None else None
        result.undefined = source.undefined
        return result

    return View(remember(source.kept(), ("closed", rows, columns), compute))


def observed(view: View) -> View:
    """The view with its own gaps closed."""
    return closed(view, *view.present)


def opened(view: View, rows: Present | None, columns: Present | None) -> View:
    """The view whose rows and columns are those of the closed ``view``, each at its id."""
    if rows is None and columns is None:
        return view
    source = shuffle.by_rows(view)  # a dense matrix is transposed while it is small
    result = source if columns is None else _opened_columns(source, columns)
    result = result if rows is None else _renumbered(result, _Opening(rows.coverage), rows.size)
    result.present, result.undefined = (rows, columns), view.source.undefined
    result.kept()["closed", rows, columns] = result.kept()["opened from"] = source
    return View(result)


def to_cache(source: Source) -> Source:
    """An opened matrix is cached in its closed form, which serves both and has no zeros for the gaps."""
    return source.kept().get("opened from", source)


def with_zero_rows(view: View) -> View:
    """A dense view held by rows, with its absent rows of zeros put in, so that no reader takes them for gaps."""
    rows = view.present[0]
    source = shuffle.by_rows(closed(view, rows, None))
    if source.stored >= source.count or is_thin(source.count, source.stored):
        return View(shuffle.by_rows(view))
    return opened(View(transformed.filled(source, np.zeros(source.width, source.packing.dtype))), rows, None)


def without_absent_terms(a: View, b: View) -> tuple[View, View]:
    """Two operands with the same product ``aᵀb``, whose terms are only those that one of them has."""
    present = min(filter(None, (a.present[0], b.present[0])), key=lambda found: found.count, default=None)
    return closed(a, present, None), closed(b, present, None)
