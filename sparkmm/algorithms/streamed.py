"""The hybrid product in one pass, for data whose rows cannot be fetched without reading the rest, such as Parquet.

A pilot sets the rate at which terms are drawn. The pass that deflates the terms then draws and sums them as they go
by (see `maths.arrivals`), so no row is fetched or held. Only a sample that misses ``rtol`` takes another pass.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.algorithms import costs, exact, overlaps
from sparkmm.algorithms.estimate import Estimate
from sparkmm.algorithms.outcome import Accuracy, InFull
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.sampler import FEWEST_SAMPLES, TYPICAL_BOUND
from sparkmm.algorithms.summing import Drawn, Sums
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import fetch, norm_pass, passes, pilots
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import View
from sparkmm.maths import bounds, kernels, projecting, sampling, streams
from sparkmm.maths.arrivals import Arrivals
from sparkmm.maths.blocks import Floats
from sparkmm.maths.deflation import Deflation, Directions
from sparkmm.maths.rounding import Measured

NAME = "streamed"
_HEADROOM = 1.2  # of a second attempt, whose own bound will differ from the first's
_LEAST_ROUNDED_RANK, _FINEST_ROUNDED = 32, 1e-3
_PROBING_FLOPS = 35  # for each value
_PROBES_SHARE = 0.01  # of an attempt's delta
_HANDLING_FLOPS = 400  # what copying, scaling and sending a drawn value cost, as so much arithmetic


def applies(a: View, b: View) -> bool:
    """Each task sums two parts of the product: what it draws, and its heavy terms."""
    return not (a.source.is_sparse or b.source.is_sparse) and exact.summable(a, b, copies=2)


@dataclass(frozen=True)
class Sizing:
    """What the pilot settles. It follows from the data and the request, and not from the machine."""

    rank: int
    is_rounded: bool  # whether the rows are projected in float32
    draws: int  # that are expected, if no term is heavy
    terms: int  # that are expected to be used, whether drawn or heavy


def sizing(a: View, b: View, rtol: float) -> Sizing:
    """The rank of deflation that takes the least arithmetic in all."""
    study, (m, p), operands = pilots.study(a, b, quick=True), (a.shape[1], b.shape[1]), {a, b}
    values = sum(view.shape[1] for view in operands)

    def for_rank(rank: int) -> Sizing:
        draws = max(FEWEST_SAMPLES, math.ceil(study.samples_for(rtol / TYPICAL_BOUND, rank, heavy_terms=False)))
        is_steady = study.share_left(rank) >= 20 * projecting.rounding_margin(m, rank) and rtol >= _FINEST_ROUNDED
        return Sizing(
            rank, a == b and rank >= _LEAST_ROUNDED_RANK and is_steady, draws, math.ceil(study.terms_among(draws, rank))
        )

    def flops(found: Sizing) -> float:
        each = m * p * len(operands) + values * (4 * found.rank + _HANDLING_FLOPS)
        passing = 2 * found.rank + _PROBING_FLOPS if found.is_rounded else 4 * found.rank
        return passing * study.terms * values + found.terms * each

    return min(map(for_rank, study.ranks), key=flops)


@dataclass(frozen=True)
class _Pass:
    """What a task has gathered."""

    arrivals: Arrivals
    total: Floats  # see `Projecting`

    def merge(self, other: _Pass) -> _Pass:
        return _Pass(self.arrivals.merge(other.arrivals), self.total + other.total)


class Streamed:
    """A `tolerance.Method`, whose size is the number of draws that the pilot expects. ``reason`` says why it runs."""

    def __init__(self, a: View, b: View, request: Request, reason: str) -> None:
        assert request.rtol is not None
        self.a, self.b, self.request, self.reason, self._rtol = a, b, request, reason, request.rtol
        self._study, self._sizing = pilots.study(a, b, quick=True), sizing(a, b, request.rtol)
        self._directions = self._study.directions(self._sizing.rank)
        self._terms_for_a_draw = self._sizing.terms / self._sizing.draws

    def first_size(self) -> int:
        return self._sizing.draws

    def next_size(self, found: Accuracy, size: int, number: int) -> int:
        error = self._rtol / (1 + self._rtol) * found.likely_norm
        return max(2 * size, bounds.squared_ratio(_HEADROOM * found.bound * math.sqrt(size), error))

    def verdict(self, size: int) -> InFull | None:
        a, b, request, terms = self.a, self.b, self.request, size * self._terms_for_a_draw
        name = "exact" if request.method == "auto" else NAME
        if terms >= exact.term_count(a, b) or not 0 < self._study.weight(self._sizing.rank) < math.inf:
            return InFull("the sample would hold every term, so none was left out", name)
        if request.method == "auto":
            cost = costs.streamed(a, b, self._sizing.rank, terms, self._sizing.is_rounded)
            if cost.seconds >= costs.in_full(a, b, request)[1].seconds:
                return InFull(f"sampling cannot win: this accuracy would take about {math.ceil(terms):,} terms")
        return None

    def _read(self, size: int, number: int) -> tuple[Arrivals, Deflation | None, Measured]:
        a, b = self.a.source, self.b.source
        deadline, operands = size / self._study.weight(self._sizing.rank), len({a, b})
        key = streams.key(self.request.seed, streams.Stage.STREAMED, number)
        start = (a.width, b.width), a is b, deadline, key, bounds.probe_size(4 * max(size, bounds.PROBE_DRAWS))

        def gather(part: Iterator[Pair], step: projecting.Projecting, directions: Directions | None) -> _Pass:
            arrivals, total = Arrivals(*start), step.zero()
            for pair in part:
                thin, added = step(pair)
                arrivals.offer(thin.index, thin.data[:, 1], [block.data for block in pair[:operands]], directions)
                with np.errstate(over="ignore", invalid="ignore"):
                    total += added
            return _Pass(arrivals.flush(directions), total)

        step = norm_pass.projecting(a, b, self._directions, self.request.seed if self._sizing.is_rounded else None)
        nbytes = 2 * exact.result_bytes(self.a, self.b)
        found = passes.fold(Pairs(a, b), gather, _Pass.merge, step, self._directions, nbytes=nbytes, what="sampling")
        if not math.isfinite(found.arrivals.light_weight):
            raise kernels.overflow()
        return found.arrivals, norm_pass.finished(step, found.total, a), step.rounding_error(found.total)

    def _drawn(self, arrivals: Arrivals) -> Drawn:
        """The rows are fetched only if the product's factors are asked for."""
        ids, weights, counts = arrivals.listing()
        draws = sampling.counted(ids, weights / (arrivals.light_weight or 1.0), counts)
        bases = self._directions or (None, None)
        left = fetch.terms(self.a, draws.ids, bases[0], to_driver=False)
        return Drawn(left, left if self.a == self.b else fetch.terms(self.b, draws.ids, bases[1], False), draws)

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        arrivals, exact_part, rounded = self._read(size, number)
        drawn, weight = self._drawn(arrivals), arrivals.light_weight
        count, heavy = drawn.draws.count, int(drawn.draws.fixed.sum())
        parts = arrivals.sums(count, with_heavy=bool(heavy))
        unit = max(weight, *(float(np.abs(part.data).max(initial=0)) for part in parts[1:]), 0.0) or 1.0
        probe = arrivals.probe(count) if count else np.zeros((0, 0))
        sums = Sums(drawn, lambda: unit, overlaps.of_sums(parts, probe, unit))
        estimate = Estimate(sums, None, exact_part)
        delta = self.request.delta * bounds.share_of_delta(number, trial=False)
        # If nothing was drawn, what was left out is no larger than its weight.
        sampled = Accuracy(weight, weight, weight, estimate.norm)
        sampled = estimate.accuracy(weight, (1 - _PROBES_SHARE) * delta) if count else sampled
        accuracy = sampled.with_more(rounded.estimate, rounded.bound(_PROBES_SHARE * delta))
        yield Attempt(lambda: accuracy, lambda: estimate.outcome(lambda: accuracy, NAME, self.reason, count + heavy))
