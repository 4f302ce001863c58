"""A small model of what each way of multiplying costs.

Only ratios between its answers are used. The engine reports its own rates, and the speeds of the machine that it runs
on. The paces here are those of the reference machine, which those speeds are measured against.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparkmm import engine, limits
from sparkmm.algorithms import exact, large_dense, rounded
from sparkmm.algorithms.request import Request
from sparkmm.distributed import norm_pass, passes, pilots
from sparkmm.distributed.pairing import Pairs
from sparkmm.distributed.source import Source, View, learnt_of
from sparkmm.engine import Rates
from sparkmm.maths import deflation, kernels

# Core-seconds for a gigabyte, like `Source.pace`.
_TRANSFORM_PACE = 0.25
_RESIDENT_SECONDS = 0.1  # to go through a gigabyte that is in memory already
_ROUNDING_SECONDS = 2e-9  # of a core, to round one value and to multiply it by the probes
_WEIGHING_SECONDS = 1e-9  # of a core, for what a norm pass does with one value besides projecting it
_STUDY_SECONDS = 0.05
_HOPEFUL_RANK = 8  # of deflation, before a pilot has shown it
# Rounding is chosen only if it saves this share of the exact product's time, and this many seconds.
_WORTH_ROUNDING = 0.1, 0.05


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


@dataclass(frozen=True)
class Cores:
    """Where some work runs."""

    count: int
    rates: Rates

    @staticmethod
    def at(placement: engine.Placement, may_run_a_job: bool) -> Cores:
        return Cores(engine.resources(placement).cores, engine.engine_for(placement).rates(may_run_a_job))

    @staticmethod
    def reading(*views: View) -> Cores:
        # A query on a store may need no executor at all, and must not wait for one just to be planned.
        needs_a_pass = not all(view.source.random_access and norm_pass.has_norms(view) for view in views)
        return Cores.at(max(view.source.placement for view in views), may_run_a_job=needs_a_pass)

    @staticmethod
    def of_driver() -> Cores:
        return Cores.at(engine.Placement.RESIDENT, may_run_a_job=False)

    def blas(self, flops: float) -> float:
        return flops * 1e-9 / self.rates.speeds.gflops / self.count

    def float32_blas(self, flops: float) -> float:
        return flops * 1e-9 / self.rates.speeds.float32_gflops / self.count

    def shared(self, core_seconds: float) -> float:
        """For work other than arithmetic, which takes that long on the reference machine."""
        return self.alone(core_seconds) / self.count

    def alone(self, seconds: float) -> float:
        return seconds * self.rates.speeds.slowness

    @property
    def job(self) -> float:
        return self.alone(self.rates.job_seconds)

    def collecting(self, nbytes: float) -> float:
        return self.alone(nbytes * self.rates.collect_pace * 1e-9)


def _sources(a: View, b: View) -> list[Source]:
    return [a.source] if a.source is b.source else [a.source, b.source]


def _values(a: View, b: View) -> float:
    return sum(exact.entries(View(source)) for source in _sources(a, b))


def _scan(source: Source) -> Cost:
    cores = Cores.reading(View(source))
    if source.is_resident:
        return Cost(0, source.nbytes, 0, cores.alone(source.nbytes * _RESIDENT_SECONDS * 1e-9))
    holder = source.holder
    work = holder.nbytes * (holder.pace if holder.cache is None else cores.rates.cache_pace)
    work += 0 if holder is source else source.nbytes * _TRANSFORM_PACE
    return Cost(0, holder.nbytes, 0, cores.job + cores.shared(work * 1e-9))


def _pass(a: View, b: View) -> Cost:
    return sum(map(_scan, _sources(a, b)), Cost(passes=1))


def _fetch(view: View, rows: float) -> Cost:
    source, cores = view.source, Cores.reading(view)
    nbytes = passes.size_of_rows(source, rows)
    if view.transposed:
        return _scan(source)
    if source.random_access:
        return Cost(0, nbytes, 0, cores.alone(nbytes * 1e-9 + 2e-5 * min(rows, 1000)))
    if source.skips_rows:
        sliced = Cost(0, nbytes, 0, 3 * cores.job + cores.shared(nbytes * 3e-9))
        return min(sliced, _scan(source), key=lambda cost: cost.seconds)
    return _scan(source)


def _fetches(a: View, b: View, rows: float) -> Cost:
    return sum((_fetch(view, rows) for view in {a, b}), Cost(passes=1))


def _arithmetic(a: View, b: View, rows: float | None, cores: Cores) -> Cost:
    """The product of all the terms, or of ``rows`` of them."""
    count = max(1, min(a.shape[0], b.shape[0]) if a.transposed or b.transposed else Pairs(a.source, b.source).stored)
    work, share = exact.work(a, b), 1.0 if rows is None else min(1.0, rows / count)
    in_blas = count * share * a.shape[1] * b.shape[1] * (1 if a == b and not a.transposed else 2)
    if exact.is_sparse(a, b):
        if rows is not None and not (a.transposed or b.transposed):  # the longest rows are drawn most
            lengths = [passes.size_of_rows(view.source, 1) / 12 for view in (a, b)]
            share = max(share, min(1.0, rows * lengths[0] * lengths[1] / max(work, 1)))
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY
    elif a.source.is_sparse or b.source.is_sparse:
        flops, effort = 2 * work * share, 2 * work * share * kernels.SPARSE_PENALTY / 10
    else:
        flops = effort = in_blas
    return Cost(0, 0, flops, cores.blas(min(effort, in_blas) if exact.sums_densely(a, b) else effort))


def _partials(a: View, b: View) -> Cost:
    if not exact.summable(a, b):
        return Cost()
    cores, share = Cores.reading(a, b), 0.5 if a == b and exact.sums_densely(a, b) else 1.0
    return Cost(seconds=cores.collecting(min(cores.count, 8) * share * exact.result_bytes(a, b)))


def _shuffle(a: View, b: View, nbytes: float) -> Cost:
    cores = Cores.reading(a, b)
    return Cost(seconds=cores.job + cores.shared(nbytes * cores.rates.shuffle_pace * 1e-9))


def _moving_terms(a: View, b: View) -> Cost:
    """All that a product of every term costs besides its arithmetic."""
    cost, route = _pass(a, b) + _partials(a, b), exact.route(a, b)
    if route in ("panels", "transpose and sum") or (route == "sum" and Pairs(a.source, b.source).route == "shuffle"):
        cost += _shuffle(a, b, cost.bytes * (8 if route == "panels" else 1))
    elif route in ("stream right", "stream left"):
        held, passing = (a, b) if route == "stream right" else (b, a)
        again = held.shape[1] // large_dense.panel_rows(held, passing)
        cost += Cost(seconds=again * Cores.reading(a, b).shared(passing.source.nbytes * passing.source.pace * 1e-9))
    return cost


def exact_product(a: View, b: View) -> Cost:
    return _moving_terms(a, b) + _arithmetic(a, b, None, Cores.reading(a, b))


def rounded_product(a: View, b: View) -> Cost:
    cores = Cores.reading(a, b)
    flops = _arithmetic(a, b, None, cores).flops
    cost = _moving_terms(a, b) + Cost(0, 0, flops, cores.float32_blas(flops))
    cost += Cost(seconds=cores.shared(_values(a, b) * _ROUNDING_SECONDS))
    return cost if exact.summable(a, b) else cost + _pass(a, b) + _pass(a, b) + _projecting(a, b, 16)


def rounding_pays(a: View, b: View) -> bool:
    if not rounded.applies(a, b):
        return False
    seconds, (share, least) = exact_product(a, b).seconds, _WORTH_ROUNDING
    return seconds - rounded_product(a, b).seconds >= max(share * seconds, least)


def in_full(a: View, b: View, request: Request) -> tuple[str, Cost]:
    """The better way to add every term, and its cost."""
    if rounded.may_meet(request) and rounding_pays(a, b):
        return rounded.NAME, rounded_product(a, b)
    return "exact", exact_product(a, b)


def sweep(source: Source, vectors: int) -> Cost:
    """A pass that multiplies by a thin matrix and back."""
    view, flops = View(source), 4.0 * vectors * exact.entries(View(source))
    effort = 1.1 * flops * (kernels.SPARSE_PENALTY / 10 if source.is_sparse else 1) + 8.0 * source.stored * vectors**2
    return _pass(view, view) + Cost(0, 0, flops, Cores.reading(view).blas(effort))


def bringing(source: Source, rows: int) -> Cost:
    """Fetching rows to the driver."""
    view, nbytes = View(source), passes.size_of_rows(source, rows)
    seconds = 0.0 if source.random_access else Cores.reading(view).collecting(nbytes)
    return _fetches(view, view, rows) + Cost(seconds=seconds)


def _summing_on_driver(a: View, b: View, rows: float) -> Cost:
    return _arithmetic(a, b, rows, Cores.of_driver()) + Cost(seconds=0.01)


def from_summaries(source: Source, end_rows: int, rank: int, draws: int) -> Cost:
    """Summarising the two ends of a store's range, and summing a sample, all on the driver."""
    cores, width = Cores.of_driver(), source.width
    nbytes, flops = (
        passes.size_of_rows(source, end_rows + draws),
        (4.0 * rank * end_rows + (draws + 4 * rank) * width) * width,
    )
    return Cost(1, nbytes, flops, cores.blas(flops) + cores.alone(nbytes * 1e-9))


