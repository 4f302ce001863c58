"""The exact product ``aᵀb`` of two views whose rows are the terms. A sampled product is this, on the sample."""

from __future__ import annotations

import math
from collections.abc import Iterator

from sparkmm import engine, limits
from sparkmm.algorithms import large_dense
from sparkmm.distributed import gaps, memory, passes, shuffle, summed_gram
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import Comparison, Source, View, resources_for
from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Block
from sparkmm.maths.gram_totals import Recipe
from sparkmm.maths.nearest.metrics import METRICS
from sparkmm.maths.packing import packing_of
from sparkmm.maths.panels import Rounded

_PANEL_BYTES = 2**25, 2**28


def is_sparse(a: View, b: View) -> bool:
    return a.source.is_sparse and b.source.is_sparse


def term_count(a: View, b: View) -> int:
    """How many terms the product has: the inner dimension, less the gaps between a grid's ids."""
    counts = [view.present[0].count for view in (a, b) if view.present[0] is not None]
    return min(counts, default=max(a.shape[0], b.shape[0]))


def entries(view: View) -> float:
    source = view.source
    return passes.census(source).entries if source.is_sparse else float(source.stored) * source.width


def work(a: View, b: View) -> float:
    """The multiply-adds in the product: at most this many if both are held by terms, and otherwise about."""
    if not is_sparse(a, b):
        return min(entries(a) * b.shape[1], entries(b) * a.shape[1])
    if a.transposed or b.transposed:
        return entries(a) * entries(b) / max(1, min(max(a.shape[0], b.shape[0]), entries(a), entries(b)))
    return math.sqrt(passes.census(a.source).squares * passes.census(b.source).squares)


def sums_densely(a: View, b: View) -> bool:
    cells = float(a.shape[1]) * b.shape[1]
    return not is_sparse(a, b) or cells <= min(4 * work(a, b), 2**24)


def result_bytes(a: View, b: View) -> float:
    cells = float(a.shape[1]) * b.shape[1]
    if sums_densely(a, b):
        return 8 * cells
    return 16 * min(cells, entries(a) * entries(b) if a.transposed or b.transposed else work(a, b))


def summable(a: View, b: View, copies: int = 1) -> bool:
    """Whether the product is summed over the terms into one piece, rather than left in blocks."""
    if a.transposed or b.transposed:
        return False
    room = resources_for(a.source, b.source)
    return copies * result_bytes(a, b) <= (room.summary_bytes if sums_densely(a, b) else room.sparse_sum_bytes)


def route(a: View, b: View) -> str:
    """How `product` will bring the terms together."""
    if summable(a, b):
        return "sum"
    if large_dense.suits(a, b) and (a.transposed or not (b.transposed and large_dense.suits(b, a))):
        return "stream right"
    if large_dense.suits(b, a):
        return "stream left"
    left_fits, right_fits = (view.source.nbytes <= limits.BROADCAST_BYTES for view in (a, b))
    if right_fits and (a.transposed or not (b.transposed and left_fits)):
        return "broadcast right"
    if left_fits:
        return "broadcast left"
    fits_a_sum = 8.0 * a.shape[1] * b.shape[1] <= resources_for(a.source, b.source).summary_bytes
    if a.transposed != b.transposed and fits_a_sum:
        return "transpose and sum"
    return "panels"


def is_dense_gram(a: View, b: View) -> bool:
    """Whether `summed_gram` can sum it."""
    return a == b and not a.source.is_sparse and summable(a, b)


def product(a: View, b: View, rounded: Rounded | None = None) -> View:
    """On the driver if it is `summable`. Otherwise lazy: its blocks are computed where they are used.

    The routes that stream an operand can be ``rounded``, and are then not exact.
    """
    a, b = shuffle.by_terms(a, b), shuffle.by_terms(b, a)
    if not summable(a, b):  # an operand may have to be transposed, and its terms would then fill dense rows
        a, b = gaps.without_absent_terms(a, b)
    chosen = route(a, b)
    if chosen not in ("sum", "transpose and sum"):
        return _in_blocks(a, b, chosen, rounded)
    a, b = View(shuffle.by_rows(a)), View(shuffle.by_rows(b))
    if is_dense_gram(a, b):
        return memory.view_of(summed_gram.summed(a.source, Recipe("nothing")).gram)
    start = ((a.shape[1], b.shape[1]), a == b, not sums_densely(a, b))

    def add_up(pairs: Iterator[Pair]) -> kernels.Sum:
        total = kernels.Sum(*start)
        for left, right in pairs:
            total.add(left.data, right.data)
        return total.close()

    pairs = Pairs(a.source, b.source)
    total = passes.fold(pairs, add_up, kernels.Sum.merge, nbytes=result_bytes(a, b), what="summing terms")
    return as_result(total.result(), a, b)


