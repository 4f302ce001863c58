"""What a method hands back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from sparkmm.distributed.source import View
from sparkmm.maths import bounds
from sparkmm.maths.boosting import Selection
from sparkmm.maths.evidence import Evidence


@dataclass(frozen=True)
class Accuracy:
    estimate: float = 0.0
    bound: float = 0.0
    proven: float = 0.0
    norm: float = 0.0  # of the result; left at zero when that is exact
    evidence: Evidence | None = None  # what the bound was estimated from, where it is not a formula's alone

    @property
    def relative(self) -> float:
        return bounds.relative(self.bound, self.norm)

    def with_more(self, estimate: float, bound: float) -> Accuracy:
        """With the error from another cause, whose bound is proven."""
        return Accuracy(math.hypot(self.estimate, estimate), self.bound + bound, self.proven + bound, self.norm)

    @property
    def likely_norm(self) -> float:
        """The true product's norm, by which to size a larger sample.

        The estimate's norm includes its noise. A product that is lost in that noise is taken to be a third of it.
        """
        noise = min(1.0, self.estimate / self.norm) if self.norm else 1.0
        return max(self.norm * math.sqrt(1 - noise**2), self.estimate / 3)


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
    shown: View | None = None  # the value with what is known of it put in, where that differs from aᵀb
    measured: bool = True  # whether the accuracy is known without another pass


@dataclass(frozen=True)
class InFull:
    """A verdict that every term should be added, and the name to give that. Only "rounded" is not exact."""

    reason: str
    method: str = "exact"
