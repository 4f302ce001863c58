"""Cut an operand down to the drawn terms, renumbered from zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkmm.distributed import memory, norm_pass, passes
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import Source, View
from sparkmm.distributed.transformed import Transformed
from sparkmm.engine import Stream
from sparkmm.maths import blocks, deflation, kernels, norms
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import packing_of


def renumbered(block: Block, ids: Ints, basis: Floats | None) -> Block:
    data = block.data if basis is None else deflation.residual(blocks.as_float64(block.data), basis)
    return Block(np.searchsorted(ids, block.index), data)


def terms(view: View, ids: Ints, basis: Floats | None, to_driver: bool) -> View:
    """The terms ``ids``, less their part in ``basis``. Rows that were not drawn go nowhere."""
    source = view.source
    if view.transposed:
        return View(_sliced(view, ids), transposed=True)
    if to_driver:
        return View(memory.resident(renumbered(passes.gather(source, ids), ids, basis), len(ids)))

    def make_stream(wanted: Ints | None) -> Stream:
        return source.stream(ids).map_partitions(blocks.resized).map(renumbered, ids, basis).take(wanted)

    packing = source.packing if basis is None else packing_of(source.width, False)
    nbytes = passes.size_of_rows(source, len(ids)) if basis is None else 8.0 * len(ids) * source.width
    return View(Derived(make_stream, len(ids), packing, nbytes=nbytes, pace=source.pace))


def _sliced(view: View, ids: Ints, lazy: bool = False) -> Source:
    """Each block cuts out its own part of the drawn columns."""
    source = view.source
    nbytes = source.nbytes if source.is_sparse else source.nbytes * (len(ids) + 1) / (source.width + 1)
    sliced = passes.mapped(
        source,
        lambda block, ids: [Block(block.index, kernels.columns_at(block.data, ids))],
        ids,
        packing=packing_of(len(ids), source.is_sparse, source.packing.dtype),
        nbytes=nbytes,
        lazy=lazy,
    )
    if norm_pass.has_norms(view):
        known = renumbered(passes.gather(norm_pass.term_norms(view), ids), ids, None)
        sliced.learnt.norms[True] = memory.resident(known, len(ids))
    return sliced


def scaled(view: View, factors: Floats, lazy: bool = False) -> View:
    """Each term times its factor, in float64. Terms whose factor is zero are left out."""
    source, live = view.source, np.flatnonzero(factors)

    def along(block: Block, live: Ints, factors: Floats) -> list[Block]:
        kept = renumbered(block.keep(live), live, None)
        return [Block(kept.index, norms.scale_rows(kept.data, factors[kept.index]))]

    def across(block: Block, live: Ints, factors: Floats) -> list[Block]:
        return [Block(block.index, norms.scale_columns(kernels.columns_at(block.data, live), factors))]

    count, width = (source.count, len(live)) if view.transposed else (len(live), source.width)
    result = passes.mapped(
        source,
        across if view.transposed else along,
        live,
        factors[live],
        packing=packing_of(width, source.is_sparse),
        nbytes=source.nbytes * 8 / source.packing.dtype.itemsize,
        count=count,
        lazy=lazy,
    )
    return View(result, view.transposed)


def weighted(view: View, ids: Ints, factors: Floats, to_driver: bool) -> View:
    """The terms ``ids`` times their factors. Unless ``to_driver``, nothing is read or held: each pass fetches them."""
    if to_driver:
        return scaled(terms(view, ids, None, True), factors)
    drawn = View(_sliced(view, ids, lazy=True), transposed=True) if view.transposed else terms(view, ids, None, False)
    return scaled(drawn, factors, lazy=True)


def extended(view: View, extra: Floats) -> View:
    """A dense view held by terms, with the rows of ``extra`` as further terms."""
    source = view.source
    tail, count = blocks.whole(extra, source.count), source.count + len(extra)
    if isinstance(source, MemorySource):
        return View(memory.resident(blocks.joined([source.block, tail]), count))
    return View(
        Transformed(source, lambda block: [block], source.packing, nbytes=source.nbytes + tail.nbytes, extra=tail)
    )


def stretched(view: View, shape: tuple[int, int]) -> View:
    """The view with zero rows and columns added to reach ``shape``."""
    source = view.source
    if view.shape == shape:
        return view
    count, width = shape[::-1] if view.transposed else shape

    def widen(block: Block) -> list[Block]:
        return [Block(block.index, kernels.widened(block.data, width))]

    packing = packing_of(width, source.is_sparse, source.packing.dtype)
    result = passes.mapped(source, widen, packing=packing, nbytes=source.nbytes, count=count)
    rows, columns = source.present
    result.present = rows and replace(rows, size=count), columns and replace(columns, size=width)
    return View(result, view.transposed)
