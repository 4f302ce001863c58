"""The leading right singular vectors of a tall matrix, by each method. docs/svd-methods.md states them."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparkmm import text
from sparkmm.engine import algebra, costs, fetch, folding, limits, machine, normpass, products, shuffle, sweeping, terms
from sparkmm.engine.centring import Centred
from sparkmm.engine.source import Source, View
from sparkmm.errors import DataError, ProductOverflowError
from sparkmm.maths import blocks, bounds, iteration, krylov, norms, sampling, streams, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.bounds import Spread
from sparkmm.maths.iteration import Iteration, Start
from sparkmm.maths.krylov import Ceiling, Ritz
from sparkmm.request import ASKED_FOR, RankRequest

_MOST_SWEEPS = 100
_TYPICAL_SWEEPS = 3
_PILOT_BYTES = 2**27
_PILOT_SHARE = 0.9  # of delta, for the proof in one pass. The rest is for the iteration that follows if that fails.
_GRAM_ROUNDING = 1e-13  # of the squared norm, in an eigenvalue of the Gram matrix
_SPARSE_ROUNDING = 2e-15  # of the squared norm, in what a sparse matrix has outside a subspace
_MOST_DIRECT = 4096  # the short side of a sample that LAPACK decomposes at once
_GAMMA_EPS = 0.1  # for the γ cut-off, where eps is not given
_UNIT = Spread(1.0, 1.0)  # a draw by squared norm, in units of ‖A‖²


@dataclass(frozen=True)
class Tall:
    """The matrix whose rows are sampled, and a way to multiply by it that keeps a centred sparse one sparse."""

    view: View
    centred: Centred | None = None

    @property
    def cheap(self) -> Source:
        return shuffle.by_rows(self.view) if self.centred is None else self.centred.cheap

    def sweep(self, basis: Floats, scale: float) -> subspace.Sweep:
        implicit = self.centred is not None and self.centred.cheap.is_sparse
        return sweeping.sweep(self.cheap, basis, scale, self.centred.centring if self.centred and implicit else None)


@dataclass(frozen=True)
class Found:
    values: Floats
    vectors: Callable[[], Floats]  # the right ones, as columns
    method: str
    reason: str
    samples: int
    norm: float  # of the whole matrix
    excess: float  # residual² ≤ best² + (excess · norm)²
    residual: float | None = None  # set where XV/s is orthonormal


@dataclass(frozen=True)
class _Route:
    """How an iteration came to run, as its result will say."""

    method: str
    reason: str
    samples: int = 0

    def result(self, found: Ritz, scale: float, excess: float) -> Found:
        """``found`` and ``excess`` are those of the matrix over ``scale``."""
        values, vectors = found.values[: found.k], found.vectors(found.k)
        left = found.least_residual if found.is_whole else found.residual
        norm, residual = scale * math.hypot(norms.frobenius(values), left), scale * left
        bound = min(math.sqrt(excess), left if found.is_whole else 1.0)
        return Found(scale * values, lambda: vectors, self.method, self.reason, self.samples, norm, bound, residual)


class _Sweeper:
    """Passes over a matrix at unit norm. If ``scale``, its norm, is not known yet, the first pass finds it."""

    def __init__(self, tall: Tall, scale: float = 0.0) -> None:
        self.tall = tall
        self.scale: float = scale or tall.view.source.kept().get("frobenius", 0.0)

    def __call__(self, basis: Floats) -> subspace.Sweep:
        if not self.scale:
            swept = self.tall.sweep(basis, 1.0)
            if 1e-200 < swept.squared_norm < 1e200:
                self.scale = math.sqrt(swept.squared_norm)
                return swept.over(self.scale)
            self.scale = normpass.frobenius(self.tall.view.source) or 1.0  # its squares were out of range
        return self.tall.sweep(basis, self.scale)


def run(tall: Tall, k: int, asked: RankRequest) -> Found:
    limits.require_room(
        8.0 * iteration.WORK_BLOCKS * tall.view.shape[1] * sum(subspace.sizes(k)),
        f"{text.count(k, 'singular vector')} and their work space",
        "Ask for fewer, or read the matrix with relabel=True if most of its indices are unused.",
    )
    if asked.method != "auto":
        method = {"exact": exact, "linear": linear, "constant": constant, "randomized": randomized}[asked.method]
        return method(tall, k, asked, ASKED_FOR)
    if asked.samples is None and _exact_is_quicker(tall, k):
        return exact(tall, k, asked, "the Gram matrix of the short side costs less than iterating")
    reason = "a few passes with thin matrices cost less than the Gram matrix"
    if asked.samples is not None:
        return randomized(tall, k, asked, reason)
    count = _pilot_size(tall.cheap, k)
    route = _Route("randomized", reason, count)
    return _piloted(tall, k, asked, route) if count else _iterate(_Sweeper(tall), k, asked, route)


def _exact_is_quicker(tall: Tall, k: int) -> bool:
    source = tall.cheap
    view, width = View(source), source.width
    if 8.0 * width**2 > limits.summary_bytes(source.near):
        return False
    solving = 8.0 * width**3 / costs.FLOPS / min(4, machine.cores())
    iterating = _TYPICAL_SWEEPS * costs.sweep(source, min(width, sum(subspace.sizes(k)))).seconds
    return costs.exact(view, view).seconds + solving <= max(iterating, 0.2)


def exact(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """One pass for the Gram matrix. Its rounding hides singular values far under the largest: those take more."""
    view = View(tall.cheap)
    limits.require_room(32.0 * view.shape[1] ** 2, "The Gram matrix and its work space", "Use the method 'randomized'.")
    try:
        gram = algebra.to_dense(products.product(view, view))
    except ProductOverflowError:
        gram = np.zeros((view.shape[1],) * 2)
    if tall.centred is not None and view.source.is_sparse:
        less = tall.centred.centring.excess
        gram -= np.outer(less, less)
    with np.errstate(over="ignore"):
        total = float(np.trace(gram))
    if not 1e-280 < total < 1e300:
        return _iterate(_Sweeper(tall), k, asked, _Route("exact", reason))
    squares, vectors = subspace.top_eigenvectors(gram / total, subspace.sizes(k)[0])
    left = 1 - float(squares[:k].sum()) if k < len(gram) else 0.0
    if squares[k - 1] < 1e-5 or (k < len(gram) and left < 1e-9):
        clear = squares > _GRAM_ROUNDING  # the other vectors are rounding's choice, and random ones do better
        start = Start(vectors[:, clear], max(float(squares[-1]), _GRAM_ROUNDING) + _GRAM_ROUNDING)
        return _iterate(_Sweeper(tall, math.sqrt(total)), k, asked, _Route("exact", reason), start)
    norm, kept = math.sqrt(total), vectors[:, :k]
    return Found(norm * np.sqrt(squares[:k]), lambda: kept, "exact", reason, 0, norm, 0.0, norm * math.sqrt(left))


def randomized(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """Block Krylov iteration from a sample's subspace."""
    view, width = View(tall.cheap), subspace.sizes(k)[0]
    count = asked.samples or max(512, 8 * width)
    sample = _drawn(view, count, asked.seed, 0)
    start = None if sample is None else Start(_leading(sample, min(width, view.shape[1]), asked)[1])
    return _iterate(_Sweeper(tall), k, asked, _Route("randomized", reason, 0 if sample is None else count), start)


