"""A small model of what each way of multiplying costs.

Only ratios between its answers are used. Each engine reports its own rates. Those here were measured on the machine
in docs/benchmarks.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparkmm import limits, machine
from sparkmm.algorithms import exact
from sparkmm.distributed import norm_pass, passes
from sparkmm.distributed.pairing import Pairs
from sparkmm.distributed.source import Source, View, learnt_of, resources_for
from sparkmm.engine import Rates
from sparkmm.maths import kernels

FLOPS = 4e10  # per core, in BLAS
# Core-seconds for a gigabyte, like `Source.pace`.
_TRANSFORM_PACE = 0.5
_RESIDENT_SECONDS = 0.1  # to go through a gigabyte that is in memory already
_TYPICAL_RANK = 32


@dataclass(frozen=True)
class Cost:
    passes: int = 0
    bytes: float = 0.0
    flops: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.passes + other.passes,
            self.bytes + other.bytes,
            self.flops + other.flops,
            self.seconds + other.seconds,
        )


def _sources(a: View, b: View) -> list[Source]:
    return [a.source] if a.source is b.source else [a.source, b.source]


def _cores(a: View, b: View) -> int:
    return resources_for(a.source, b.source).cores


def _rates(a: View, b: View) -> Rates:
    return resources_for(a.source, b.source).rates


def _scan(source: Source) -> Cost:
    if source.is_resident:
        return Cost(0, source.nbytes, 0, source.nbytes * _RESIDENT_SECONDS * 1e-9)
    holder, room = source.holder, resources_for(source)
    work = holder.nbytes * (holder.pace if holder.cache is None else room.rates.cache_pace)
    work += 0 if holder is source else source.nbytes * _TRANSFORM_PACE
    return Cost(0, holder.nbytes, 0, room.rates.job_seconds + work * 1e-9 / room.cores)


def _pass(a: View, b: View) -> Cost:
    return sum(map(_scan, _sources(a, b)), Cost(passes=1))


def _fetch(view: View, rows: float) -> Cost:
    source = view.source
    nbytes = passes.size_of_rows(source, rows)
    if view.transposed:
        return _scan(source)
    if source.random_access:
        return Cost(0, nbytes, 0, nbytes * 1e-9 + 2e-5 * min(rows, 1000))
    if (cache := source.holder.cache) is not None and cache.held.skips_rows:
        room = resources_for(source)
        sliced = Cost(0, nbytes, 0, 2 * room.rates.job_seconds + nbytes * 3e-9 / room.cores)
        return min(sliced, _scan(source), key=lambda cost: cost.seconds)
    return _scan(source)


def _fetches(a: View, b: View, rows: float) -> Cost:
    return sum((_fetch(view, rows) for view in {a, b}), Cost(passes=1))


def _arithmetic(a: View, b: View, rows: float | None, cores: int) -> Cost:
    """The product of all the terms, or of ``rows`` of them."""
    count = max(1, min(a.shape[0], b.shape[0]) if a.transposed or b.transposed else Pairs(a.source, b.source).stored)
    work, share = exact.work(a, b), 1.0 if rows is None else min(1.0, rows / count)
    in_blas = count * share * a.shape[1] * b.shape[1] * (1 if a == b else 2)
    if exact.is_sparse(a, b):
        if rows is not None and not (a.transposed or b.transposed):  # the longest rows are drawn most
            lengths = [passes.size_of_rows(view.source, 1) / 12 for view in (a, b)]
            share = max(share, min(1.0, rows * lengths[0] * lengths[1] / max(work, 1)))
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY
    elif a.source.is_sparse or b.source.is_sparse:
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY / 10
    else:
        flops = effort = in_blas
    return Cost(0, 0, flops, (min(effort, in_blas) if exact.sums_densely(a, b) else effort) / FLOPS / cores)


def _partials(a: View, b: View) -> Cost:
    if not exact.summable(a, b):
        return Cost()
    return Cost(seconds=min(_cores(a, b), 8) * exact.result_bytes(a, b) * _rates(a, b).collect_pace * 1e-9)


def _shuffle(a: View, b: View, nbytes: float) -> Cost:
    rates = _rates(a, b)
    return Cost(seconds=rates.job_seconds + nbytes * rates.shuffle_pace * 1e-9 / _cores(a, b))


def exact_product(a: View, b: View) -> Cost:
    cost = _pass(a, b) + _arithmetic(a, b, None, _cores(a, b)) + _partials(a, b)
    route = exact.route(a, b)
    if route in ("panels", "transpose and sum") or (route == "sum" and Pairs(a.source, b.source).route == "shuffle"):
        cost += _shuffle(a, b, cost.bytes * (8 if route == "panels" else 1))
    return cost


def sweep(source: Source, vectors: int) -> Cost:
    """A pass that multiplies by a thin matrix and back."""
    view, flops = View(source), 4.0 * vectors * exact.entries(View(source))
    effort = 1.5 * flops * (kernels.SPARSE_PENALTY / 10 if source.is_sparse else 1) + 8.0 * source.stored * vectors**2
    return _pass(view, view) + Cost(0, 0, flops, effort / FLOPS / _cores(view, view))


def bringing(source: Source, rows: int) -> Cost:
    """Fetching rows to the driver."""
    pace = 1.0 if source.random_access else resources_for(source).rates.collect_pace
    return _fetches(View(source), View(source), rows) + Cost(seconds=passes.size_of_rows(source, rows) * pace * 1e-9)


def one_pass(a: View, b: View, method: str, rows: int) -> Cost:
    """Selecting ``rows`` terms, or sketching into that many, and multiplying them on the driver."""
    each = {"select": 2, "countsketch": 2, "gaussian": 2 * rows}[method]
    flops = each * sum(exact.entries(View(source)) for source in _sources(a, b))
    reading = _pass(a, b) + Cost(0, 0, flops, flops / FLOPS / _cores(a, b))
    return reading + _arithmetic(a, b, rows, machine.cores())


def pilot(a: View, b: View) -> Cost:
    return Cost() if learnt_of(a, b).pilot else _fetches(a, b, 512) + Cost(seconds=0.05)


def before_drawing(a: View, b: View, hybrid: bool) -> Cost:
    """The pilot and the norm pass, or nothing where their results are kept."""
    known = learnt_of(a, b)
    if known.hybrid if hybrid else known.optimal:
        return Cost()
    if not (hybrid and norm_pass.can_deflate(a, b)):
        return Cost() if norm_pass.has_norms(a) and norm_pass.has_norms(b) else _pass(a, b)
    rank = known.pilot.rank if known.pilot else _TYPICAL_RANK
    flops = 4.0 * rank * sum(exact.entries(View(source)) for source in _sources(a, b))
    return pilot(a, b) + _pass(a, b) + Cost(0, 0, flops, 1.5 * flops / FLOPS / _cores(a, b))


def _summing(a: View, b: View, rows: float) -> dict[str, Cost]:
    nbytes = sum(passes.size_of_rows(view.source, rows) for view in {a, b} if not view.transposed)
    places = {}
    if a.transposed or b.transposed:
        # Measuring the sample takes two more passes over the operand that stays distributed.
        places["driver" if nbytes <= limits.BROADCAST_BYTES else "executors"] = (
            _pass(a, b) + _pass(a, b) + _arithmetic(a, b, 2 * rows, _cores(a, b))
        )
        return places
    both_resident = a.source.is_resident and b.source.is_resident
    if nbytes <= limits.BROADCAST_BYTES or both_resident:
        pace = 1.0 if a.source.random_access and b.source.random_access else _rates(a, b).collect_pace
        places["driver"] = _arithmetic(a, b, rows, machine.cores()) + Cost(seconds=0.01 + nbytes * pace * 1e-9)
    if not both_resident:
        cores = _cores(a, b)
        overhead = Cost(seconds=3 * _rates(a, b).job_seconds * len({a, b}) + nbytes * 3e-9 / cores)
        overhead += Cost() if a == b else _shuffle(a, b, nbytes)
        places["executors"] = _arithmetic(a, b, rows, cores) + _partials(a, b) + overhead
    if not exact.summable(a, b):  # once to measure the sample, and again where the blocks are used
        places = {place: replace(cost, seconds=2 * cost.seconds) for place, cost in places.items()}
    return places


def place_of_sum(a: View, b: View, rows: float) -> str:
    """Whether to send the sampled rows to the "driver", or sum them on the "executors"."""
    places = _summing(a, b, rows)
    return min(places, key=lambda place: places[place].seconds)


def sample(a: View, b: View, rows: float) -> Cost:
    """Fetching and summing ``rows`` distinct terms."""
    return _fetches(a, b, rows) + _summing(a, b, rows)[place_of_sum(a, b, rows)]
