"""A small model of what each way of multiplying costs.

Only ratios between its answers are used. The rates were measured on the machine in docs/benchmarks.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparkmm.engine import cluster, folding, limits, machine, normpass, products, terms
from sparkmm.engine.pairing import Pairs
from sparkmm.engine.source import Source, View
from sparkmm.maths import kernels

FLOPS = 4e10  # per core, in BLAS
JOB = 0.15  # seconds to run an empty job
# Core-seconds per gigabyte, like `Source.pace`.
CACHE_PACE = 0.55
SHUFFLE_PACE = 5.0
DRIVER_PACE = 6.0  # pickled, through the JVM, to one process
_TRANSFORM_PACE = 0.5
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
    return machine.cores() if a.source.near and b.source.near else cluster.resources().cores


def _scan(source: Source) -> Cost:
    if source.near:
        return Cost(0, source.nbytes, 0, source.nbytes * 1e-10)
    holder = source.holder
    work = holder.nbytes * (holder.pace if holder.cache is None else CACHE_PACE)
    work += 0 if holder is source else source.nbytes * _TRANSFORM_PACE
    return Cost(0, holder.nbytes, 0, JOB + work * 1e-9 / cluster.resources().cores)


def _pass(a: View, b: View) -> Cost:
    return sum(map(_scan, _sources(a, b)), Cost(passes=1))


def _fetch(view: View, rows: float) -> Cost:
    source = view.source
    nbytes = folding.size_of_rows(source, rows)
    if view.transposed:
        return _scan(source)
    if source.direct:
        return Cost(0, nbytes, 0, nbytes * 1e-9 + 2e-5 * min(rows, 1000))
    if (cache := source.holder.cache) is not None and cache.slices:
        sliced = Cost(0, nbytes, 0, 2 * JOB + nbytes * 3e-9 / cluster.resources().cores)
        return min(sliced, _scan(source), key=lambda cost: cost.seconds)
    return _scan(source)


def _fetches(a: View, b: View, rows: float) -> Cost:
    return sum((_fetch(view, rows) for view in {a, b}), Cost(passes=1))


def _arithmetic(a: View, b: View, rows: float | None, cores: int) -> Cost:
    """The product of all the terms, or of ``rows`` of them."""
    count = max(1, min(a.shape[0], b.shape[0]) if a.transposed or b.transposed else Pairs(a.source, b.source).stored)
    work, share = products.work(a, b), 1.0 if rows is None else min(1.0, rows / count)
    in_blas = count * share * a.shape[1] * b.shape[1] * (1 if a == b else 2)
    if products.is_sparse(a, b):
        if rows is not None and not (a.transposed or b.transposed):  # the longest rows are drawn most
            lengths = [folding.size_of_rows(view.source, 1) / 12 for view in (a, b)]
            share = max(share, min(1.0, rows * lengths[0] * lengths[1] / max(work, 1)))
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY
    elif a.source.is_sparse or b.source.is_sparse:
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY / 10
    else:
        flops = effort = in_blas
    return Cost(0, 0, flops, (min(effort, in_blas) if products.sums_densely(a, b) else effort) / FLOPS / cores)


def _partials(a: View, b: View) -> Cost:
    if (a.source.near and b.source.near) or not products.summable(a, b):
        return Cost()
    return Cost(seconds=min(_cores(a, b), 8) * products.result_bytes(a, b) * DRIVER_PACE * 1e-9)


def _shuffle(a: View, b: View, nbytes: float) -> Cost:
    return Cost(seconds=JOB + nbytes * SHUFFLE_PACE * 1e-9 / _cores(a, b))


def exact(a: View, b: View) -> Cost:
    cost = _pass(a, b) + _arithmetic(a, b, None, _cores(a, b)) + _partials(a, b)
    route = products.route(a, b)
    if route in ("panels", "transpose and sum") or (route == "sum" and Pairs(a.source, b.source).route == "shuffle"):
        cost += _shuffle(a, b, cost.bytes * (8 if route == "panels" else 1))
    return cost


def sweep(source: Source, vectors: int) -> Cost:
    """A pass that multiplies by a thin matrix and back."""
    view, flops = View(source), 4.0 * vectors * products.entries(View(source))
    effort = 1.5 * flops * (kernels.SPARSE_PENALTY / 10 if source.is_sparse else 1) + 8.0 * source.stored * vectors**2
    return _pass(view, view) + Cost(0, 0, flops, effort / FLOPS / _cores(view, view))


def bringing(source: Source, rows: int) -> Cost:
    """Fetching rows to the driver."""
    pace = 1.0 if source.direct else DRIVER_PACE
    return _fetches(View(source), View(source), rows) + Cost(seconds=folding.size_of_rows(source, rows) * pace * 1e-9)


def one_pass(a: View, b: View, method: str, rows: int) -> Cost:
    """Selecting ``rows`` terms, or sketching into that many, and multiplying them on the driver."""
    each = {"select": 2, "countsketch": 2, "gaussian": 2 * rows}[method]
    flops = each * sum(products.entries(View(source)) for source in _sources(a, b))
    reading = _pass(a, b) + Cost(0, 0, flops, flops / FLOPS / _cores(a, b))
    return reading + _arithmetic(a, b, rows, machine.cores())


def pilot(a: View, b: View) -> Cost:
    return Cost() if terms.known(a, b, "pilot") else _fetches(a, b, 512) + Cost(seconds=0.05)


def before_drawing(a: View, b: View, hybrid: bool) -> Cost:
    """The pilot and the norm pass, or nothing where their results are kept."""
    if terms.known(a, b, "hybrid" if hybrid else "optimal"):
        return Cost()
    if not (hybrid and normpass.can_deflate(a, b)):
        return Cost() if normpass.has_norms(a) and normpass.has_norms(b) else _pass(a, b)
    rank = terms.pilot(a, b).rank if terms.known(a, b, "pilot") else _TYPICAL_RANK
    flops = 4.0 * rank * sum(products.entries(View(source)) for source in _sources(a, b))
    return pilot(a, b) + _pass(a, b) + Cost(0, 0, flops, 1.5 * flops / FLOPS / _cores(a, b))


def _summing(a: View, b: View, rows: float) -> dict[str, Cost]:
    nbytes = sum(folding.size_of_rows(view.source, rows) for view in {a, b} if not view.transposed)
    places = {}
    if a.transposed or b.transposed:
        # Measuring the sample takes two more passes over the operand that stays distributed.
        places["driver" if nbytes <= limits.BROADCAST_BYTES else "executors"] = (
            _pass(a, b) + _pass(a, b) + _arithmetic(a, b, 2 * rows, _cores(a, b))
        )
        return places
    if nbytes <= limits.BROADCAST_BYTES:
        pace = 1.0 if a.source.direct and b.source.direct else DRIVER_PACE
        places["driver"] = _arithmetic(a, b, rows, machine.cores()) + Cost(seconds=0.01 + nbytes * pace * 1e-9)
    if not (a.source.near and b.source.near):
        cores = _cores(a, b)
        overhead = Cost(seconds=3 * JOB * len({a, b}) + nbytes * 3e-9 / cores)
        overhead += Cost() if a == b else _shuffle(a, b, nbytes)
        places["executors"] = _arithmetic(a, b, rows, cores) + _partials(a, b) + overhead
    if not products.summable(a, b):  # once to measure the sample, and again where the blocks are used
        places = {place: replace(cost, seconds=2 * cost.seconds) for place, cost in places.items()}
    return places


def place_of_sum(a: View, b: View, rows: float) -> str:
    """Whether to send the sampled rows to the "driver", or sum them on the "executors"."""
    places = _summing(a, b, rows)
    return min(places, key=lambda place: places[place].seconds)


def sample(a: View, b: View, rows: float) -> Cost:
    """Fetching and summing ``rows`` distinct terms."""
    return _fetches(a, b, rows) + _summing(a, b, rows)[place_of_sum(a, b, rows)]
