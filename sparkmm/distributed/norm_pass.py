"""The pass that finds every term's norm, and with it the exact part of a deflated product.

Norms are themselves a source, of one column. Up to `limits.DRIVER_TERMS` of them are resident. More are left with the
engine, in blocks that hold whole segments (see `maths.weights`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import memory, passes, shuffle
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.passes import Derived, Rows
from sparkmm.distributed.source import Source, View, remember
from sparkmm.maths import blocks, deflation, kernels, norms, weights
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.deflation import Deflation, Directions
from sparkmm.maths.packing import packing_of
from sparkmm.maths.projecting import Projecting

_WHAT = "measuring norms"
_SUM_KEYS = 32  # so many tasks share the work of adding up the partial sums that went through a shuffle


def _tile_span(count: int, nbytes: float) -> int:
    segment = weights.segment_span(count)
    return segment * max(1, shuffle.tile_span(count, nbytes) // segment)


def settled(thin: Source) -> Source:
    """Compute a source of few columns once, and hold it where draws can reach it."""
    if thin.is_resident or thin.stored <= limits.DRIVER_TERMS:
        return passes.made_resident(thin)
    return shuffle.regrouped(thin, _tile_span(thin.count, thin.nbytes))


def per_term(rows: Rows, function: Callable[..., Floats], *shared: Any) -> Source:
    """``function(item, *shared)``, one number for each row of a block or pair, as a settled source."""

    def apply(item: Block | Pair, *shared: Any) -> list[Block]:
        with np.errstate(over="ignore"):
            return [Block((item if isinstance(item, Block) else item[0]).index, function(item, *shared)[:, None])]

    return settled(passes.mapped(rows, apply, *shared, packing=packing_of(1, False), nbytes=16 * rows.stored))


def term_norms(view: View) -> Source:
    """The norm of each of the view's rows. Computed once, and kept."""
    source = view.source

    def across() -> Source:
        def add_up(part: Iterator[Block]) -> Block:
            total = blocks.empty(1, False)
            for block in part:
                total = norms.merge_column_norms(total, norms.column_norms(block))
            return total

        nbytes = min(16 * source.width, 2 * source.nbytes)
        found = passes.fold(source, add_up, norms.merge_column_norms, nbytes=nbytes, what=_WHAT)
        return memory.resident(found, source.width)

    def along() -> Source:
        return per_term(source, lambda block: norms.row_norms(block.data))

    return remember(source.learnt.norms, view.transposed, across if view.transposed else along)


def has_norms(view: View) -> bool:
    return view.transposed in view.source.learnt.norms


def frobenius(source: Source) -> float:
    def of(part: Iterator[Block]) -> float:
        return norms.frobenius(np.array([norms.frobenius(block.data) for block in part]))

    if source.learnt.frobenius is None:
        smallest = source.learnt.norms.get(False) or source.learnt.norms.get(True) or source
        source.learnt.frobenius = passes.fold(smallest, of, lambda x, y: float(np.hypot(x, y)), nbytes=8, what=_WHAT)
    return source.learnt.frobenius


def scan(
    rows: Rows, step: Callable[..., tuple[Block, Floats]], *shared: Any, width: int, zero: Floats
) -> tuple[Source, Floats]:
    """One pass in which ``step(item, *shared)`` gives rows of ``width`` numbers to keep, and an array to add up."""
    packing, shape, nbytes = packing_of(width, False), zero.shape, 8.0 * (width + 1) * rows.stored

    def run(part: Iterable[Any], *shared: Any) -> Iterator[Block | Floats]:
        """The rows to keep, and last of all the sum."""
        total = np.zeros(shape)

        def kept_rows() -> Iterator[Block]:
            for item in part:
                kept, added = step(item, *shared)
                np.add(total, added, out=total)
                yield kept

        yield from blocks.resized(kept_rows())
        yield total

    def merge(these: list[Any], those: list[Any]) -> list[Any]:
        return [*these[:-1], *those[:-1], these[-1] + those[-1]]

    stream = rows.stream()
    fits_one_job = nbytes <= engine.resources(stream.placement).result_bytes / 2
    if stream.is_resident or (rows.stored <= limits.DRIVER_TERMS and fits_one_job):
        *found, total = engine.fold(
            stream, lambda *given: list(run(*given)), merge, *shared, nbytes=2 * zero.nbytes, what=_WHAT
        )
        return memory.resident(blocks.joined(found or [packing.empty()]), rows.count), total

    both = _regrouped(stream, run, shared, rows.count, nbytes)
    total = engine.fold(
        both.flat_map(lambda item: [] if isinstance(item, Block) else [item]),
        lambda sums: sum(sums, np.zeros(shape)),
        lambda these, those: these + those,
        nbytes=zero.nbytes,
        what=_WHAT,
    )
    kept = both.flat_map(lambda item: [item] if isinstance(item, Block) else [])
    thin = Derived(kept.take, rows.count, packing, nbytes=nbytes, pace=shuffle.PACE, stored=rows.stored)
    return passes.made_resident(thin) if rows.stored <= limits.DRIVER_TERMS else thin, total


