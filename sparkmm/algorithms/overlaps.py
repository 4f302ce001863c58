"""Inner products between a sample's parts: all that the vote and the error bar need.

A part is one repetition's sampled terms, or the heavy terms. Three routes give the same numbers; the
cheapest that fits is used. Everything is in units of ``unit``, so that no square overflows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import limits
from sparkmm.algorithms import exact
from sparkmm.distributed import fetch, norm_pass, passes, shuffle
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import View, resources_for
from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Block, Data, Floats, Ints
from sparkmm.maths.packing import packing_of
from sparkmm.maths.sampling import Draws

MOST_KERNEL_TERMS = 2048
STRIPE_BYTES = 2**27  # what a task may hold of all the repetitions' partial results


@dataclass(frozen=True, eq=False)
class Overlaps:
    parts: Floats  # inner products between the parts
    probe: Floats  # inner products between the first draws, each scaled to unit norm
    sums: list[Block] | None = None  # the parts themselves, if the route had to form them


def of_sums(sums: list[Block], probe: Floats, unit: float) -> Overlaps:
    """For parts that have been formed."""
    return Overlaps(_inner_products(sums, unit), probe, sums)


def measure(a: View, b: View, draws: Draws, unit: float) -> Overlaps:
    """``a`` and ``b`` hold the drawn terms."""
    parts, terms = draws.parts(), len(draws.ids)
    m, p = a.shape[1], b.shape[1]
    summable = exact.summable(a, b)
    at_hand = all(view.transposed or view.source.is_resident for view in (a, b))
    if terms <= MOST_KERNEL_TERMS and (not summable or (at_hand and terms * (m + p) <= m * p)):
        kernel, weights = _term_kernel(a, b, np.arange(terms))
        scaled = norms.scale_columns(parts, weights / unit).toarray()
        return Overlaps(scaled @ kernel @ scaled.T, kernel[np.ix_(draws.probe, draws.probe)])

    distinct, places = np.unique(draws.probe, return_inverse=True)
    probe = _term_kernel(a, b, distinct)[0][np.ix_(places, places)]
    by_term = blocks.as_sparse(parts.T).tocsr()
    if not summable:
        return Overlaps(_side_by_side(a, b, by_term, unit), probe)
    nbytes = parts.shape[0] * exact.result_bytes(a, b)
    if exact.summable(a, b, parts.shape[0]) and (nbytes <= STRIPE_BYTES or draws.repetitions == 1):
        return of_sums(_sums(a, b, by_term, None), probe, unit)
    if not exact.sums_densely(a, b):
        return Overlaps(_side_by_side(a, b, by_term, unit), probe)
    room = min(STRIPE_BYTES, resources_for(a.source, b.source).summary_bytes)
    stripes = np.array_split(np.arange(m), min(m, int(nbytes // room) + 1))
    return Overlaps(np.sum([_inner_products(_sums(a, b, by_term, rows), unit) for rows in stripes], axis=0), probe)


def _cosines(view: View, positions: Ints) -> tuple[Floats, Floats]:
    """The cosines between some of a view's terms, and those terms' norms."""
    if view.transposed:
        lengths = passes.gather(norm_pass.term_norms(view)).filled(view.shape[0])[positions, 0]
        factors = np.zeros(view.shape[0])
        factors[positions] = 1 / np.where(lengths > 1e-300, lengths, 1)
        unit_terms = fetch.scaled(view, factors).T
        found = passes.gather(shuffle.by_rows(exact.product(unit_terms, unit_terms)))
        return blocks.dense(found.filled(len(positions))), lengths
    found = passes.gather(view.source, positions)
    rows = blocks.as_float64(Block(np.searchsorted(positions, found.index), found.data).filled(len(positions)))
    lengths = norms.row_norms(rows)
    rows = kernels.narrowed(norms.divide_rows(rows, lengths))[1]
    return blocks.dense(rows @ rows.T), lengths


def _term_kernel(a: View, b: View, positions: Ints) -> tuple[Floats, Floats]:
    """⟨a_s b_sᵀ, a_t b_tᵀ⟩ is a product of two inner products, so no m x p matrix is needed."""
    left, left_norms = _cosines(a, positions)
    right, right_norms = (left, left_norms) if a == b else _cosines(b, positions)
    return left * right, left_norms * right_norms


def _sums(a: View, b: View, by_term: Data, stripe: Ints | None) -> list[Block]:
    """Every part in one pass, or only its rows ``stripe``."""
    symmetric = a == b and stripe is None
    start = (
        (a.shape[1] if stripe is None else len(stripe), b.shape[1]),
        symmetric,
        not exact.sums_densely(a, b),
    )

    def add_up(pairs: Iterator[Pair], by_term: Data, stripe: Ints | None) -> list[kernels.Sum]:
        totals = [kernels.Sum(*start) for _ in range(by_term.shape[1])]
        for left, right in pairs:
            data = left.data if stripe is None else kernels.columns_at(left.data, stripe)
            weights = by_term[left.index].tocsc()
            for part, total in enumerate(totals):
                own = slice(weights.indptr[part], weights.indptr[part + 1])
                rows, roots = weights.indices[own], np.sqrt(weights.data[own])
                scaled = norms.scale_rows(data[rows], roots)
                total.add(scaled, scaled if symmetric else norms.scale_rows(right.data[rows], roots))
        return totals

    def merge(these: list[kernels.Sum], those: list[kernels.Sum]) -> list[kernels.Sum]:
        return [x.merge(y) for x, y in zip(these, those, strict=True)]

    nbytes = by_term.shape[1] * exact.result_bytes(a, b) * start[0][0] / max(1, a.shape[1])
    totals = passes.fold(Pairs(a.source, b.source), add_up, merge, by_term, stripe, nbytes=nbytes, what="summing terms")
    return [total.result() for total in totals]


def _inner_products(sums: list[Block], unit: float) -> Floats:
    if not sums[0].is_sparse:
        flat = np.stack([block.data.ravel() for block in sums])
        flat /= unit
        return flat @ flat.T
    scaled = [Block(block.index, block.data / unit) for block in sums]
    return np.array([[kernels.inner_product(x, y) for y in scaled] for x in scaled])


def _side_by_side(a: View, b: View, by_term: Data, unit: float) -> Floats:
    """The general route: one distributed product whose blocks hold the same rows of every part."""
    count, width = by_term.shape[1], b.shape[1]
    if not a.transposed and b.transposed:
        return _side_by_side(b, a, by_term, unit)
    if b.source.nbytes <= limits.BROADCAST_BYTES:
        b = View(passes.made_resident(b.source), b.transposed)
    right = shuffle.by_rows(b)

    def repeat(block: Block, by_term: Data) -> list[Block]:
        weights = by_term[block.index].toarray()
        return [Block(block.index, blocks.beside([norms.scale_rows(block.data, w) for w in weights.T]))]

    packing = packing_of(count * width, right.is_sparse)
    wide = passes.mapped(right, repeat, by_term, packing=packing, nbytes=2 * count * right.nbytes)

    def add_up(part: Iterator[Block]) -> Floats:
        total = np.zeros((count, count))
        for block in blocks.split_all(part):
            pieces = [Block(block.index, block.data[:, i * width : (i + 1) * width]) for i in range(count)]
            total += _inner_products(pieces, unit)
        return total

    rows = shuffle.by_rows(exact.product(a, View(wide)))
    return passes.fold(rows, add_up, np.add, nbytes=8 * count**2, what="measuring the sample")