def _pilot_size(source: Source, k: int) -> int:
    """How many rows to start from, or 0 where fetching them would not pay. Few sparse rows say little of the rest."""
    vectors = min(source.width, sum(subspace.sizes(k)))
    count = min(max(4096, 200 * k), _PILOT_BYTES // (8 * source.width), source.count // 8)
    if source.is_sparse or count < 8 * vectors:
        return 0
    fetches = costs.bringing(source, count) + costs.bringing(source, count // 2)
    return count if fetches.seconds < costs.sweep(source, vectors).seconds else 0


def _piloted(tall: Tall, k: int, asked: RankRequest, route: _Route) -> Found:
    """Start from rows drawn evenly, and stop after one pass if a sample of what it left out proves that enough."""
    source, count, delta = tall.cheap, route.samples, _PILOT_SHARE * asked.delta
    random = streams.stream(asked.seed, streams.Stage.SUBSPACE, 1)

    def iterate(basis: Floats | None) -> Found:
        start = None if basis is None else Start(basis[:, : subspace.sizes(k)[0]])
        return _iterate(_Sweeper(tall), k, replace(asked, delta=asked.delta - delta), route, start)

    rows = folding.gather(source, np.sort(random.choice(source.count, count, replace=False))).data
    scale = norms.frobenius(rows) * math.sqrt(source.count / count)
    if not 1e-100 < scale < 1e100:
        return iterate(None)
    pilot, draws = krylov.roughly(rows, k, random), count // 2
    del rows
    basis, squares = pilot.improved(len(pilot.values)), pilot.values**2
    seen = squares[-1] / pilot.outside if pilot.outside else 0.0
    forecast = np.maximum(pilot.outside * subspace.share_ceiling(seen, draws, delta) - squares[:k], 0).sum()
    if forecast > _allowed(pilot, asked) / 2:  # the spectrum is too flat for a proof
        return iterate(basis)

    swept, drawn = sweeping.sweep_and_draw(source, basis, scale, draws, streams.key(asked.seed, streams.Stage.SUBSPACE))
    if not 1e-100 < swept.squared_norm < 1e100:
        return iterate(None)
    norm = math.sqrt(swept.squared_norm)
    found = Ritz(basis, swept.over(norm), k)
    excess, allowed = found.excess_under(Ceiling(found.outside)), _allowed(found, asked)
    # Rounding would decide the draws if much less were left outside.
    if found.excess_under(Ceiling(0.0)) <= allowed < excess and found.outside > 1e-10:
        share = subspace.share_ceiling(sweeping.largest_share(source, basis, drawn), draws, delta)
        excess = found.excess_under(Ceiling(found.outside * share))
    if excess <= allowed or found.is_whole:
        return route.result(found, scale * norm, excess)
    return iterate(found.improved(subspace.sizes(k)[0]))


def _allowed(found: Ritz, asked: RankRequest) -> float:
    """The excess that would meet the request."""
    allowed = asked.eps if asked.rtol is None else found.least_residual**2 * (1 - (1 + asked.rtol) ** -2)
    assert allowed is not None
    return max(allowed, found.resolution)


def _iterate(sweeper: _Sweeper, k: int, asked: RankRequest, route: _Route, start: Start | None = None) -> Found:
    """Make passes until the bound on the excess meets the request."""
    source = sweeper.tall.cheap
    most_blocks = iteration.blocks_to_keep(source.width, k, limits.driver_bytes())
    passes = Iteration(sweeper, k, most_blocks, _SPARSE_ROUNDING if source.is_sparse else 0.0).passes(
        start or Start(np.zeros((source.width, 0))), asked.delta, streams.stream(asked.seed, streams.Stage.SUBSPACE)
    )
    history: list[float] = []
    for found, excess in passes:
        history.append(excess)
        allowed = _allowed(found, asked)
        if route.method == "exact":  # it aims for rounding, and settles for less where that is slow to prove
            allowed = min(allowed, (2e-12 if len(history) < 3 else 1e-4) * found.least_residual**2)
        if excess <= allowed or found.is_whole:
            break
        stalled = len(history) > 3 * most_blocks and excess > 0.9 * history[-1 - 2 * most_blocks]
        if stalled or len(history) == _MOST_SWEEPS:
            cramped = most_blocks < iteration.blocks_to_keep(source.width, k, 2.0**62)
            warnings.warn(
                f"The SVD has not proven the accuracy asked for in {len(history)} passes. excess_bound says what "
                "it has proven." + cramped * " A larger SPARKMM_DRIVER_BYTES would let it keep more vectors.",
                stacklevel=2,
            )
            break
    return route.result(found, sweeper.scale, excess)


def _drawn(view: View, count: int, seed: int, attempt: int, fetched: bool = True) -> View | None:
    """``count`` rows drawn by squared norm, and scaled to keep the Gram matrix unbiased. None if all are zero."""
    normpass.term_norms(view)
    norm = normpass.frobenius(view.source)
    if not norm:
        return None
    if not math.isfinite(norm):
        raise DataError("The matrix's norm overflows float64 (about 1.8e308). Scale it down.")
    drawn_from = terms.optimal(view, view) if 1e-140 < norm < 1e140 else terms.one_sided(view)
    draws = sampling.draw(drawn_from.picker(0), count, 1, seed, attempt, np.zeros(0, np.int64))
    small = folding.size_of_rows(view.source, len(draws.ids)) <= limits.BROADCAST_BYTES
    return fetch.weighted(view, draws.ids, np.sqrt(draws.of(0)), to_driver=fetched and small)


def _leading(sample: View, k: int, asked: RankRequest) -> tuple[Floats, Floats]:
    """The sample's own SVD. It is read from the matrix once."""
    source = sample.source
    if source.nbytes <= 2 * limits.BROADCAST_BYTES:
        sample = View(folding.brought_near(source), sample.transposed)
        if min(sample.shape) <= _MOST_DIRECT:
            return subspace.leading(folding.gather(shuffle.by_rows(sample)).data, k)
    rows = shuffle.by_rows(sample)
    try:
        rows.persist()
        tight = RankRequest("auto", 1e-6, None, None, None, asked.delta, "fro", asked.seed)
        found = run(Tall(View(rows)), k, tight)
    finally:
        rows.unpersist()
    return found.values, found.vectors()


def _of_zeros(tall: Tall, k: int, method: str, reason: str, samples: int) -> Found:
    return Found(np.zeros(k), lambda: np.eye(tall.view.shape[1], k), method, reason, samples, 0.0, 0.0, 0.0)


def _default_samples(k: int) -> int:
    return max(1024, 50 * k)


def linear(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """LinearTimeSVD: a pass for the norms, and a fetch."""
    count = asked.samples or _default_samples(k)
    if asked.eps is not None:
        count = _UNIT.draws_for(asked.eps / (2 * math.sqrt(k if asked.ord == "fro" else 1)), asked.delta)
    sampling.require_drawable(count)
    if tall.centred is not None:
        tall.centred.find_norms()
    sample = _drawn(tall.view, count, asked.seed, 0)
    if sample is None:
        return _of_zeros(tall, k, "linear", reason, count)
    values, vectors = _leading(sample, k, asked)
    excess = math.sqrt(min(1.0, 2 * math.sqrt(k) * _UNIT.radius(count, asked.delta)))
    return Found(values, lambda: vectors, "linear", reason, count, normpass.frobenius(tall.view.source), excess)


def constant(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """ConstantTimeSVD: passes for the norms, for the norms across the sample C, and for the small matrix Z."""
    eps, ranks = asked.eps or _GAMMA_EPS, k if asked.ord == "fro" else 1
    count = asked.samples or _default_samples(k)
    if asked.samples is None and asked.eps is not None:
        count = bounds.squared_ratio(ranks * _UNIT.radius(1, asked.delta / 2), eps**2)
    across = asked.second_samples or count
    sampling.require_drawable(max(count, across))
    if tall.centred is not None:
        tall.centred.find_norms()
    sample = _drawn(tall.view, count, asked.seed, 0, fetched=False)
    small = None if sample is None else _drawn(sample.T, across, asked.seed, 1)
    if sample is None or small is None:
        return _of_zeros(tall, k, "constant", reason, count)
    norm = normpass.frobenius(tall.view.source)
    values, mixtures = _leading(small, min(k, small.shape[1]), asked)
    shares = (values / norm) ** 2  # ‖Z‖ = ‖C‖ = ‖A‖
    kept = int(np.sum(shares >= eps / (100 * ranks)))
    if not kept:
        raise DataError(
            f"The γ cut-off leaves no singular value: the largest holds {shares[0]:.2g} of the squared norm. "
            "Give a smaller eps, or use the method 'linear'."
        )
    errors = (_UNIT.radius(size, asked.delta / 2) for size in (count, across))
    excess = subspace.constant_time_excess(k, float(shares[kept:].sum()), float(shares[kept - 1]), *errors)

    @functools.cache
    def vectors() -> Floats:
        mixed = algebra.held(blocks.whole(mixtures[:, :kept] / values[:kept]))
        return blocks.dense(algebra.to_dense(products.product(sample, mixed)))

    return Found(values[:kept], vectors, "constant", reason, count, norm, math.sqrt(excess))
