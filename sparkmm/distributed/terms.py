"""The distribution that terms are drawn from. It is built from the norms once, and kept."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkmm.distributed import memory, norm_pass, passes
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import Distribution, Source, View, learnt_of, remember
from sparkmm.errors import UsageError
from sparkmm.maths import blocks, kernels, norms, sampling, weights
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.bounds import Spread
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.weights import Heaviest, WeightIndex

_MOST_LISTED_SPAN = 2**12


def picker(distribution: Distribution, heavy: int = 0) -> sampling.Picker:
    """Draws from all but the ``heavy`` heaviest terms."""
    excluded = np.sort(distribution.index.heaviest.ids[:heavy])

    def pick(uniforms: Floats) -> tuple[Ints, Floats]:
        order = np.argsort(uniforms)
        found, masses = _resolve(distribution, *distribution.index.locate(uniforms[order], heavy), excluded)
        ids, chances = np.empty_like(found), np.empty_like(masses)
        ids[order], chances[order] = found, masses / distribution.index.tails[heavy]
        return ids, chances

    return pick


def _resolve(distribution: Distribution, segments: Ints, through: Floats, excluded: Ints) -> tuple[Ints, Floats]:
    span, masses = distribution.index.span, distribution.masses

    def resolve(part: Iterator[Block], segments: Ints, through: Floats, excluded: Ints) -> list[Any]:
        found = []
        for block in filter(len, part):
            low, high = np.searchsorted(segments, [block.index[0] // span, block.index[-1] // span + 1])
            found.append((low, *weights.pick(block, span, segments[low:high], through[low:high], excluded)))
        return found

    shared = segments, through, excluded
    if masses.random_access and not masses.is_resident:  # a store: read only the segments that were hit
        found = resolve(_whole_segments(masses, np.unique(segments), span), *shared)
    else:
        found = passes.fold(masses, resolve, list.__add__, *shared, nbytes=16 * len(segments), what="drawing")
    found.sort(key=lambda item: item[0])
    return np.concatenate([item[1] for item in found]), np.concatenate([item[2] for item in found])


def _whole_segments(masses: Source, segments: Ints, span: int) -> Iterator[Block]:
    """Short segments are asked for together, id by id. A long one may be nearly all gaps, so it is read as a range."""
    if span <= _MOST_LISTED_SPAN:
        for batch in np.array_split(segments, len(segments) * span // 2**22 + 1):
            yield passes.gather(masses, (batch[:, None] * span + np.arange(span)).ravel())
        return
    assert masses.reader is not None
    for segment in segments.tolist():
        yield blocks.joined(list(masses.reader.read(segment * span, min((segment + 1) * span, masses.count))))


def indexed(masses: Source, exact_part: Deflation | None = None) -> Distribution:
    span = weights.segment_span(masses.count)
    what = "indexing norms"
    heaviest = passes.fold(masses, Heaviest.of, Heaviest.merge, nbytes=16 * weights.MOST_HEAVY, what=what)

    def totals(part: Iterator[Block], excluded: Ints) -> Block:
        return blocks.joined([blocks.empty(1, False), *(weights.segment_totals(b, span, excluded) for b in part)])

    nbytes = 16 * min(masses.stored, masses.count // span + 1)
    light = passes.fold(masses, totals, kernels.add, np.sort(heaviest.ids), nbytes=nbytes, what=what)
    index = WeightIndex(span, light.index, light.data[:, 0], heaviest)
    with np.errstate(over="ignore"):
        if not math.isfinite(index.total):
            raise kernels.overflow()
    return Distribution(masses, index, exact_part)


def _both_norms(a: View, b: View) -> Pairs:
    return Pairs(norm_pass.term_norms(a), norm_pass.term_norms(b))


def optimal(a: View, b: View) -> Distribution:
    """Each term in proportion to its weight ‖aₖ‖‖bₖ‖. This takes the norm pass, unless the norms are known."""

    def weight(pair: Pair) -> Floats:
        return pair[0].data[:, 0] * pair[1].data[:, 0]

    known = learnt_of(a, b)
    known.optimal = known.optimal or indexed(norm_pass.per_term(_both_norms(a, b), weight))
    return known.optimal


def one_sided(view: View) -> Distribution:
    """Each term in proportion to its squared norm in one operand."""

    def compute() -> Distribution:
        thin, scale = norm_pass.term_norms(view), norm_pass.frobenius(view.source)
        return indexed(norm_pass.per_term(thin, lambda block: sampling.one_sided(block.data[:, 0], scale)))

    return remember(view.source.learnt.one_sided, view.transposed, compute)


def given(probabilities: Floats) -> Distribution:
    return indexed(memory.resident(blocks.whole(probabilities[:, None]), len(probabilities)))


def spread(a: View, b: View, drawn_from: Distribution | None) -> Spread:
    """The size of one draw from ``drawn_from``, or from the uniform distribution if that is None."""
    count = max(a.shape[0], b.shape[0])
    masses = optimal(a, b).masses
    total = 0.0 if drawn_from is None else drawn_from.index.total

    def measure(part: Iterator[Pair]) -> Spread:
        rms = peak = 0.0
        for weight, mass in part:
            live = weight.data[:, 0] > 0
            chances = mass.data[live, 0] / total if total else np.full(live.sum(), 1 / count)
            if not chances.all():
                raise UsageError(
                    f"probabilities gives 0 to term {weight.index[live][np.argmin(chances)]}, which is not "
                    "zero, so the estimate would be biased. Give every term some chance."
                )
            rms = math.hypot(rms, norms.frobenius(weight.data[live, 0] / np.sqrt(chances)))
            with np.errstate(over="ignore"):
                peak = max(peak, float(np.max(weight.data[live, 0] / chances, initial=0)))
        return Spread(rms, peak)

    def merge(x: Spread, y: Spread) -> Spread:
        return Spread(math.hypot(x.rms, y.rms), max(x.peak, y.peak))

    pairs = Pairs(masses, masses if drawn_from is None else drawn_from.masses)
    return passes.fold(pairs, measure, merge, nbytes=16, what="indexing norms")
