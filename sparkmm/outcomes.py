"""What a method hands back, and how it does so from weighted terms: sum them, vote, and measure the result."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.engine import fetch, folding, overlaps, products
from sparkmm.engine.source import View
from sparkmm.maths import boosting, bounds, kernels
from sparkmm.maths.boosting import Selection
from sparkmm.maths.bounds import Spread
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.evidence import Evidence, Shape
from sparkmm.maths.sampling import Draws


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
class Exact:
    """A method's verdict that the exact product should be computed instead, and the name to give it."""

    reason: str
    method: str = "exact"


class Sample:
    """The terms that ``draws`` names, held in ``a`` and ``b``. ``unit`` gives about the size of one draw."""

    def __init__(
        self, a: View, b: View, draws: Draws, unit: Callable[[], float], deflation: Deflation | None = None
    ) -> None:
        self.a, self.b, self.draws, self.deflation = a, b, draws, deflation
        self._find_unit = unit
        self._measured: overlaps.Overlaps | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep the fetched rows on the executors meanwhile, so that the data is read once."""
        fetched = {view.source for view in (self.a, self.b) if not view.transposed}
        try:
            for source in fetched:
                source.persist()
            yield
        finally:
            for source in fetched:
                source.unpersist()

    @functools.cached_property
    def _unit(self) -> float:
        return self._find_unit() or 1.0

    @property
    def _overlaps(self) -> overlaps.Overlaps:
        if self._measured is None:
            self._measured = overlaps.measure(self.a, self.b, self.draws, self._unit)
        return self._measured

    @functools.cached_property
    def selection(self) -> Selection | None:
        count = self.draws.repetitions
        return boosting.vote(self._overlaps.parts[:count, :count], self._unit) if count > 1 else None

    @property
    def _chosen(self) -> list[int]:
        """The parts that make up the result: the winning repetition, and the heavy terms."""
        heavy = [self.draws.repetitions] if self.draws.fixed.any() else []
        return [self.selection.winner if self.selection else 0, *heavy]

    def _norm_of(self, parts: list[int]) -> float:
        return self._unit * math.sqrt(max(0.0, self._overlaps.parts[np.ix_(parts, parts)].sum()))

    @property
    def drawn_norm(self) -> float:
        return self._norm_of(self._chosen[:1])

    @property
    def norm(self) -> float:
        """The result's. The deflated terms are orthogonal to the exact part."""
        return math.hypot(self._norm_of(self._chosen), self.deflation.norm() if self.deflation else 0.0)

    def accuracy(self, weight: float, delta: float) -> Accuracy:
        """For draws with optimal probabilities, from terms whose total is ``weight``."""
        count, repetitions, drawn = self.draws.count, self.draws.repetitions, self.drawn_norm
        proven = Spread(weight, weight).radius(count, delta, repetitions)
        evidence = Evidence(count, repetitions, drawn / weight, Shape.of(self._overlaps.probe), self.a == self.b)
        bound = min(weight * evidence.bound(delta), proven)
        return Accuracy(bounds.error_estimate(weight, drawn, count), bound, proven, self.norm, evidence)

    def _scaled(self) -> tuple[View, View]:
        """The winning repetition's terms, each scaled by the root of its weight."""
        roots = np.sqrt(self.draws.of(self._chosen[0]))
        left = fetch.scaled(self.a, roots)
        return left, left if self.a == self.b else fetch.scaled(self.b, roots)

    def _factors(self) -> tuple[View, View]:
        left, right = self._scaled()
        if self.deflation is None:
            return left, right
        more = self.deflation.terms()
        return fetch.extended(left, more[0]), fetch.extended(right, more[1])

    def _value(self) -> View:
        sums = None if self._measured is None else self._measured.sums
        if sums is not None:
            value = products.as_result(functools.reduce(kernels.add, [sums[i] for i in self._chosen]), self.a, self.b)
            sums.clear()  # the other repetitions are not kept
        elif self.deflation is not None and not products.summable(self.a, self.b):
            return products.product(*self._factors())
        else:
            value = products.product(*self._scaled())
        if self.deflation is not None:
            total = folding.gather(value.source).data
            kernels.add_product(total, *self.deflation.terms())
            if self.a == self.b:
                kernels.mirror(total)
        return value

    def outcome(self, accuracy: Callable[[], Accuracy], method: str, reason: str, samples: int) -> Outcome:
        selection, repetitions = self.selection, self.draws.repetitions
        value, measured = self._value(), self._measured is not None
        return Outcome(value, self._factors, accuracy, method, reason, samples, repetitions, selection, None, measured)


def needed_norm(found: Accuracy) -> float:
    """The product's norm, to size a larger sample by.

    The estimate's norm includes its noise. A product lost in that noise is taken to be a third of it.
    """
    noise = min(1.0, found.estimate / found.norm) if found.norm else 1.0
    return max(found.norm * math.sqrt(1 - noise**2), found.estimate / 3)
