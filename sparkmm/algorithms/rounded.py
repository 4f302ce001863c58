"""The rounded product: every term is added, in float32, which BLAS does twice as fast as float64.

A product that is summed in one piece measures its own error in the same pass. One that stays distributed is computed
only when it is used, so it takes the bound that holds for any data, and first finds the norms that this needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from sparkmm.algorithms import exact
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.request import RankRequest, Request
from sparkmm.distributed import memory, norm_pass, passes, summed_gram
from sparkmm.distributed.pairing import Pair, Pairs
from sparkmm.distributed.source import View
from sparkmm.maths import norms, panels, rounding, streams
from sparkmm.maths.blocks import Floats
from sparkmm.maths.gram_totals import Recipe
from sparkmm.maths.rounding import Measured, RoundedSum

NAME = "rounded"
TOO_COARSE = InFull("float32 could not be shown to be accurate enough here")
_DELTA_SHARE = 0.01  # the attempts of a sampling method that came first have left at least this much of delta
_FINEST_ERROR = 1e-5  # a smaller one is not worth trying for
_NORM_PROBES = 32


def delta_of(asked: Request | RankRequest) -> float:
    return _DELTA_SHARE * asked.delta


def may_meet(asked: Request) -> bool:
    return (asked.rtol or asked.eps or 0.0) >= _FINEST_ERROR


def applies(a: View, b: View) -> bool:
    if a.source.is_sparse or b.source.is_sparse:
        return False
    return exact.route(a, b) in ("sum", "stream right", "stream left")


def meets(found: Accuracy, asked: Request, scale: float) -> bool:
    """``scale`` is at most ‖A‖‖B‖."""
    if asked.rtol is not None:
        return found.relative <= asked.rtol
    assert asked.eps is not None
    return found.proven <= asked.eps * scale


def accuracy_of(error: Measured, value: Floats, asked: Request) -> Accuracy:
    bound = error.bound(delta_of(asked))
    return Accuracy(error.estimate, bound, bound, norms.frobenius(value))


def product(a: View, b: View, asked: Request, reason: str) -> Outcome | InFull:
    if not applies(a, b):
        return InFull("rounding saves time only where dense blocks are summed, or are large in every dimension")
    value, found, scale = _summed(a, b, asked) if exact.summable(a, b) else _distributed(a, b, asked)
    if value is None or (found is not None and not meets(found, asked, scale)):
        return TOO_COARSE
    accuracy, name = found or Accuracy(), "exact" if found is None else NAME
    return Outcome(value, lambda: (a, b), lambda: accuracy, name, reason, exact.term_count(a, b))


def _summed(a: View, b: View, asked: Request) -> tuple[View, Accuracy | None, float]:
    """The product, its accuracy unless nothing was rounded, and at most ‖A‖‖B‖."""
    if a == b:
        summed = summed_gram.summed(a.source, Recipe("nothing", asked.seed))
        values, error = summed.gram, summed.error
    else:
        values, error = _of_pairs(a, b, asked.seed)
    if error is None:
        return memory.view_of(values), None, 0.0
    return memory.view_of(values), accuracy_of(error, values, asked), error.worst / rounding.worst_case(rounding.WINDOW)


def _of_pairs(a: View, b: View, seed: int) -> tuple[Floats, Measured | None]:
    shape = a.shape[1], b.shape[1]

    def add_up(pairs: Iterator[Pair]) -> RoundedSum:
        total = RoundedSum(shape, False, seed)
        for left, right in pairs:
            total.add(left.data, right.data)
        return total.close()

    pairs = Pairs(a.source, b.source)
    total = passes.fold(pairs, add_up, RoundedSum.merge, nbytes=exact.result_bytes(a, b), what="summing terms")
    values = total.result().data
    return values, total.error(values) if total.is_rounded else None


def _probed_norm(a: View, b: View, asked: Request) -> tuple[float, float]:
    """An estimate of the product's norm, from its product with random vectors, and the least that it can be."""
    probes = streams.stream(asked.seed, streams.Stage.ROUNDING).standard_normal((b.shape[1], _NORM_PROBES))
    thin = exact.product(b.T, memory.view_of(probes / math.sqrt(_NORM_PROBES)))
    estimate = norm_pass.frobenius(exact.product(a, thin).source)
    rarity = -math.log(delta_of(asked)) / _NORM_PROBES
    return estimate, estimate / math.sqrt(1 + 2 * math.sqrt(rarity) + 2 * rarity)  # Laurent and Massart's upper tail


def _distributed(a: View, b: View, asked: Request) -> tuple[View | None, Accuracy | None, float]:
    """As `_summed`. The product is None if no window is short enough."""
    sizes = norm_pass.frobenius(a.source), norm_pass.frobenius(b.source)
    scale, terms = sizes[0] * sizes[1], exact.term_count(a, b)
    if not 1e-290 < scale < 1e290:
        return None, None, scale
    norm, least_norm = _probed_norm(a, b, asked)
    for window in range(rounding.WINDOW, 0, -panels.STEP):
        bound = rounding.worst_case(min(window, terms)) * scale
        # Roundings that are independent add up as a random walk, in proportion to the partial sums.
        typical = rounding.UNIT_ROUNDOFF * math.sqrt(min(window, terms)) / 5 * max(norm, scale / math.sqrt(terms))
        found = Accuracy(min(typical, bound), bound, bound, least_norm)
        if meets(found, asked, scale):
            scales = rounding.scale_for(sizes[0]), rounding.scale_for(sizes[1])
            return exact.product(a, b, panels.Rounded(window, scales)), found, scale
    return None, None, scale