def one_pass(a: View, b: View, method: str, rows: int) -> Cost:
    """Selecting ``rows`` terms, or sketching into that many, and multiplying them on the driver."""
    flops = 2.0 * rows * _values(a, b) if method == "gaussian" else 0.0
    reading = _pass(a, b) + _projecting(a, b, 0) + Cost(0, 0, flops, Cores.reading(a, b).blas(flops))
    return reading + _summing_on_driver(a, b, rows)


def _projecting(a: View, b: View, rank: int) -> Cost:
    cores, values = Cores.reading(a, b), _values(a, b)
    flops = 4.0 * rank * values
    return Cost(0, 0, flops, cores.blas(flops) + cores.shared(values * _WEIGHING_SECONDS))


def pilot(a: View, b: View, quick: bool) -> Cost:
    """See `pilots.rows`."""
    is_glimpse = quick and pilots.can_glimpse(a, b)
    if is_glimpse in learnt_of(a, b).studies:
        return Cost()
    unread = [] if is_glimpse else [view for view in {a, b} if not pilots.are_at_hand(view)]
    return sum((_fetch(view, deflation.PILOT_TERMS) for view in unread), Cost(bool(unread), seconds=_STUDY_SECONDS))


def streamed(a: View, b: View, rank: int, rows: float, is_rounded: bool = False) -> Cost:
    """The pass that deflates the terms, and draws and sums ``rows`` of them."""
    cores, share = Cores.reading(a, b), rows / max(1, exact.term_count(a, b))
    deflating = _projecting(a, b, rank)
    drawing = _arithmetic(a, b, rows, cores) + Cost(seconds=share * 2 * deflating.seconds)
    if is_rounded:
        seconds = cores.float32_blas(deflating.flops) + cores.shared(_values(a, b) * _ROUNDING_SECONDS)
        deflating = replace(deflating, seconds=seconds)
    sending = Cost(seconds=_partials(a, b).seconds * min(2.0, rows / max(1, min(a.shape[1], b.shape[1]))))
    return pilot(a, b, quick=True) + _pass(a, b) + deflating + drawing + sending


