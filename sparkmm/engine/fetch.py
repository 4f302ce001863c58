"""Cut an operand down to the drawn terms, renumbered from zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sparkmm.engine import folding, normpass
from sparkmm.engine.cache import filtered
from sparkmm.engine.local import Local
from sparkmm.engine.source import Derived, Source, View, packing_of
from sparkmm.maths import blocks, deflation, kernels, norms
from sparkmm.maths.blocks import Block, Floats, Ints

if TYPE_CHECKING:
    from pyspark import RDD


def renumbered(block: Block, ids: Ints, basis: Floats | None) -> Block:
    data = block.data if basis is None else deflation.residual(blocks.as_float64(block.data), basis)
    return Block(np.searchsorted(ids, block.index), data)


def terms(view: View, ids: Ints, basis: Floats | None, to_driver: bool) -> View:
    """The terms ``ids``, less their part in ``basis``. Rows that were not drawn go nowhere."""
    source = view.source
    if view.transposed:
        return View(_sliced(view, ids), transposed=True)
    if to_driver:
        return View(Local(renumbered(folding.gather(source, ids), ids, basis), len(ids), near=True))

    def build(tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        found = source.rdd(tasks, ids).mapPartitions(blocks.resized)
        return filtered(found.map(folding.bound(renumbered, (ids, basis))), wanted)

    packing = source.packing if basis is None else packing_of(source.width, False)
    nbytes = folding.size_of_rows(source, len(ids)) if basis is None else 8.0 * len(ids) * source.width
    return View(Derived(build, len(ids), packing, nbytes=nbytes, pace=source.pace))


def _sliced(view: View, ids: Ints) -> Source:
    """Each block cuts out its own part of the drawn columns."""
    source = view.source
    nbytes = source.nbytes if source.is_sparse else source.nbytes * (len(ids) + 1) / (source.width + 1)
    sliced = folding.mapped(
        source,
        lambda block, ids: [Block(block.index, kernels.columns_at(block.data, ids))],
        ids,
        packing=packing_of(len(ids), source.is_sparse, source.packing.dtype),
        nbytes=nbytes,
    )
    if normpass.has_norms(view):
        known = renumbered(folding.gather(normpass.term_norms(view), ids), ids, None)
        sliced.kept()["norms", True] = Local(known, len(ids), near=True)
    return sliced


def scaled(view: View, factors: Floats) -> View:
    """Each term times its factor, in float64. Terms whose factor is zero are left out."""
    source, live = view.source, np.flatnonzero(factors)

    def along(block: Block, live: Ints, factors: Floats) -> list[Block]:
        kept = renumbered(block.keep(live), live, None)
        return [Block(kept.index, norms.scale_rows(kept.data, factors[kept.index]))]

    def across(block: Block, live: Ints, factors: Floats) -> list[Block]:
        return [Block(block.index, norms.scale_columns(kernels.columns_at(block.data, live), factors))]

    count, width = (source.count, len(live)) if view.transposed else (len(live), source.width)
    result = folding.mapped(
        source,
        across if view.transposed else along,
        live,
        factors[live],
        packing=packing_of(width, source.is_sparse),
        nbytes=source.nbytes * 8 / source.packing.dtype.itemsize,
        count=count,
    )
    return View(result, view.transposed)


def weighted(view: View, ids: Ints, factors: Floats, to_driver: bool) -> View:
    """The terms ``ids`` times their factors. Unless ``to_driver``, nothing is read or held: each pass fetches them."""
    if to_driver:
        return scaled(terms(view, ids, None, True), factors)
    source = view.source
    if not source.near:
        return scaled(terms(view, ids, None, False), factors)
    return View(_Refetched(view, ids, factors), view.transposed)


class _Refetched(Source):
    """`weighted` terms of a source on the driver."""

    near = True

    def __init__(self, view: View, ids: Ints, factors: Floats) -> None:
        self._view, self._ids, self._factors, source = view, ids, factors, view.source
        count, width = (source.count, len(ids)) if view.transposed else (len(ids), source.width)
        super().__init__(count, packing_of(width, source.is_sparse), nbytes=2 * source.nbytes, pace=source.pace)

    @property
    def direct(self) -> bool:
        return True

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        return folding.each_block(weighted(self._view, self._ids, self._factors, True).source, wanted)


def extended(view: View, extra: Floats) -> View:
    """A dense view held by terms, with the rows of ``extra`` as further terms."""
    source = view.source
    tail, count = blocks.whole(extra, source.count), source.count + len(extra)
    if isinstance(source, Local):
        return View(Local(blocks.joined([source.block, tail]), count, near=True))
    more = Local(tail, count, near=True)

    def build(tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        return source.rdd(tasks, wanted).union(more.rdd(1, wanted))

    return View(Derived(build, count, source.packing, nbytes=source.nbytes + tail.nbytes, pace=source.pace))


def stretched(view: View, shape: tuple[int, int]) -> View:
    """The view with zero rows and columns added to reach ``shape``."""
    source = view.source
    if view.shape == shape:
        return view
    count, width = shape[::-1] if view.transposed else shape

    def widen(block: Block) -> list[Block]:
        return [Block(block.index, kernels.widened(block.data, width))]

    packing = packing_of(width, source.is_sparse, source.packing.dtype)
    result = folding.mapped(source, widen, packing=packing, nbytes=source.nbytes, count=count)
    rows, columns = source.present
    result.present = rows and replace(rows, size=count), columns and replace(columns, size=width)
    return View(result, view.transposed)
