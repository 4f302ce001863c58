"""The estimate that a sample gives, once it has been summed and voted on: its value, its factors and its error bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms import exact
from sparkmm.algorithms.outcome import Accuracy, Outcome
from sparkmm.algorithms.summing import Sums
from sparkmm.distributed import fetch, memory, passes
from sparkmm.distributed.source import View
from sparkmm.maths import blas, bounds, kernels
from sparkmm.maths.boosting import Selection
from sparkmm.maths.bounds import Spread
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.evidence import Evidence, Shape
from sparkmm.maths.sampling import Draws


@dataclass(frozen=True)
class Estimate:
    """The sum of the repetition that won the ``vote``, the heavy terms, and the ``exact_part``."""

    sums: Sums
    vote: Selection | None
    exact_part: Deflation | None = None

    @property
    def draws(self) -> Draws:
        return self.sums.drawn.draws

    @property
    def _winner(self) -> int:
        return self.vote.winner if self.vote else 0

    @property
    def _is_symmetric(self) -> bool:
        return self.sums.drawn.a == self.sums.drawn.b

    @property
    def drawn_norm(self) -> float:
        """The norm of what was drawn at random, without the parts that are exact."""
        return self.sums.norm([self._winner])

    @property
    def norm(self) -> float:
        """The deflated terms are orthogonal to the exact part."""
        sampled = self.sums.norm(self.sums.with_heavy_terms(self._winner))
        return math.hypot(sampled, self.exact_part.norm() if self.exact_part else 0.0)

    def accuracy(self, weight: float, delta: float) -> Accuracy:
        """For draws with optimal probabilities, from terms whose total is ``weight``."""
        count, repetitions, drawn = self.draws.count, self.draws.repetitions, self.drawn_norm
        proven = Spread(weight, weight).radius(count, delta, repetitions)
        evidence = Evidence(count, repetitions, drawn / weight, Shape.of(self.sums.overlaps.probe), self._is_symmetric)
        bound = min(weight * evidence.bound(delta), proven)
        return Accuracy(bounds.error_estimate(weight, drawn, count), bound, proven, self.norm, evidence)

    def factors(self) -> tuple[View, View]:
        left, right = self.sums.drawn.scaled(self._winner)
        if self.exact_part is None:
            return left, right
        more = self.exact_part.terms()
        return fetch.extended(left, more[0]), fetch.extended(right, more[1])

    def _value(self) -> View:
        if self.exact_part is None:
            return self.sums.total(self._winner)
        if not (self.sums.are_formed or exact.summable(self.sums.drawn.a, self.sums.drawn.b)):
            return exact.product(*self.factors())
        # Nothing else holds the sum, so it may be added to in place. The result is the same if this makes a copy.
        total = np.require(passes.gather(self.sums.total(self._winner).source).data, np.float64, ["C", "A", "W"])
        blas.add_product(total, *self.exact_part.terms())
        return memory.view_of(kernels.mirror(total) if self._is_symmetric else total)

    def outcome(self, accuracy: Callable[[], Accuracy], method: str, reason: str, samples: int) -> Outcome:
        return Outcome(
            self._value(),
            self.factors,
            accuracy,
            method,
            reason,
            samples,
            self.draws.repetitions,
            self.vote,
            measured=self.sums.is_measured,
        )
