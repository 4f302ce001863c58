"""The sampled product ``aᵀb``: weigh the terms, draw, fetch, sum, vote, and check the result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import text
from sparkmm.engine import costs, fetch, folding, normpass, overlaps, products, terms
from sparkmm.engine.source import View
from sparkmm.engine.terms import Terms
from sparkmm.maths import boosting, bounds, kernels, sampling
from sparkmm.maths.boosting import Selection
from sparkmm.maths.bounds import Spread
from sparkmm.maths.sampling import Draws
from sparkmm.request import Request

FEWEST_SAMPLES = 256
TRIAL_SAMPLES = 1024
TYPICAL_BOUND = 1.5  # the sample's bound over the root-mean-square error, before a sample has measured it
_MOST_DRAWS_FOR_RTOL = 2**24


@dataclass(frozen=True)
class Accuracy:
    estimate: float = 0.0
    bound: float = 0.0
    proven: float = 0.0
    norm: float = 0.0  # of the result; left at zero when that is exact

    @property
    def relative(self) -> float:
        return bounds.relative(self.bound, self.norm)


@dataclass(frozen=True)
class Outcome:
    value: View
    factors: Callable[[], tuple[View, View]]  # a and b, with aᵀb the value
    accuracy: Callable[[], Accuracy]
    method: str
    reason: str
    samples: int
    repetitions: int = 1
    selection: Selection | None = None


def exact(a: View, b: View, reason: str, method: str = "exact") -> Outcome:
    return Outcome(products.product(a, b), lambda: (a, b), Accuracy, method, reason, max(a.shape[0], b.shape[0]))


def sampled(a: View, b: View, request: Request, method: str, reason: str) -> Outcome:
    """Sample until the request is met, or until the exact product is the cheaper way to meet it."""
    design = _Design(a, b, request, method)
    samples = design.first_samples()
    for attempt in itertools.count():
        if stop := design.reason_to_stop(samples):
            named = request.method == "hybrid" or (request.method == "dkm" and design.is_zero)
            return exact(a, b, stop, method if named else "exact")
        sample = _Sample(design, samples, attempt)
        with sample.held():
            if request.rtol is None or sample.accuracy.relative <= request.rtol:
                return sample.outcome(reason)
        samples = design.grown(sample)
    raise AssertionError


def first_size(drawn_from: Terms, rtol: float) -> int:
    """The hybrid's sample for ``rtol``, taking the exact part's norm as the least the product's can be."""
    assert drawn_from.deflation is not None
    error = rtol / (1 + rtol) * drawn_from.deflation.norm() / TYPICAL_BOUND
    return max(FEWEST_SAMPLES, drawn_from.index.samples_for(error))


