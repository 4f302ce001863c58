"""What a sample's error is proven to be, and its typical size. `evidence` has the bound that the sample estimates.

docs/methods.md derives the formulas. Nothing here squares a number of the data's own scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparkmm.maths import boosting

PROBE_DRAWS = 256  # draws used to judge the shape of the error's distribution
FEWEST_FOR_SAMPLE_BOUND = 32  # below this the chi-squared approximation is not trusted


@dataclass(frozen=True)
class Spread:
    """How large one draw X = a bᵀ/q can be: its root-mean-square norm and its largest norm."""

    rms: float
    peak: float = math.inf

    def radius(self, draws: int, delta: float, repetitions: int = 1) -> float:
        """A distance from the truth that the result passes with probability at most ``delta``."""
        # Either every repetition is close, or a majority is and the vote costs a factor of three.
        radius = self._single(delta / repetitions)
        if repetitions > 1:
            radius = min(radius, 3 * self._single(boosting.allowed_failure(repetitions, delta)))
        return radius / math.sqrt(draws)

    def _single(self, delta: float) -> float:
        markov = self.rms / math.sqrt(delta)
        mcdiarmid = self.rms + self.peak * math.sqrt(-2 * math.log(delta))
        return min(markov, mcdiarmid)

    def draws_for(self, target: float, delta: float, repetitions: int = 1) -> int:
        """The fewest draws per repetition whose `radius` is at most ``target``."""
        return squared_ratio(self.radius(1, delta, repetitions), target)

    def cheapest_repetitions(self, delta: float) -> int:
        """The number of repetitions that proves a given radius with the fewest draws in all."""
        if not self.rms:
            return 1
        choices = range(1, boosting.repetitions_for(delta) + 1, 2)
        return min(choices, key=lambda t: math.sqrt(t) * self.radius(1, delta, t))


def squared_ratio(size: float, target: float) -> int:
    """⌈(size / target)²⌉, at least one and at most 10¹⁸."""
    if not size:
        return 1
    return max(1, math.ceil(min(size / target if target > 0 else math.inf, 1e9) ** 2))


def error_estimate(rms: float, sample_norm: float, draws: int) -> float:
    """The root of the unbiased estimate (S − ‖T‖²)/(k − 1) of the squared error."""
    if draws < 2 or not rms:
        return rms
    return rms * math.sqrt(max(0.0, 1 - (sample_norm / rms) ** 2) / (draws - 1))


def probe_size(draws: int) -> int:
    """How many of a sample's draws are compared with each other. A large sample can afford more."""
    return min(draws, PROBE_DRAWS) if draws < 32 * PROBE_DRAWS else 2 * PROBE_DRAWS


def share_of_delta(attempt: int, trial: bool) -> float:
    """The share of delta that one attempt to meet ``rtol`` may spend, counting attempts from zero.

    Any attempt may be the one that is accepted, so the shares add up to one. Most goes to the attempt that is
    expected to pass: the first, or the second if the first is only a ``trial``.
    """
    expected = int(trial)
    if attempt == expected:
        return 0.8
    others = max(1, attempt)  # this attempt's place among the rest
    return 0.2 / (others * (others + 1))


def relative(bound: float, estimate_norm: float) -> float:
    """``bound`` as a share of the least that the true product's norm can be."""
    if not bound:
        return 0.0
    return bound / (estimate_norm - bound) if estimate_norm > bound else math.inf
