"""The distribution that terms are drawn from. It is built from the norms once, and kept."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.engine import folding, gaps, normpass
from sparkmm.engine.local import Local
from sparkmm.engine.pairing import Pair, Pairs
from sparkmm.engine.source import Source, View, nothing, remember
from sparkmm.errors import UsageError
from sparkmm.maths import blocks, deflation, kernels, norms, sampling, weights
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.bounds import Spread
from sparkmm.maths.deflation import Deflation, Pilot
from sparkmm.maths.weights import Heaviest, WeightIndex

_MOST_LISTED_SPAN = 2**12


@dataclass(frozen=True, eq=False)
class Terms:
    """``masses`` is in proportion to each term's probability. With optimal probabilities it is the weight."""

    masses: Source
    index: WeightIndex
    deflation: Deflation | None = None

    def picker(self, heavy: int) -> sampling.Picker:
        """Draws from all but the ``heavy`` heaviest terms."""
        excluded = np.sort(self.index.heaviest.ids[:heavy])

        def pick(uniforms: Floats) -> tuple[Ints, Floats]:
            order = np.argsort(uniforms)
            found, masses = self._resolve(*self.index.locate(uniforms[order], heavy), excluded)
            ids, chances = np.empty_like(found), np.empty_like(masses)
            ids[order], chances[order] = found, masses / self.index.tails[heavy]
            return ids, chances

        return pick

    def _resolve(self, segments: Ints, through: Floats, excluded: Ints) -> tuple[Ints, Floats]:
        span, masses = self.index.span, self.masses

        def resolve(part: Iterator[Block], segments: Ints, through: Floats, excluded: Ints) -> list[Any]:
            found = []
            for block in filter(len, part):
                low, high = np.searchsorted(segments, [block.index[0] // span, block.index[-1] // span + 1])
                found.append((low, *weights.pick(block, span, segments[low:high], through[low:high], excluded)))
            return found

        shared = segments, through, excluded
        if masses.direct and not masses.near:  # a store: read only the segments that were hit
            found = resolve(_whole_segments(masses, np.unique(segments), span), *shared)
        else:
            found = folding.fold(masses, resolve, list.__add__, *shared, nbytes=16 * len(segments), what="drawing")
        found.sort(key=lambda item: item[0])
        return np.concatenate([item[1] for item in found]), np.concatenate([item[2] for item in found])


def _whole_segments(masses: Source, segments: Ints, span: int) -> Iterator[Block]:
    """Short segments are asked for together, id by id. A long one may be nearly all gaps, so it is read as a range."""
    if span <= _MOST_LISTED_SPAN:
        for batch in np.array_split(segments, len(segments) * span // 2**22 + 1):
            yield folding.gather(masses, (batch[:, None] * span + np.arange(span)).ravel())
        return
    assert masses.reader is not None
    for segment in segments.tolist():
        yield blocks.joined(list(masses.reader.read(segment * span, min((segment + 1) * span, masses.count))))


def indexed(masses: Source, exact_part: Deflation | None = None) -> Terms:
    span = weights.segment_span(masses.count)
    what = "indexing norms"
    heaviest = folding.fold(masses, Heaviest.of, Heaviest.merge, nbytes=16 * weights.MOST_HEAVY, what=what)

    def totals(part: Iterator[Block], excluded: Ints) -> Block:
        return blocks.joined([blocks.empty(1, False), *(weights.segment_totals(b, span, excluded) for b in part)])

    nbytes = 16 * min(masses.stored, masses.count // span + 1)
    light = folding.fold(masses, totals, kernels.add, np.sort(heaviest.ids), nbytes=nbytes, what=what)
    index = WeightIndex(span, light.index, light.data[:, 0], heaviest)
    with np.errstate(over="ignore"):
        if not math.isfinite(index.total):
            raise kernels.overflow()
    return Terms(masses, index, exact_part)


def _kept(a: View, b: View) -> dict[Any, Any]:
    return a.source.kept(b.source).setdefault((a.transposed, b.transposed), {})


def known(a: View, b: View, name: str) -> bool:
    return name in _kept(a, b)


def preset(source: Source, name: str, value: Terms) -> None:
    """Record what a store already knows about its own Gram matrix."""
    _kept(View(source), View(source))[name] = value


def _both_norms(a: View, b: View) -> Pairs:
    return Pairs(normpass.term_norms(a), normpass.term_norms(b))


def optimal(a: View, b: View) -> Terms:
    def weight(pair: Pair) -> Floats:
        return pair[0].data[:, 0] * pair[1].data[:, 0]

    return remember(_kept(a, b), "optimal", lambda: indexed(normpass.per_term(_both_norms(a, b), weight)))


def one_sided(view: View) -> Terms:
    def compute() -> Terms:
        thin, scale = normpass.term_norms(view), normpass.frobenius(view.source)
        return indexed(normpass.per_term(thin, lambda block: sampling.one_sided(block.data[:, 0], scale)))

    return remember(_kept(view, view), "one-sided", compute)


def given(probabilities: Floats) -> Terms:
    return indexed(Local(blocks.whole(probabilities[:, None]), len(probabilities), near=True))


def spread(a: View, b: View, drawn_from: Terms | None) -> Spread:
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
    return folding.fold(pairs, measure, merge, nbytes=16, what="indexing norms")


def pilot(a: View, b: View) -> Pilot:
    """Study a few hundred terms. Both views must be held by terms."""

    def compute() -> Pilot:
        left_terms, right_terms = gaps.without_absent_terms(a, b)
        count = max(left_terms.shape[0], right_terms.shape[0])
        row_bytes = max(0.0 if view.source.is_sparse else 8.0 * view.shape[1] for view in (a, b))
        ids = deflation.pilot_ids(count, row_bytes)

        def rows(source: Source) -> Any:
            found = folding.gather(source, ids) if len(ids) else nothing(source.packing)
            return Block(np.searchsorted(ids, found.index), found.data).filled(max(1, len(ids)))

        left = rows(left_terms.source)
        return deflation.study(left, left if a == b else rows(right_terms.source), count, normpass.can_deflate(a, b))

    return remember(_kept(a, b), "pilot", compute)


def hybrid(a: View, b: View) -> Terms:
    """The terms left after deflation, where it pays."""

    def compute() -> Terms:
        study = pilot(a, b) if normpass.can_deflate(a, b) else None
        if study is None or study.left is None or study.right is None:
            return optimal(a, b)
        masses, exact_part = normpass.deflated(a.source, b.source, study.left, study.right)
        if not math.isfinite(exact_part.norm()):
            raise kernels.overflow()
        return indexed(masses, exact_part)

    return remember(_kept(a, b), "hybrid", compute)
