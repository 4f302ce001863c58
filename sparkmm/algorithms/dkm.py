"""The sampled product of Drineas, Kannan and Mahoney.

``aᵀb`` is the sum of the terms aₖbₖᵀ. Draw c of them with replacement, term k with probability qₖ, and add up
aₖbₖᵀ/(c·qₖ). That is unbiased, and its error is least when qₖ follows the term's weight ‖aₖ‖‖bₖ‖.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

from sparkmm.algorithms import boosting, summing
from sparkmm.algorithms.estimate import Estimate
from sparkmm.algorithms.outcome import Accuracy
from sparkmm.algorithms.sampler import Sampler
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import terms
from sparkmm.distributed.source import Distribution
from sparkmm.maths import bounds, sampling
from sparkmm.maths.bounds import Spread


class Dkm(Sampler):
    name = "dkm"

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        a, b = self.a, self.b

        # Weigh: one pass finds the norms, and from them each term's probability.
        picker = terms.picker(self.weights) if self.weights else sampling.uniform_picker(max(a.shape[0], b.shape[0]))

        # Draw: on the driver, ``size`` indices for each repetition.
        draws = sampling.draw(picker, size, self.repetitions, self.request.seed, number)

        # Fetch: a second pass, in which a broadcast filter keeps only the drawn rows.
        with summing.fetched(a, b, draws, hold=self.needs_norms) as drawn:
            # Sum: each repetition's terms, over c·qₖ, added up in a tree.
            sums = summing.Sums(drawn, lambda: self.spread.rms)

            # Vote: the repetition that lies closest to a majority of the others.
            estimate = Estimate(sums, boosting.vote(sums))

            accuracy = functools.cache(lambda: self._accuracy(estimate, self.delta(number)))
            if self.needs_norms:
                accuracy()  # now, while the rows are held
            yield Attempt(accuracy, lambda: estimate.outcome(accuracy, self.name, self.reason, size))

    @functools.cached_property
    def weights(self) -> Distribution | None:
        """The probabilities that were asked for, or None for uniform ones."""
        request = self.request
        if self._is_optimal:
            return terms.optimal(self.a, self.b)
        if request.given is not None:
            return terms.given(request.given)
        return None if request.family == "uniform" else terms.one_sided(self.a if request.family == "left" else self.b)

    @property
    def _is_optimal(self) -> bool:
        """For a Gram matrix, both one-sided families are the optimal one."""
        return self.request.family == "optimal" or (self.a == self.b and self.request.family in ("left", "right"))

    @property
    def needs_norms(self) -> bool:
        """Only one uniform sample of a given size can do without them, until its error is asked for."""
        request = self.request
        return not (request.family == "uniform" and request.samples and request.repetitions == 1)

    @functools.cached_property
    def spread(self) -> Spread:
        if self._is_optimal and self.weights is not None:
            total = float(self.weights.index.tails[0])
            return Spread(total, total)
        return terms.spread(self.a, self.b, self.weights)

    def size_for(self, error: float, per_unit: float) -> int:
        return bounds.squared_ratio(self.spread.rms * per_unit, error)

    def _accuracy(self, estimate: Estimate, delta: float) -> Accuracy:
        if self._is_optimal:
            return estimate.accuracy(self.spread.rms, delta)
        # With other probabilities a rare heavy term can hide from the sample, so only the theorem's bound is trusted.
        count = estimate.draws.count
        proven, most = self.spread.radius(count, delta, self.repetitions), terms.optimal(self.a, self.b).index.total
        typical = bounds.error_estimate(self.spread.rms, min(estimate.drawn_norm, most), count)
        return Accuracy(typical, proven, proven, estimate.norm)
