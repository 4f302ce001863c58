"""Closing the gaps between a grid's ids, and opening them again.

A grid's ids are its rows' positions, so ids 10, 20 and 30 make a matrix of 31 rows. Work that counts or ranks rows, or
that would cost as much as the largest id, is done on the three rows alone: on the *closed* matrix. Its result is then
*opened*, which puts every row and column back at its id. Neither step reads or stores anything until it is used.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import limits
from sparkmm.distributed import passes, shuffle, transformed
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, View, remember
from sparkmm.distributed.transformed import RowByRow, Transformed
from sparkmm.engine import Reader, Stream
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.coverage import Coverage, Present, is_thin
from sparkmm.maths.packing import packing_of


@dataclass(frozen=True)
class _Closing:
    """Numbers rows by their rank among the ids. A row with another id is an error if ``strict``, and else left out."""

    coverage: Coverage
    strict: bool

    def renumber(self, block: Block) -> Block:
        found = self.coverage.by_rank(block)
        if self.strict and len(found) < len(block):
            stranger = block.index[np.argmin(self.coverage.ranks(block.index))]
            raise DataError(
                f"The row with id {stranger} was not there when the matrix was made, so the input has changed. "
                "Make the matrix again, and cache() a DataFrame or RDD whose ids differ between readings."
            )
        return found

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


class _Renumbered(RowByRow):
    """The rows of ``base`` in the same order, under other indices."""

    def __init__(self, base: Source, numbering: _Closing | _Opening, count: int) -> None:
        super().__init__(count, base.packing, nbytes=base.nbytes, pace=base.pace, stored=min(count, base.stored))
        self.base, self._numbering = base, numbering
        self.learnt.census = base.learnt.census
        if base.reader is not None:
            self.reader = _Reader(base.reader, numbering)
        if base.can_glimpse:
            self.first_rows = lambda rows: numbering.renumber(base.glimpse(rows))

    def _stream(self, wanted: Ints | None) -> Stream:
        rows = self.base.stream(None if wanted is None else self._numbering.wanted(wanted))
        return rows.flat_map(lambda block, numbering: filter(len, [numbering.renumber(block)]), self._numbering)


def _renumbered(source: Source, numbering: _Closing | _Opening, count: int) -> Source:
    if isinstance(source, MemorySource):  # which can be transposed without a shuffle
        return source.like(numbering.renumber(source.block), count)
    return _Renumbered(source, numbering, count)


def _closed_rows(source: Source, present: Present) -> Source:
    is_own = present is source.present[0]
    numbering = _Closing(present.coverage, strict=is_own)
    result = _renumbered(source, numbering, present.count)
    if is_own:
        result.learnt.frobenius, result.learnt.early_gram = source.learnt.frobenius, source.learnt.early_gram
    if is_own and (narrowed := source.narrowed) is not None:

        def closed_too(columns: Ints | None) -> tuple[Source, Ints | None]:
            found, places = narrowed(columns)
            return found.learnt.opened_from or found, places

        result.narrowed = closed_too
    norms = source.learnt.norms.get(False)
    if norms is not None and norms.random_access and norms.stored <= limits.DRIVER_TERMS:  # as a store has them
        result.learnt.norms[False] = passes.made_resident(_renumbered(norms, numbering, present.count))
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

    return View(remember(source.learnt.closed, (rows, columns), compute))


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
    result.learnt.closed[rows, columns] = result.learnt.opened_from = source
    return View(result)


def to_cache(source: Source) -> Source:
    """An opened matrix is cached in its closed form, which serves both and has no zeros for the gaps."""
    return source.learnt.opened_from or source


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
