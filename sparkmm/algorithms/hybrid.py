"""The hybrid product: two exact parts, and a sample of what is left.

The first exact part is the product's strong directions, which a pilot finds and the norm pass sums. Taking them out
of every term is called deflation. The second is the heaviest terms that remain. The rest are sampled as in `dkm`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

from sparkmm.algorithms import boosting, summing
from sparkmm.algorithms.estimate import Estimate
from sparkmm.algorithms.outcome import InFull
from sparkmm.algorithms.sampler import FEWEST_SAMPLES, TYPICAL_BOUND, Sampler, unless_a_trial_pays
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import norm_pass, pilots, terms
from sparkmm.distributed.source import Distribution, View, learnt_of
from sparkmm.maths import sampling
from sparkmm.maths.bounds import Spread


def weigh(a: View, b: View) -> Distribution:
    """The weights of the terms that are left after deflation, where the pilot shows that deflation pays."""
    known = learnt_of(a, b)
    if known.hybrid is None:
        directions = pilots.usual_directions(a, b)
        if directions is None:
            known.hybrid = terms.optimal(a, b)
        else:
            known.hybrid = terms.indexed(*norm_pass.deflated(a.source, b.source, directions))
    return known.hybrid


def size_for_rtol(weights: Distribution, rtol: float) -> int:
    """For deflated terms. The exact part's norm is taken as the least that the product's can be."""
    assert weights.deflation is not None
    error = rtol / (1 + rtol) * weights.deflation.norm() / TYPICAL_BOUND
    return max(FEWEST_SAMPLES, weights.index.samples_for(error))


class Hybrid(Sampler):
    name = "hybrid"

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        weights, heavy = weigh(self.a, self.b), self.heavy_count(size)
        picker, heavy_ids = terms.picker(weights, heavy), weights.index.heaviest.ids[:heavy]
        draws = sampling.draw(picker, size - heavy, self.repetitions, self.request.seed, number, heavy_ids)
        with summing.fetched(self.a, self.b, draws, deflation=weights.deflation) as drawn:
            sums = summing.Sums(drawn, lambda: self.spread.rms)
            estimate = Estimate(sums, boosting.vote(sums), weights.deflation)
            accuracy = estimate.accuracy(float(weights.index.tails[heavy]), self.delta(number))
            yield Attempt(lambda: accuracy, lambda: estimate.outcome(lambda: accuracy, self.name, self.reason, size))

    @functools.cached_property
    def spread(self) -> Spread:
        total = float(weigh(self.a, self.b).index.tails[0])
        return Spread(total, total)

    def heavy_count(self, size: int) -> int:
        return weigh(self.a, self.b).index.heavy_count(size)

    def size_for(self, error: float, per_unit: float) -> int:
        return weigh(self.a, self.b).index.samples_for(error / per_unit)

    @functools.cached_property
    def forecast(self) -> int | None:
        weights, rtol = weigh(self.a, self.b), self.request.rtol
        if weights.deflation is None or rtol is None:
            return None
        return unless_a_trial_pays(size_for_rtol(weights, rtol), weights.index.total, weights.deflation.norm())

    def verdict(self, size: int) -> InFull | None:
        """A sample that grows until it is the exact product is still this method, if the user named it."""
        found = super().verdict(size)
        if not self.is_zero and size >= weigh(self.a, self.b).index.heaviest.nonzero:
            found = InFull("the sample would hold every term, so each was added exactly")
        return InFull(found.reason, self.name) if found is not None and self.request.method == self.name else found
