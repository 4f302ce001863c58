"""Fetch the terms that were drawn, and sum them."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms import costs, exact, overlaps
from sparkmm.algorithms.overlaps import Overlaps
from sparkmm.distributed import fetch
from sparkmm.distributed.source import View
from sparkmm.maths import kernels
from sparkmm.maths.deflation import Deflation
from sparkmm.maths.sampling import Draws


@dataclass(frozen=True)
class Drawn:
    """The terms that ``draws`` names. Row ``j`` of ``a`` and of ``b`` is the term ``draws.ids[j]``."""

    a: View
    b: View
    draws: Draws

    def scaled(self, repetition: int) -> tuple[View, View]:
        """C and R, with CᵀR that repetition's sum: each of its terms times the root of its weight in the sum."""
        roots = np.sqrt(self.draws.of(repetition))
        left = fetch.scaled(self.a, roots)
        return left, left if self.a == self.b else fetch.scaled(self.b, roots)


@contextlib.contextmanager
def fetched(
    a: View, b: View, draws: Draws, *, deflation: Deflation | None = None, hold: bool = True
) -> Iterator[Drawn]:
    """The drawn terms, less their strong directions if there is a ``deflation``.

    They go to the driver if summing them there is quicker. Otherwise the engine can ``hold`` them meanwhile, so that
    measuring and summing them reads the operands only once.
    """
    to_driver = costs.place_of_sum(a, b, len(draws.ids)) == "driver"
    left = fetch.terms(a, draws.ids, deflation.left if deflation else None, to_driver)
    right = left if a == b else fetch.terms(b, draws.ids, deflation.right if deflation else None, to_driver)
    held = {view.source for view in (left, right) if hold and not view.transposed}
    try:
        for source in held:
            source.persist_if_it_fits()
        yield Drawn(left, right, draws)
    finally:
        for source in held:
            source.unpersist()


class Sums:
    """The sum of each *part* of a sample: one for each repetition, and a last one for the heavy terms if there are any.

    The vote and the error bar need only the parts' inner products, which often cost far less than the parts. So nothing
    is computed until it is asked for. ``find_unit`` gives about the size of one draw, in which those are measured.
    """

    def __init__(self, drawn: Drawn, find_unit: Callable[[], float], measured: Overlaps | None = None) -> None:
        self.drawn, self._find_unit = drawn, find_unit
        self._overlaps = measured

    @functools.cached_property
    def unit(self) -> float:
        return self._find_unit() or 1.0

    @property
    def is_measured(self) -> bool:
        return self._overlaps is not None

    @property
    def overlaps(self) -> Overlaps:
        if self._overlaps is None:
            self._overlaps = overlaps.measure(self.drawn.a, self.drawn.b, self.drawn.draws, self.unit)
        return self._overlaps

    def with_heavy_terms(self, repetition: int) -> list[int]:
        draws = self.drawn.draws
        return [repetition, *([draws.repetitions] if draws.fixed.any() else [])]

    def norm(self, parts: list[int]) -> float:
        return self.unit * math.sqrt(max(0.0, self.overlaps.parts[np.ix_(parts, parts)].sum()))

    @property
    def are_formed(self) -> bool:
        """Whether measuring the parts had to form them, so that `total` costs nothing."""
        return self._overlaps is not None and bool(self._overlaps.sums)

    def total(self, repetition: int) -> View:
        """That repetition's sum, with the heavy terms. The other repetitions' sums are dropped."""
        formed = self.overlaps.sums if self.are_formed else None
        if formed is None:
            return exact.product(*self.drawn.scaled(repetition))
        found = functools.reduce(kernels.add, [formed[part] for part in self.with_heavy_terms(repetition)])
        formed.clear()
        return exact.as_result(found, self.drawn.a, self.drawn.b)
