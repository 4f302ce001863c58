"""Choose the cheapest method that meets a request, and say why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparkmm import estimator, onepass, text, views
from sparkmm.engine import costs, products, terms
from sparkmm.engine.costs import Cost
from sparkmm.engine.source import View
from sparkmm.maths import bounds
from sparkmm.request import ASKED_FOR, ONE_PASS, Request

# Sampling must promise to take less than this share of the exact product's time...
_WORTHWHILE = 0.8
# ...looking into it must be able to save this much, so that a wasted pilot is a small loss...
_WORTH_A_PILOT = 0.6
# ...and where nothing forecasts the sample's size, a trial may risk this much.
_WORTH_A_TRIAL = 0.2


@dataclass(frozen=True)
class Plan:
    """What a product would do, and what that would cost. Printing it gives a short account.

    Attributes
    ----------
    method, reason : str
    shape : tuple of int
        The result's.
    samples : int
        The forecast of terms per repetition. Under ``rtol`` the run may grow it, or end exact.
    summed_on : str
        "driver", "executors" (by ``treeAggregate``), or "blocks" when the result stays distributed.
    passes, bytes, flops
        Reads of the data still to make, the bytes they bring into Python, and the arithmetic.
    seconds, exact_seconds : float
        The cost model's times for this plan and for the exact product. Trust their ratio only.
    """

    method: str
    reason: str
    shape: tuple[int, int]
    samples: int
    summed_on: str
    passes: int
    bytes: float
    flops: float
    seconds: float
    exact_seconds: float

    def _lines(self) -> list[tuple[str, str]]:
        place = "left in distributed blocks" if self.summed_on == "blocks" else f"summed on the {self.summed_on}"
        exact = self.method == "exact"
        against = "" if exact else f", against {text.seconds(self.exact_seconds)} for the exact product"
        work = f"{text.count(self.passes, 'pass', 'passes')}, {text.size(self.bytes)}, {self.flops:.2g} flops"
        return [
            ("method", f"{self.method}, {'' if exact else 'about '}{text.count(self.samples, 'term')}, {place}"),
            ("because", self.reason),
            ("cost", f"{work}: roughly {text.seconds(self.seconds)}{against}"),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:<10}{line}" for name, line in self._lines())

    def _repr_html_(self) -> str:
        return views.plan(self)


def choose(a: View, b: View, request: Request) -> tuple[str, str]:
    """The method, and the reason for it. At most a pilot of a few hundred terms is read."""
    if request.method != "auto":
        return request.method, ASKED_FOR
    candidates = ["hybrid", "dkm"] if request.family == "optimal" else ["dkm"]
    if candidates[0] == "hybrid" and terms.known(a, b, "hybrid"):  # then dkm has nothing to save
        candidates.pop()
    if request.samples is not None:
        if request.samples >= products.term_count(a, b):
            return "exact", "the samples asked for cover every term"
        return candidates[0], "it is the most accurate for a given number of samples"

    exact = costs.exact(a, b).seconds
    least = {method: _cost(a, b, request, method, estimator.FEWEST_SAMPLES).seconds for method in candidates}
    hopeful = [method for method in candidates if least[method] < _WORTH_A_PILOT * exact]
    if not hopeful:
        return "exact", "sampling cannot win: reading the data costs more than the arithmetic it would save"

    forecasts = {method: _forecast(a, b, request, method) for method in hopeful}
    known = {method: samples for method, samples in forecasts.items() if samples is not None}
    if not known:
        if least[hopeful[0]] < _WORTH_A_TRIAL * exact:
            return hopeful[0], "a trial sample costs little beside the exact product"
        return "exact", "a trial sample would cost too much of what sampling might save"
    times = {method: _cost(a, b, request, method, samples).seconds for method, samples in known.items()}
    best = min(times, key=lambda method: times[method])
    count = products.term_count(a, b)
    if times[best] >= _WORTHWHILE * exact or known[best] >= count:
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
    if method == "hybrid" and terms.known(a, b, "hybrid") and terms.hybrid(a, b).deflation is not None:
        return estimator.first_size(terms.hybrid(a, b), request.rtol)
    # A uniform pilot misses the few long rows that decide a sparse product, and cannot be cut from columns.
    if a.transposed or b.transposed or products.is_sparse(a, b):
        return None
    error = request.rtol / estimator.TYPICAL_BOUND
    return max(estimator.FEWEST_SAMPLES, math.ceil(terms.pilot(a, b).samples_for(error, method == "hybrid")))


def _distinct(a: View, b: View, request: Request, samples: int) -> int:
    return min(samples * (request.repetitions or 1), products.term_count(a, b))


def _cost(a: View, b: View, request: Request, method: str, samples: int) -> Cost:
    cost = costs.sample(a, b, _distinct(a, b, request, samples))
    if method == "dkm" and request.rtol is not None:  # a first small sample finds the product's norm
        cost += costs.sample(a, b, _distinct(a, b, request, min(samples, estimator.TRIAL_SAMPLES)))
    needs_norms = request.family != "uniform" or request.samples is None
    return cost + costs.before_drawing(a, b, method == "hybrid") if needs_norms else cost


def describe(a: View, b: View, request: Request) -> Plan:
    method, reason = choose(a, b, request)
    exact = costs.exact(a, b)
    samples, cost = products.term_count(a, b), exact
    place = "driver" if a.source.near and b.source.near else "executors"
    if method in ONE_PASS:
        size = onepass.first_size(a, b, request)
        stop = None if a.transposed or b.transposed else onepass.reason_to_stop(a.source, b.source, request, size)
        if stop is None:
            samples, place, cost = size, "driver", costs.one_pass(a, b, method, size * onepass.repetitions(request))
        else:
            method, reason = "exact", stop
    elif method != "exact":
        forecast = _forecast(a, b, request, method) or estimator.TRIAL_SAMPLES
        samples = min(forecast, samples) if method == "hybrid" else forecast
        cost = _cost(a, b, request, method, samples)
        place = costs.place_of_sum(a, b, _distinct(a, b, request, samples))
    if products.route(a, b) not in ("sum", "transpose and sum"):
        place = "blocks"
    shape = a.shape[1], b.shape[1]
    return Plan(
        method,
        reason,
        shape,
        samples,
        place,
        cost.passes,
        cost.bytes,
        cost.flops,
        cost.seconds,
        exact.seconds,
    )