def before_drawing(a: View, b: View, hybrid: bool) -> Cost:
    """The pilot and the norm pass, or nothing where their results are kept."""
    known = learnt_of(a, b)
    if known.hybrid if hybrid else known.optimal:
        return Cost()
    if not (hybrid and norm_pass.can_deflate(a, b)):
        return Cost() if norm_pass.has_norms(a) and norm_pass.has_norms(b) else _pass(a, b)
    rank = next((study.usual_rank for study in known.studies.values()), _HOPEFUL_RANK)
    return pilot(a, b, quick=False) + _pass(a, b) + _projecting(a, b, rank)


def _summing(a: View, b: View, rows: float) -> dict[str, Cost]:
    nbytes = sum(passes.size_of_rows(view.source, rows) for view in {a, b} if not view.transposed)
    places, cores = {}, Cores.reading(a, b)
    if a.transposed or b.transposed:
        # Measuring the sample takes two more passes over the operand that stays distributed.
        places["driver" if nbytes <= limits.BROADCAST_BYTES else "executors"] = (
            _pass(a, b) + _pass(a, b) + _arithmetic(a, b, 2 * rows, cores)
        )
        return places
    both_resident = a.source.is_resident and b.source.is_resident
    if nbytes <= limits.BROADCAST_BYTES or both_resident:
        sending = 0.0 if a.source.random_access and b.source.random_access else cores.collecting(nbytes)
        places["driver"] = _summing_on_driver(a, b, rows) + Cost(seconds=sending + cores.alone(nbytes * 1e-9))
    if not both_resident:
        overhead = Cost(seconds=3 * cores.job * len({a, b}) + cores.shared(nbytes * 3e-9))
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
