"""What a sample of optimal draws says of its own error.

docs/methods.md explains the formula. Sizes are in units of one draw's norm, which is the same for every draw.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sparkmm.maths.blocks import Floats
from sparkmm.maths.bounds import FEWEST_FOR_SAMPLE_BOUND, Spread, probe_size

# The formula rests on approximations, so it aims at this share of the allowed misses.
_MARGIN = 0.8
# Nearer to the middle of the distribution, a strong direction does not make the error's quantile larger.
_LARGEST_LEVEL = 0.1
# The variance that a probe of n draws may have overlooked, in units of reach² ln(1/δ) / n.
_OVERLOOKED = 0.5
# The most that the skew of a group's count adds to the squared bound, in units of reach² ln(1/δ)³ / draws².
_SKEW = 0.4


@dataclass(frozen=True)
class Shape:
    """How the variance of a draw is shared among directions, as seen in the probe: the sample's first draws."""

    strongest: float  # about the largest share that one direction has
    squares: float  # the sum of the squared shares

    @staticmethod
    def of(kernel: Floats) -> Shape:
        """From the inner products between the probe's draws."""
        means = kernel.mean(axis=0)
        centred = kernel - means
        centred -= (means - means.mean())[:, None]
        trace = float(np.trace(centred))
        if trace <= 1e-9 * np.trace(kernel):  # the draws are all alike, and what is left is rounding
            return Shape(1.0, 1.0)
        centred /= trace
        np.fill_diagonal(centred, 0)  # a draw's likeness to itself says nothing of how alike the terms are
        # The root of ‖K²‖ is a little above K's largest eigenvalue, and far quicker to find.
        strongest = math.sqrt(np.linalg.norm(centred @ centred.T))
        return Shape(strongest, float(np.vdot(centred, centred)))


@dataclass(frozen=True)
class Evidence:
    """A sample of ``draws`` draws in each repetition, whose chosen repetition has a mean of norm ``mean_norm``."""

    draws: int
    repetitions: int
    mean_norm: float
    shape: Shape
    symmetric: bool  # whether it is of a Gram matrix, where no term can point against another

    def bound(self, delta: float, draws: int | None = None) -> float:
        """The error that is passed with probability at most about ``delta``.

        With ``draws``, it is a forecast for a sample of that size from the same terms.
        """
        draws = draws or self.draws
        proven = Spread(1.0, 1.0).radius(draws, delta, self.repetitions)
        if self.draws < FEWEST_FOR_SAMPLE_BOUND:
            return proven
        # If every repetition is within its bound, so is the one that the vote chose.
        return min(proven, self._estimated(min(_MARGIN * delta / self.repetitions, _LARGEST_LEVEL), draws))

    def _estimated(self, level: float, draws: int) -> float:
        rarity = -math.log(level)
        variance = max(0.0, 1 - self.mean_norm**2) * self.draws / (self.draws - 1)
        # No term lies farther than this from the mean.
        reach = math.hypot(1, self.mean_norm) if self.symmetric else 1 + self.mean_norm

        # The sample's variance is known, but the probe may have overlooked how much of it lies in one direction.
        seen = variance * self.shape.strongest
        overlooked = _OVERLOOKED * reach**2 * rarity * (1 / probe_size(draws) - 1 / draws)
        strongest = min(variance, seen + overlooked)
        squares = min(variance**2 * self.shape.squares + strongest**2 - seen**2, variance * strongest)
        gaussian = _gaussian_quantile(variance, squares, strongest, level) / draws

        # The sample itself may hold too few of a rare group of terms, and then shows too little variance along it.
        # A group that it missed altogether moves the result by up to `missed`. For one that it met, the error e along
        # the group solves e² = shown + missed · e, as in Wilson's interval. What is shown counts one more member,
        # since the shape leaves out each draw's likeness to itself.
        missed = reach * rarity / draws
        shown = (strongest + reach**2 / draws) * float(special.chdtri(1, level)) / draws
        along = missed / 2 + math.sqrt(missed**2 / 4 + shown)
        return math.sqrt(gaussian + missed * min(along, missed * max(1.0, _SKEW * rarity)))


def _gaussian_quantile(total: float, squares: float, largest: float, level: float) -> float:
    """What a Gaussian vector's squared norm passes with probability ``level``.

    Its variances add up to ``total``, their squares add up to ``squares``, and none is above ``largest``. The tail
    is heaviest when as many as possible equal ``largest``, and the others are so small that they add a constant.
    """
    if largest <= 1e-9 * total:
        return total
    freedom = squares / largest**2
    return total + largest * (float(special.chdtri(freedom, level)) - freedom)