def _regrouped(
    stream: engine.Stream,
    run: Callable[..., Iterator[Block | Floats]],
    shared: tuple[Any, ...],
    count: int,
    nbytes: float,
) -> engine.Stream:
    """The rows and sums of `scan`, through one shuffle that is kept, so that reading each does not repeat the pass."""
    span = _tile_span(count, nbytes)

    def keyed(part: Iterable[Any], place: engine.Place, *shared: Any) -> Iterator[tuple[int, Block | Floats]]:
        for item in run(part, *shared):
            if isinstance(item, Block):
                yield from ((_SUM_KEYS + tile, rows) for tile, rows in shuffle.tiles(item, span))
            else:
                yield place.number % _SUM_KEYS, item

    def combine(items: list[Any]) -> list[Block | Floats]:
        return [blocks.joined(items) if isinstance(items[0], Block) else sum(items[1:], items[0])]

    return engine.grouped([stream.map_places(keyed, *shared)], combine, nbytes, engine.KeptGroups())


def can_deflate(a: View, b: View) -> bool:
    """Deflation needs whole terms in one task, and it would fill in a sparse result."""
    if a.transposed or b.transposed or (a.source.is_sparse and b.source.is_sparse):
        return False
    projections = 8 * deflation.RANKS[-1] * max(a.source.stored, b.source.stored)
    return projections <= limits.BROADCAST_BYTES or Pairs(a.source, b.source).route != "shuffle"


def projecting(a: Source, b: Source, directions: Directions | None, rounding_seed: int | None = None) -> Projecting:
    left, right = directions or (np.zeros((a.width, 0)), np.zeros((b.width, 0)))
    return Projecting(left, None if a is b else right, a is b and a.sums_columns, rounding_seed)


def finished(step: Projecting, total: Floats, a: Source) -> Deflation | None:
    """The exact part of the product, after a pass of ``step``. The source keeps its columns' sums."""
    if (sums := step.column_sums(total)) is not None:
        a.learnt.column_sums = sums
    return step.exact_part(total)


def deflated(a: Source, b: Source, directions: Directions) -> tuple[Source, Deflation | None]:
    """The weight of each deflated term, and the exact part of the product."""
    if Pairs(a, b).route == "shuffle":
        return _deflated_apart(a, b, *directions)
    step = projecting(a, b, directions)
    thin, total = scan(Pairs(a, b), lambda pair, step: step(pair), step, width=2, zero=step.zero())
    if a is b:
        remember(a.learnt.norms, False, lambda: per_term(thin, lambda block: block.data[:, 0]))
    return per_term(thin, lambda block: block.data[:, 1]), finished(step, total, a)


def _deflated_apart(a: Source, b: Source, left: Floats, right: Floats) -> tuple[Source, Deflation]:
    """Two operands that only a shuffle could pair: each is sent the other's thin projection instead."""

    def coordinates(block: Block, basis: Floats) -> list[Block]:
        return [Block(block.index, blocks.as_float64(block.data) @ basis)]

    def step(pair: Pair, basis: Floats, others: int) -> tuple[Block, Floats]:
        data = blocks.as_float64(pair[0].data)
        inside, _, rest = deflation.project(data, basis)
        kept = Block(pair[0].index, np.column_stack([rest, inside]))
        return kept, kernels.transposed_product(data, pair[1].data[:, -others:])

    def side(source: Source, basis: Floats, thin: Source, others: int) -> tuple[Source, Floats]:
        zero = np.zeros((source.width, others))
        return scan(Pairs(source, thin), step, basis, others, width=1 + basis.shape[1], zero=zero)

    others = right.shape[1]
    nbytes = 8 * (others + 1) * b.stored
    in_right = passes.made_resident(
        passes.mapped(b, coordinates, right, packing=packing_of(others, False), nbytes=nbytes)
    )
    of_a, right_image = side(a, left, in_right, others)
    of_b, left_image = side(b, right, of_a, left.shape[1])
    products = per_term(Pairs(of_a, of_b), lambda pair: pair[0].data[:, 0] * pair[1].data[:, 0])
    exact_part = Deflation(left, right, left_image, right_image)
    if not math.isfinite(exact_part.norm()):
        raise kernels.overflow()
    return products, exact_part