class _Design:
    """The distribution that terms are drawn from, and how many to draw."""

    def __init__(self, a: View, b: View, request: Request, method: str) -> None:
        self.a, self.b, self.request, self.method = a, b, request, method
        self.count = max(a.shape[0], b.shape[0])
        # For a Gram matrix both one-sided families are the optimal one.
        self.optimal = request.family == "optimal" or (a == b and request.family in ("left", "right"))
        # Only uniform draws of a given size can start without the norms.
        self.weighed = not (request.family == "uniform" and request.samples and request.repetitions == 1)
        self.terms = self._terms()
        self.is_zero = not self.count or (self.weighed and not self.spread(0).rms)
        self.repetitions = request.repetitions or self.spread(0).cheapest_repetitions(request.delta)

    def _terms(self) -> Terms | None:
        a, b, request = self.a, self.b, self.request
        if self.optimal:
            return terms.hybrid(a, b) if self.method == "hybrid" else terms.optimal(a, b)
        if request.given is not None:
            return terms.given(request.given)
        return None if request.family == "uniform" else terms.one_sided(a if request.family == "left" else b)

    @functools.cached_property
    def _other_spread(self) -> Spread:
        return terms.spread(self.a, self.b, self.terms)

    def spread(self, heavy: int) -> Spread:
        if self.optimal and self.terms is not None:
            tail = float(self.terms.index.tails[heavy])
            return Spread(tail, tail)
        return self._other_spread

    def _samples_for(self, target: float, per_unit: float) -> int:
        """Terms that meet ``target``, when the bound is ``per_unit`` x (one draw's size) / √draws."""
        if self.method == "hybrid" and self.terms is not None:
            return self.terms.index.samples_for(target / per_unit)
        return bounds.squared_ratio(self.spread(0).rms * per_unit, target)

    def _proven_per_unit(self) -> float:
        spread = self.spread(0)
        return Spread(1.0, spread.peak / spread.rms).radius(1, self.request.delta, self.repetitions)

    def first_samples(self) -> int:
        request = self.request
        if request.samples is not None or self.is_zero:
            return request.samples or 0
        if request.eps is not None:
            scale = normpass.frobenius(self.a.source) * normpass.frobenius(self.b.source)
            return self._samples_for(request.eps * scale, self._proven_per_unit())
        assert request.rtol is not None
        if self.terms is None or self.terms.deflation is None:
            return min(TRIAL_SAMPLES, max(FEWEST_SAMPLES, self.count // 2))
        size = first_size(self.terms, request.rtol)
        # Where much of the product may lie outside the exact part, a small trial can save a large sample.
        unsure = self.terms.index.total > self.terms.deflation.norm()
        return TRIAL_SAMPLES if unsure and size > 8 * TRIAL_SAMPLES else size

    def grown(self, sample: _Sample) -> int:
        rtol, found = self.request.rtol, sample.accuracy
        assert rtol is not None
        # The estimate's norm includes its noise. A product lost in that noise is taken to be a third of it.
        noise = min(1.0, found.estimate / found.norm) if found.norm else 1.0
        norm = max(found.norm * math.sqrt(1 - noise**2), found.estimate / 3)
        per_unit = found.bound * math.sqrt(sample.draws.count) / self.spread(sample.heavy).rms
        return max(self._samples_for(rtol / (1 + rtol) * norm, 1.1 * per_unit), math.ceil(1.5 * sample.samples))

    def reason_to_stop(self, samples: int) -> str | None:
        request, draws = self.request, samples * self.repetitions
        if self.is_zero:
            return "every term is zero"
        if self.method == "hybrid" and self.terms is not None and samples >= self.terms.index.heaviest.nonzero:
            return "the sample would hold every term, so each was added exactly"
        if request.samples is not None:
            return None
        if request.method == "auto":
            rows = min(draws, self.count)
            if draws >= self.count or costs.sample(self.a, self.b, rows).seconds >= costs.exact(self.a, self.b).seconds:
                return f"sampling cannot win: this accuracy would take {text.count(draws, 'draw')}"
        if request.rtol is not None and draws > min(max(_MOST_DRAWS_FOR_RTOL, self.count), sampling.MOST_DRAWS):
            return f"the product is so small beside its terms that this accuracy would take {draws:.2g} draws"
        return None


class _Sample:
    """One draw for every repetition, and the terms it names."""

    def __init__(self, design: _Design, samples: int, attempt: int) -> None:
        self.design, self.samples = design, samples
        a, b, drawn_from = design.a, design.b, design.terms
        self.heavy = drawn_from.index.heavy_count(samples) if drawn_from and design.method == "hybrid" else 0
        self.deflation = drawn_from.deflation if drawn_from else None
        picker = drawn_from.picker(self.heavy) if drawn_from else sampling.uniform_picker(design.count)
        heavy_ids = drawn_from.index.heaviest.ids[: self.heavy] if drawn_from else np.zeros(0, np.int64)
        self.draws: Draws = sampling.draw(
            picker, samples - self.heavy, design.repetitions, design.request.seed, attempt, heavy_ids
        )
        ids = self.draws.ids
        to_driver = costs.place_of_sum(a, b, len(ids)) == "driver"
        self.a = fetch.terms(a, ids, self.deflation.left if self.deflation else None, to_driver)
        self.b = self.a if a == b else fetch.terms(b, ids, self.deflation.right if self.deflation else None, to_driver)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep the fetched rows on the executors meanwhile, so that the data is read once."""
        fetched = {view.source for view in (self.a, self.b) if not view.transposed and self.design.weighed}
        try:
            for source in fetched:
                source.persist()
            yield
        finally:
            for source in fetched:
                source.unpersist()

    @functools.cached_property
    def _unit(self) -> float:
        return self.design.spread(0).rms or 1.0

    @functools.cached_property
    def _overlaps(self) -> overlaps.Overlaps:
        return overlaps.measure(self.a, self.b, self.draws, self._unit)

    @functools.cached_property
    def selection(self) -> Selection | None:
        count = self.draws.repetitions
        return boosting.vote(self._overlaps.parts[:count, :count], self._unit) if count > 1 else None

    @property
    def _chosen(self) -> list[int]:
        """The parts that make up the result: the winning repetition, and the heavy terms."""
        return [self.selection.winner if self.selection else 0] + ([self.draws.repetitions] if self.heavy else [])

    def _norm_of(self, parts: list[int]) -> float:
        return self._unit * math.sqrt(max(0.0, self._overlaps.parts[np.ix_(parts, parts)].sum()))

    @functools.cached_property
    def accuracy(self) -> Accuracy:
        design, count, delta = self.design, self.draws.count, self.design.request.delta
        spread = design.spread(self.heavy)
        proven = spread.radius(count, delta, design.repetitions)
        drawn = self._norm_of(self._chosen[:1])
        # The deflated terms are orthogonal to the exact part.
        norm = math.hypot(self._norm_of(self._chosen), self.deflation.norm() if self.deflation else 0.0)
        if not design.optimal:
            # Here a rare heavy term can hide from the sample, so only the theorem's bound is trusted.
            most = terms.optimal(design.a, design.b).index.total
            return Accuracy(bounds.error_estimate(spread.rms, min(drawn, most), count), proven, proven, norm)
        freedom = bounds.degrees_of_freedom(self._overlaps.probe)
        bound = bounds.sample_bound(spread.rms, drawn, count, freedom, delta / design.repetitions)
        return Accuracy(bounds.error_estimate(spread.rms, drawn, count), min(bound, proven), proven, norm)

    def _scaled(self) -> tuple[View, View]:
        roots = np.sqrt(self.draws.of(self._chosen[0]))
        left = fetch.scaled(self.a, roots)
        return left, left if self.a == self.b else fetch.scaled(self.b, roots)

    def factors(self) -> tuple[View, View]:
        left, right = self._scaled()
        if self.deflation is None:
            return left, right
        more = self.deflation.terms()
        return fetch.extended(left, more[0]), fetch.extended(right, more[1])

    def _value(self) -> View:
        sums = self._overlaps.sums if self.design.weighed else None
        if sums is not None:
            value = products.as_result(functools.reduce(kernels.add, [sums[i] for i in self._chosen]), self.a, self.b)
            sums.clear()  # the other repetitions are not kept
        elif self.deflation is not None and not products.summable(self.a, self.b):
            return products.product(*self.factors())
        else:
            value = products.product(*self._scaled())
        if self.deflation is not None:
            total = folding.gather(value.source).data
            kernels.add_product(total, *self.deflation.terms())
            if self.a == self.b:
                kernels.mirror(total)
        return value

    def outcome(self, reason: str) -> Outcome:
        design = self.design
        if design.weighed:
            _ = self.accuracy  # measured while the rows are held
        return Outcome(
            self._value(),
            self.factors,
            lambda: self.accuracy,
            design.method,
            reason,
            self.samples,
            design.repetitions,
            self.selection,
        )