def _in_blocks(a: View, b: View, chosen: str, rounded: Rounded | None) -> View:
    """A route that hands the left operand to every task computes the product's transpose."""
    is_transposed = chosen in ("stream left", "broadcast left")
    if is_transposed:
        a, b, rounded = b, a, rounded and rounded.swapped
    if chosen == "panels":
        found = _in_panels(a, b)
    else:
        found = _times_streamed(a, b, rounded) if chosen.startswith("stream") else _times_broadcast(a, b)
    if not found.is_resident and rounded is None:
        found.compared = Comparison(a.T, b.T, METRICS["dot"])
    return View(found, is_transposed)


def as_result(block: Block, a: View, b: View) -> View:
    if is_sparse(a, b) and not block.is_sparse:
        block = Block(block.index, blocks.as_sparse(block.data))
    return View(memory.resident(block, a.shape[1]))


def _result_rows(a: View, result_bytes: float) -> Source:
    """The left operand, held by the rows of the result. A large result is not computed at once on the driver."""
    if not a.transposed and a.source.nbytes <= limits.BROADCAST_BYTES / 4:
        a = View(passes.made_resident(a.source))
    rows = shuffle.by_rows(a.T)
    if isinstance(rows, MemorySource) and result_bytes > 16 * limits.RESIDENT_BYTES:
        return MemorySource(rows.block, rows.count, resident=False)
    return rows


def _times_streamed(a: View, b: View, rounded: Rounded | None) -> Source:
    return large_dense.product(_result_rows(a, 8.0 * a.shape[1] * b.shape[1]), a, b, rounded)


def _times_broadcast(a: View, b: View) -> Source:
    """Each block of the left operand's rows times the whole right operand."""
    held = passes.made_resident(b.source)
    right = kernels.RightFactor((held.flipped() if b.transposed else held).block)
    nbytes = 8.0 * a.shape[1] * b.shape[1]
    if is_sparse(a, b):
        nbytes = min(result_bytes(a, b), 16 * entries(a) * float(kernels.row_counts(right.data).max(initial=0)))
    elif a.transposed:
        nbytes = 8.0 * a.source.stored * (b.shape[1] + 1)
    rows = _result_rows(View(held, a.transposed) if a.source is b.source and not a.transposed else a, nbytes)
    packing = packing_of(b.shape[1], is_sparse(a, b))
    return passes.mapped(rows, lambda block, right: right.multiply(block), right, packing=packing, nbytes=nbytes)


def _in_panels(a: View, b: View) -> Source:
    """Neither operand fits in one task: every panel of rows meets every panel of columns."""
    sides = [shuffle.by_rows(a.T), shuffle.by_rows(b.T)]
    spans = [
        shuffle.tile_span(side.count, side.nbytes, min(max(side.nbytes / 16, _PANEL_BYTES[0]), _PANEL_BYTES[1]))
        for side in sides
    ]
    down, across = (-(-side.count // span) for side, span in zip(sides, spans, strict=True))
    width, sparse_result = b.shape[1], is_sparse(a, b)

    def send_rows(block: Block) -> Iterator[tuple[int, tuple[int, Block]]]:
        return ((i * across + j, (0, rows)) for i, rows in shuffle.tiles(block, spans[0]) for j in range(across))

    def send_columns(block: Block) -> Iterator[tuple[int, tuple[int, Block]]]:
        return ((i * across + j, (1, rows)) for j, rows in shuffle.tiles(block, spans[1]) for i in range(down))

    def multiply(meeting: list[tuple[int, Block]]) -> Iterator[shuffle.Piece]:
        lefts, rights = ([rows for side, rows in meeting if side == which] for which in (0, 1))
        if not (lefts and rights):
            return
        columns = blocks.joined(rights)
        right = kernels.RightFactor(blocks.transposed(blocks.whole(columns.data), len(columns)))
        for piece in right.multiply(blocks.joined(lefts)):
            if sparse_result:
                data = piece.data.sorted_indices()
                data = blocks.csr(data.data, columns.index[data.indices], data.indptr, width)
                yield Block(piece.index, data), None
            else:
                yield piece, columns.index

    def pieces() -> engine.Stream:
        sent = [sides[0].stream().flat_map(send_rows), sides[1].stream().flat_map(send_columns)]
        return engine.grouped(sent, multiply, sides[0].nbytes * across + sides[1].nbytes * down)

    nbytes = result_bytes(a, b)
    span = shuffle.tile_span(a.shape[1], min(nbytes, 16 * work(a, b)) if sparse_result else nbytes)
    return shuffle.assembled(pieces, a.shape[1], packing_of(width, sparse_result), nbytes, span)
