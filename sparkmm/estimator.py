"""The sampled product ``aᵀb``: weigh the terms, draw, fetch, sum, vote, and check the result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from sparkmm import outcomes, text
from sparkmm.engine import costs, fetch, normpass, products, terms
from sparkmm.engine.source import View
from sparkmm.engine.terms import Terms
from sparkmm.maths import bounds, sampling
from sparkmm.maths.bounds import Spread
from sparkmm.outcomes import Accuracy, Exact, Outcome, Sample
from sparkmm.request import Request

FEWEST_SAMPLES = 256
TRIAL_SAMPLES = 1024
TYPICAL_BOUND = 1.5  # the sample's bound over the root-mean-square error, before a sample has measured it
_MOST_DRAWS_FOR_RTOL = 2**24
_HEADROOM = 1.09  # a larger sample aims this far under the tolerance, since its own bound will differ from the forecast


def sampled(a: View, b: View, request: Request, method: str, reason: str) -> Outcome | Exact:
    """Sample until the request is met, or until the exact product is the cheaper way to meet it."""
    design = _Design(a, b, request, method)
    samples = design.first_samples()
    for attempt in itertools.count():
        if stop := design.reason_to_stop(samples):
            named = request.method == "hybrid" or (request.method == "dkm" and design.is_zero)
            return Exact(stop, method if named else "exact")
        sample = design.draw(samples, attempt)
        accuracy: Callable[[], Accuracy] = functools.cache(functools.partial(design.accuracy, sample, samples, attempt))
        with sample.held() if design.weighed else contextlib.nullcontext():
            # Measured while the rows are held, unless that would take the norm pass that was spared.
            if not design.weighed or accuracy().relative <= (request.rtol or math.inf):
                return sample.outcome(accuracy, method, reason, samples)
        samples = design.grown(accuracy(), samples, attempt)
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
        self.count = products.term_count(a, b)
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

    def _proven_per_unit(self, delta: float) -> float:
        spread = self.spread(0)
        return Spread(1.0, spread.peak / spread.rms).radius(1, delta, self.repetitions)

    def first_samples(self) -> int:
        request = self.request
        if request.samples is not None or self.is_zero:
            return request.samples or 0
        if request.eps is not None:
            scale = normpass.frobenius(self.a.source) * normpass.frobenius(self.b.source)
            return self._samples_for(request.eps * scale, self._proven_per_unit(request.delta))
        return self._forecast or min(TRIAL_SAMPLES, max(FEWEST_SAMPLES, self.count // 2))

    @functools.cached_property
    def _forecast(self) -> int | None:
        """The sample that should meet ``rtol``, or None if a trial must find that out."""
        assert self.request.rtol is not None
        if self.terms is None or self.terms.deflation is None:
            return None
        size = first_size(self.terms, self.request.rtol)
        # Where much of the product may lie outside the exact part, a small trial can save a large sample.
        unsure = self.terms.index.total > self.terms.deflation.norm()
        return None if unsure and size > 8 * TRIAL_SAMPLES else size

    def _delta(self, attempt: int) -> float:
        """The chance of a miss that this attempt is allowed."""
        if self.request.rtol is None:
            return self.request.delta
        return self.request.delta * bounds.share_of_delta(attempt, trial=self._forecast is None)

    def _heavy(self, samples: int) -> int:
        return self.terms.index.heavy_count(samples) if self.terms and self.method == "hybrid" else 0

    def draw(self, samples: int, attempt: int) -> Sample:
        """One draw for every repetition, and the terms it names."""
        a, b, drawn_from, heavy = self.a, self.b, self.terms, self._heavy(samples)
        deflation = drawn_from.deflation if drawn_from else None
        picker = drawn_from.picker(heavy) if drawn_from else sampling.uniform_picker(max(a.shape[0], b.shape[0]))
        heavy_ids = drawn_from.index.heaviest.ids[:heavy] if drawn_from else np.zeros(0, np.int64)
        draws = sampling.draw(picker, samples - heavy, self.repetitions, self.request.seed, attempt, heavy_ids)
        to_driver = costs.place_of_sum(a, b, len(draws.ids)) == "driver"
        left = fetch.terms(a, draws.ids, deflation.left if deflation else None, to_driver)
        right = left if a == b else fetch.terms(b, draws.ids, deflation.right if deflation else None, to_driver)
        return Sample(left, right, draws, lambda: self.spread(0).rms, deflation)

    def accuracy(self, sample: Sample, samples: int, attempt: int) -> Accuracy:
        spread, count, delta = self.spread(self._heavy(samples)), sample.draws.count, self._delta(attempt)
        if self.optimal:
            return sample.accuracy(spread.rms, delta)
        # Here a rare heavy term can hide from the sample, so only the theorem's bound is trusted.
        proven, most = spread.radius(count, delta, self.repetitions), terms.optimal(self.a, self.b).index.total
        estimate = bounds.error_estimate(spread.rms, min(sample.drawn_norm, most), count)
        return Accuracy(estimate, proven, proven, sample.norm)

    def grown(self, found: Accuracy, samples: int, attempt: int) -> int:
        """The size for the next attempt, after one of ``samples`` terms fell short."""
        rtol, delta = self.request.rtol, self._delta(attempt + 1)
        assert rtol is not None
        target = rtol / (1 + rtol) * outcomes.needed_norm(found) / _HEADROOM
        least = math.ceil(1.5 * samples)
        if found.evidence is None:
            return max(least, self._samples_for(target, self._proven_per_unit(delta)))
        size = least
        for _ in range(3):  # the bound falls a little faster than 1/√draws, so the size is found in a few steps
            draws = size - self._heavy(size)
            size = max(least, self._samples_for(target, found.evidence.bound(delta, draws) * math.sqrt(draws)))
        return size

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
