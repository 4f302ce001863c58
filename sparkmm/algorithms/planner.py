"""Choose the cheapest method that meets a request, and say why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.algorithms import costs, exact, hybrid, rounded, sampler, streamed
from sparkmm.algorithms.costs import Cost
from sparkmm.algorithms.one_pass import OnePass
from sparkmm.algorithms.request import ASKED_FOR, Request
from sparkmm.algorithms.select import Select
from sparkmm.algorithms.sketch import Sketching
from sparkmm.distributed import pilots, summed_gram
from sparkmm.distributed.source import View, learnt_of
from sparkmm.maths import bounds

ONE_PASS: dict[str, type[OnePass]] = {"select": Select, "countsketch": Sketching, "gaussian": Sketching}

IN_FULL = ("exact", rounded.NAME)
SUMMED_EARLY = "it was summed during the read that found the shape, and any sample would take another read"
# Sampling must promise to take less than this share of the time that adding every term takes...
_WORTHWHILE = 0.8
# ...looking into it must be able to save this much, so that a wasted pilot is a small loss...
_WORTH_A_PILOT = 0.7
# ...and where nothing forecasts the sample's size, a trial may risk this much.
_WORTH_A_TRIAL = 0.2


@dataclass(frozen=True)
class Planned:
    """What a product would do. The public `Plan` describes the fields."""

    method: str
    reason: str
    shape: tuple[int, int]
    samples: int
    summed_on: str
    cost: Cost
    exact_cost: Cost
    engine: str


def choose(a: View, b: View, request: Request) -> tuple[str, str]:
    """The method, and the reason for it. At most a pilot of a few hundred terms is read."""
    if settled := without_reading(a, b, request):
        return settled
    in_full, full_cost = costs.in_full(a, b, request)
    least = _hopeful(a, b, request)
    forecasts = {method: _forecast(a, b, request, method) for method in least}
    known = {method: samples for method, samples in forecasts.items() if samples is not None}
    if not known:
        first = next(iter(least))
        if least[first] < _WORTH_A_TRIAL * full_cost.seconds:
            return first, "a trial sample costs little beside the exact product"
        return in_full, "a trial sample would cost too much of what sampling might save"
    times = {method: _cost(a, b, request, method, samples).seconds for method, samples in known.items()}
    best, count = min(times, key=lambda method: times[method]), exact.term_count(a, b)
    if times[best] >= _WORTHWHILE * full_cost.seconds or known[best] >= count:
        fewest = min(known.values())
        need = f"about {fewest:,} of the {count:,} terms" if fewest < count else "every term"
        if list(known) == ["dkm"] and request.family == "optimal":  # hybrid would need far fewer
            return in_full, f"sampling cannot win: hybrid's passes cost more than they save, and dkm would take {need}"
        return in_full, f"sampling cannot win: this accuracy would take {need}"
    return best, f"about {known[best]:,} of the {count:,} terms should give this accuracy"


def without_reading(a: View, b: View, request: Request) -> tuple[str, str] | None:
    """As `choose`, or None if that needs a pilot."""
    if request.method == streamed.NAME and not streamed.applies(a, b):
        return "hybrid", "the method 'streamed' needs dense operands that are held by terms, and a small result"
    if request.method != "auto":
        return request.method, ASKED_FOR
    if a == b and (recipe := summed_gram.early_recipe(a.source)) is not None:
        return "exact" if recipe.rounding_seed is None else rounded.NAME, SUMMED_EARLY
    if request.samples is not None:
        if request.samples >= exact.term_count(a, b):
            return "exact", "the samples asked for cover every term"
        return _candidates(a, b, request)[0], "it is the most accurate for a given number of samples"
    if not _hopeful(a, b, request):
        reason = "sampling cannot win: reading the data costs more than the arithmetic it would save"
        return costs.in_full(a, b, request)[0], reason
    return None


def _candidates(a: View, b: View, request: Request) -> list[str]:
    if request.family != "optimal":
        return ["dkm"]
    if learnt_of(a, b).hybrid:  # then the others have nothing to save
        return ["hybrid"]
    # The norms that "hybrid" keeps make later calls quick, but only where a fetch is.
    is_read_whole = not all(view.source.skips_rows or view.source.holder.cache for view in (a, b))
    if not (is_read_whole and streamed.applies(a, b)) or request.samples is not None or request.repetitions != 1:
        return ["hybrid", "dkm"]
    return ["hybrid", "dkm", "select" if request.rtol is None else streamed.NAME]


def _hopeful(a: View, b: View, request: Request) -> dict[str, float]:
    """The methods that could win with their smallest sample, and the seconds that this would take."""
    most = _WORTH_A_PILOT * costs.in_full(a, b, request)[1].seconds
    least = {name: _cost(a, b, request, name, None).seconds for name in _candidates(a, b, request)}
    return {name: seconds for name, seconds in least.items() if seconds < most}


def _forecast(a: View, b: View, request: Request, method: str) -> int | None:
    if request.samples is not None:
        return request.samples
    if request.family != "optimal":
        return None
    if request.eps is not None:
        return bounds.Spread(1.0, 1.0).draws_for(request.eps, request.delta, request.repetitions or 1)
    assert request.rtol is not None
    weights = learnt_of(a, b).hybrid
    if method == "hybrid" and weights is not None and weights.deflation is not None:
        return hybrid.size_for_rtol(weights, request.rtol)
    # A uniform pilot misses the few long rows that decide a sparse product, and cannot be cut from columns.
    if a.transposed or b.transposed or exact.is_sparse(a, b):
        return None
    if method == streamed.NAME:
        return streamed.sizing(a, b, request.rtol).terms
    study, error, is_hybrid = pilots.study(a, b, quick=True), request.rtol / sampler.TYPICAL_BOUND, method == "hybrid"
    return max(sampler.FEWEST_SAMPLES, math.ceil(study.samples_for(error, study.usual_rank * is_hybrid, is_hybrid)))


def _distinct(a: View, b: View, request: Request, samples: int) -> int:
    return min(samples * (request.repetitions or 1), exact.term_count(a, b))


def _cost(a: View, b: View, request: Request, method: str, samples: int | None) -> Cost:
    """Without ``samples``, the least that the method can cost."""
    if method == streamed.NAME:
        assert request.rtol is not None
        if samples is None:
            return costs.streamed(a, b, 1, sampler.FEWEST_SAMPLES)
        sizing = streamed.sizing(a, b, request.rtol)
        return costs.streamed(a, b, sizing.rank, samples, sizing.is_rounded)
    samples = samples or sampler.FEWEST_SAMPLES
    if method == "select":
        selecting = Select(a, b, request, "")
        if selecting.nbytes(samples) > selecting.room:
            return Cost(seconds=math.inf)
        holding = costs.Cores.reading(a, b).collecting(2 * selecting.nbytes(samples))
        return costs.one_pass(a, b, method, _distinct(a, b, request, samples)) + Cost(seconds=holding)
    cost = costs.sample(a, b, _distinct(a, b, request, samples))
    if method == "dkm" and request.rtol is not None:  # a first small sample finds the product's norm
        cost += costs.sample(a, b, _distinct(a, b, request, min(samples, sampler.TRIAL_SAMPLES)))
    needs_norms = request.family != "uniform" or request.samples is None
    return cost + costs.before_drawing(a, b, method == "hybrid") if needs_norms else cost


def describe(a: View, b: View, request: Request) -> Planned:
    method, reason = choose(a, b, request)
    exact_cost, placement = costs.exact_product(a, b), max(a.source.placement, b.source.placement)
    samples, cost = exact.term_count(a, b), exact_cost
    place = "driver" if placement == engine.Placement.RESIDENT else "executors"
    if method in ONE_PASS:
        one_pass = ONE_PASS[method](a, b, request, reason)
        size = one_pass.first_size()
        verdict = None if a.transposed or b.transposed else one_pass.verdict(size)
        if verdict is None:
            samples, place, cost = size, "driver", costs.one_pass(a, b, method, size * one_pass.repetitions)
        else:
            method, reason = "exact", verdict.reason
    elif method == rounded.NAME:
        method, cost = (method, costs.rounded_product(a, b)) if rounded.applies(a, b) else ("exact", cost)
    elif method != "exact":
        forecast = _forecast(a, b, request, method) or sampler.TRIAL_SAMPLES
        samples = forecast if method == "dkm" else min(forecast, samples)
        cost = _cost(a, b, request, method, samples)
        place = place if method == streamed.NAME else costs.place_of_sum(a, b, _distinct(a, b, request, samples))
    if exact.route(a, b) not in ("sum", "transpose and sum"):
        place = "blocks"
    shape = a.shape[1], b.shape[1]
    return Planned(method, reason, shape, samples, place, cost, exact_cost, engine.engine_for(placement).name)
