"""How many terms to draw, and when to give up, for the methods that weigh the terms before they draw."""

from __future__ import annotations

import abc
import functools
import math
from contextlib import AbstractContextManager

from sparkmm import text
from sparkmm.algorithms import costs, exact
from sparkmm.algorithms.outcome import Accuracy, InFull
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import norm_pass
from sparkmm.distributed.source import View
from sparkmm.maths import bounds, sampling
from sparkmm.maths.bounds import Spread

FEWEST_SAMPLES = 256
TRIAL_SAMPLES = 1024
TYPICAL_BOUND = 1.5  # the sample's bound over the root-mean-square error, before a sample has measured it
_MOST_DRAWS_FOR_RTOL = 2**24
_HEADROOM = 1.09  # a larger sample aims this far under the tolerance, since its own bound will differ from the forecast


def unless_a_trial_pays(size: int, sampled_weight: float, exact_norm: float) -> int | None:
    """A forecast ``size``. Where much of the result may lie outside the exact part, a trial can save a large sample."""
    return None if sampled_weight > exact_norm and size > 8 * TRIAL_SAMPLES else size


class Sampler(abc.ABC):
    """A `tolerance.Method`. ``reason`` says why it was chosen."""

    name: str

    def __init__(self, a: View, b: View, request: Request, reason: str) -> None:
        self.a, self.b, self.request, self.reason = a, b, request, reason
        self.count = exact.term_count(a, b)

    @abc.abstractmethod
    def attempt(self, size: int, number: int) -> AbstractContextManager[Attempt]: ...

    @property
    @abc.abstractmethod
    def spread(self) -> Spread:
        """The size of one draw, when no term is set aside as heavy."""

    @abc.abstractmethod
    def size_for(self, error: float, per_unit: float) -> int:
        """The terms that bring a bound down to ``error``, if it is ``per_unit`` x (one draw's size) / √draws."""

    def heavy_count(self, size: int) -> int:
        """How many of ``size`` terms are added exactly, and not drawn."""
        return 0

    @property
    def forecast(self) -> int | None:
        """The size that should meet ``rtol``, or None if a trial must find that out."""
        return None

    @property
    def needs_norms(self) -> bool:
        return True

    @functools.cached_property
    def is_zero(self) -> bool:
        return not self.count or (self.needs_norms and not self.spread.rms)

    @functools.cached_property
    def repetitions(self) -> int:
        return self.request.repetitions or self.spread.cheapest_repetitions(self.request.delta)

    def delta(self, number: int) -> float:
        """The chance of a miss that an attempt is allowed."""
        if self.request.rtol is None:
            return self.request.delta
        return self.request.delta * bounds.share_of_delta(number, trial=self.forecast is None)

    def _proven_per_unit(self, delta: float) -> float:
        return Spread(1.0, self.spread.peak / self.spread.rms).radius(1, delta, self.repetitions)

    def first_size(self) -> int:
        request = self.request
        if request.samples is not None or self.is_zero:
            return request.samples or 0
        if request.eps is not None:
            scale = norm_pass.frobenius(self.a.source) * norm_pass.frobenius(self.b.source)
            return self.size_for(request.eps * scale, self._proven_per_unit(request.delta))
        return self.forecast or min(TRIAL_SAMPLES, max(FEWEST_SAMPLES, self.count // 2))

    def next_size(self, found: Accuracy, size: int, number: int) -> int:
        rtol, delta = self.request.rtol, self.delta(number + 1)
        assert rtol is not None
        error = rtol / (1 + rtol) * found.likely_norm / _HEADROOM
        least = math.ceil(1.5 * size)
        if found.evidence is None:
            return max(least, self.size_for(error, self._proven_per_unit(delta)))
        size = least
        for _ in range(3):  # the bound falls a little faster than 1/√draws, so the size is found in a few steps
            draws = size - self.heavy_count(size)
            size = max(least, self.size_for(error, found.evidence.bound(delta, draws) * math.sqrt(draws)))
        return size

    def verdict(self, size: int) -> InFull | None:
        request = self.request
        if self.is_zero:
            return InFull("every term is zero", self.name if request.method == self.name else "exact")
        if request.samples is not None:
            return None
        draws = size * self.repetitions
        if request.method == "auto" and (draws >= self.count or self._costs_more_than_in_full(draws)):
            return InFull(f"sampling cannot win: this accuracy would take {text.count(draws, 'draw')}")
        if request.rtol is not None and draws > min(max(_MOST_DRAWS_FOR_RTOL, self.count), sampling.MOST_DRAWS):
            return InFull(f"the product is so small beside its terms that this accuracy would take {draws:.2g} draws")
        return None

    def _costs_more_than_in_full(self, draws: int) -> bool:
        return costs.sample(self.a, self.b, draws).seconds >= costs.in_full(self.a, self.b, self.request)[1].seconds
