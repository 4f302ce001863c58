"""Choose the cheapest method that meets a request, and say why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.algorithms import costs, exact, hybrid, sampler
from sparkmm.algorithms.costs import Cost
from sparkmm.algorithms.one_pass import OnePass
from sparkmm.algorithms.request import ASKED_FOR, Request
from sparkmm.algorithms.select import Select
from sparkmm.algorithms.sketch import Sketching
from sparkmm.distributed import terms
from sparkmm.distributed.source import View, learnt_of
from sparkmm.maths import bounds

ONE_PASS: dict[str, type[OnePass]] = {"select": Select, "countsketch": Sketching, "gaussian": Sketching}

# Sampling must promise to take less than this share of the exact product's time...
_WORTHWHILE = 0.8
# ...looking into it must be able to save this much, so that a wasted pilot is a small loss...
_WORTH_A_PILOT = 0.6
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
    if request.method != "auto":
        return request.method, ASKED_FOR
    candidates = ["hybrid", "dkm"] if request.family == "optimal" else ["dkm"]
    if candidates[0] == "hybrid" and learnt_of(a, b).hybrid:  # then dkm has nothing to save
        candidates.pop()
    if request.samples is not None:
        if request.samples >= exact.term_count(a, b):
            return "exact", "the samples asked for cover every term"
        return candidates[0], "it is the most accurate for a given number of samples"

    exact_seconds = costs.exact_product(a, b).seconds
    least = {method: _cost(a, b, request, method, sampler.FEWEST_SAMPLES).seconds for method in candidates}
    hopeful = [method for method in candidates if least[method] < _WORTH_A_PILOT * exact_seconds]
    if not hopeful:
        return "exact", "sampling cannot win: reading the data costs more than the arithmetic it would save"

    forecasts = {method: _forecast(a, b, request, method) for method in hopeful}
    known = {method: samples for method, samples in forecasts.items() if samples is not None}
    if not known:
        if least[hopeful[0]] < _WORTH_A_TRIAL * exact_seconds:
            return hopeful[0], "a trial sample costs little beside the exact product"
        return "exact", "a trial sample would cost too much of what sampling might save"
    times = {method: _cost(a, b, request, method, samples).seconds for method, samples in known.items()}
    best = min(times, key=lambda method: times[method])
    count = exact.term_count(a, b)
    if times[best] >= _WORTHWHILE * exact_seconds or known[best] >= count:
        need = f"about {known[best]:,} of the {count:,} terms" if known[best] < count else "every term"
        if "hybrid" in candidates and "hybrid" not in hopeful:  # it would need far fewer
            return "exact", f"sampling cannot win: hybrid's passes cost more than they save, and dkm would take {need}"
        return "exact", f"sampling cannot win: this accuracy would take {need}"
    return best, f"about {known[best]:,} of the {count:,} terms should give this accuracy"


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
    error = request.rtol / sampler.TYPICAL_BOUND
    return max(sampler.FEWEST_SAMPLES, math.ceil(terms.pilot(a, b).samples_for(error, method == "hybrid")))


def _distinct(a: View, b: View, request: Request, samples: int) -> int:
    return min(samples * (request.repetitions or 1), exact.term_count(a, b))


def _cost(a: View, b: View, request: Request, method: str, samples: int) -> Cost:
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
    elif method != "exact":
        forecast = _forecast(a, b, request, method) or sampler.TRIAL_SAMPLES
        samples = min(forecast, samples) if method == "hybrid" else forecast
        cost = _cost(a, b, request, method, samples)
        place = costs.place_of_sum(a, b, _distinct(a, b, request, samples))
    if exact.route(a, b) not in ("sum", "transpose and sum"):
        place = "blocks"
    shape = a.shape[1], b.shape[1]
    return Planned(method, reason, shape, samples, place, cost, exact_cost, engine.engine_for(placement).name)
