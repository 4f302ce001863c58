"""The pass that finds every term's norm, and with it the exact part of a deflated product.

Norms are themselves a thin source. Up to `limits.DRIVER_TERMS` it lives on the driver; past that it stays
on the executors in whole segments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import folding, jobs, leases, limits, shuffle
from sparkmm.engine.cache import filtered
from sparkmm.engine.local import Local
from sparkmm.engine.pairing import Pair, Pairs
from sparkmm.engine.source import Derived, Source, View, nothing, packing_of, remember, tasks_for
from sparkmm.maths import blocks, deflation, kernels, norms, weights
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.deflation import Deflation

if TYPE_CHECKING:
    from pyspark import RDD


def settled(thin: Source) -> Source:
    """Compute a thin source once, and hold it where draws can reach it."""
    if thin.near or thin.stored <= limits.DRIVER_TERMS:
        return folding.brought_near(thin)
    segment = weights.segment_span(thin.count)
    return shuffle.regrouped(thin, segment * max(1, shuffle.tile_span(thin.count, thin.nbytes) // segment))


def per_term(stream: folding.Stream, function: Callable[..., Floats], *shared: Any) -> Source:
    """``function(item, *shared)``, one number for each row of a block or pair, as a settled source."""

    def apply(item: Block | Pair, *shared: Any) -> list[Block]:
        with np.errstate(over="ignore"):
            return [Block((item if isinstance(item, Block) else item[0]).index, function(item, *shared)[:, None])]

    return settled(folding.mapped(stream, apply, *shared, packing=packing_of(1, False), nbytes=16 * stream.stored))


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
        found = folding.fold(source, add_up, norms.merge_column_norms, nbytes=nbytes, what="measuring norms")
        return Local(found, source.width, near=True)

    def along() -> Source:
        return per_term(source, lambda block: norms.row_norms(block.data))

    return remember(source.kept(), ("norms", view.transposed), across if view.transposed else along)


def has_norms(view: View) -> bool:
    return ("norms", view.transposed) in view.source.kept()


def frobenius(source: Source) -> float:
    def of(part: Iterator[Block]) -> float:
        return norms.frobenius(np.array([norms.frobenius(block.data) for block in part]))

    def compute() -> float:
        known = [term_norms(View(source, flag)) for flag in (False, True) if has_norms(View(source, flag))]
        return folding.fold(
            (*known, source)[0], of, lambda x, y: float(np.hypot(x, y)), nbytes=8, what="measuring norms"
        )

    return remember(source.kept(), "frobenius", compute)


def scan(
    stream: folding.Stream, step: Callable[..., tuple[Block, Floats]], *shared: Any, width: int, zero: Floats
) -> tuple[Source, Floats]:
    """One pass in which ``step(item, *shared)`` gives thin rows to keep, and an array to add up."""
    packing, shape = packing_of(width, False), zero.shape

    def run(part: Iterable[Any], *shared: Any) -> Iterator[Block | Floats]:
        total = np.zeros(shape)

        def rows() -> Iterator[Block]:
            for item in part:
                kept, added = step(item, *shared)
                np.add(total, added, out=total)
                yield kept

        yield from blocks.resized(rows())
        yield total

    if stream.near:
        *found, total = run(stream.read(), *shared)
        return Local(blocks.joined(found or [nothing(packing)]), stream.count, near=True), total  # type: ignore[arg-type,return-value]

    from pyspark import StorageLevel

    lease = leases.Lease()
    with jobs.job("measuring norms"), lease.collecting():
        stage = folding.with_progress(stream, tasks_for(stream.nbytes)).mapPartitions(folding.bound(run, shared))
        lease.on_release(stage.persist(StorageLevel.MEMORY_AND_DISK).unpersist)
        totals = stage.filter(lambda item: not isinstance(item, Block))
        summed = folding.tree_merge(totals, np.add, zero.nbytes)  # type: ignore[arg-type]

    def build(_: int | None, wanted: Ints | None) -> RDD[Block]:
        leases.current().need(lease)
        return filtered(stage.filter(lambda item: isinstance(item, Block)), wanted)  # type: ignore[arg-type]

    nbytes = 8 * (width + 1) * stream.stored
    thin = settled(Derived(build, stream.count, packing, nbytes=nbytes, pace=1.0, stored=stream.stored))
    if thin.near:
        lease.release()
    return thin, zero if summed is None else summed  # type: ignore[return-value]


def can_deflate(a: View, b: View) -> bool:
    """Deflation needs whole terms in one task, and it would fill in a sparse result."""
    if a.transposed or b.transposed or (a.source.is_sparse and b.source.is_sparse):
        return False
    projections = 8 * deflation.RANKS[-1] * max(a.source.stored, b.source.stored)
    return projections <= limits.BROADCAST_BYTES or Pairs(a.source, b.source).route != "shuffle"


def _gram_step(block: Block, basis: Floats) -> tuple[Block, Floats]:
    data = blocks.as_float64(block.data)
    coordinates, whole, left = deflation.project(data, basis)
    return Block(block.index, np.column_stack([whole, left])), kernels.transposed_product(data, coordinates)


def _pair_step(pair: Pair, left: Floats, right: Floats) -> tuple[Block, Floats]:
    a, b = blocks.as_float64(pair[0].data), blocks.as_float64(pair[1].data)
    in_left, _, a_rest = deflation.project(a, left)
    in_right, _, b_rest = deflation.project(b, right)
    images = kernels.transposed_product(b, in_left), kernels.transposed_product(a, in_right)
    return Block(pair[0].index, np.column_stack([a_rest, b_rest])), np.concatenate([x.ravel() for x in images])


def deflated(a: Source, b: Source, left: Floats, right: Floats) -> tuple[Source, Deflation]:
    """The weight of each deflated term, and the exact part of the product."""
    if a is b:
        thin, image = scan(a, _gram_step, left, width=2, zero=np.zeros(left.shape))
        remember(a.kept(), ("norms", False), lambda: per_term(thin, lambda block: block.data[:, 0]))
        return per_term(thin, lambda block: block.data[:, 1] ** 2), Deflation(left, left, image, image)
    if Pairs(a, b).route == "shuffle":
        return _deflated_apart(a, b, left, right)
    shapes = (b.width, left.shape[1]), (a.width, right.shape[1])
    cut = shapes[0][0] * shapes[0][1]
    thin, flat = scan(Pairs(a, b), _pair_step, left, right, width=2, zero=np.zeros(cut + np.prod(shapes[1])))
    exact = Deflation(left, right, flat[:cut].reshape(shapes[0]), flat[cut:].reshape(shapes[1]))
    return per_term(thin, lambda block: block.data.prod(axis=1)), exact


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
    in_right = folding.brought_near(
        folding.mapped(b, coordinates, right, packing=packing_of(others, False), nbytes=nbytes)
    )
    of_a, right_image = side(a, left, in_right, others)
    of_b, left_image = side(b, right, of_a, left.shape[1])
    products = per_term(Pairs(of_a, of_b), lambda pair: pair[0].data[:, 0] * pair[1].data[:, 0])
    return products, Deflation(left, right, left_image, right_image)
