"""The method "auto": whichever of the Gram matrix and the iteration is quicker."""

from __future__ import annotations

from dataclasses import replace

from sparkmm.algorithms import costs
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd import gram, in_memory, piloted
from sparkmm.algorithms.svd.iterating import Route, Sweeper, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import summed_gram
from sparkmm.distributed.source import Source, View, resources_for
from sparkmm.maths import subspace

_PILOT_BYTES = 2**27
_LEAST_PILOTED_BYTES = 2**26  # under tol. A smaller matrix starts alike, and so ends alike, however it is stored.
_PROMPT_SECONDS = 0.2  # the Gram matrix is more accurate, and so it is always taken if it is this quick


def decompose(tall: Tall, k: int, asked: RankRequest) -> Found:
    if not _gram_is_quicker(tall, k, asked):
        return by_iterating(tall, k, asked, "a few passes with thin matrices cost less than the Gram matrix")
    method = gram.in_float32 if _should_round(tall, k, asked) else gram.exactly
    return method(tall, k, asked, "the Gram matrix of the short side costs less than iterating")


def by_iterating(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    route = Route("randomized", reason, _pilot_size(tall.uncentred, k, asked))
    if route.samples:
        return piloted.decompose(tall, k, asked, route)
    if in_memory.suits(tall.uncentred, k, asked):
        asked = replace(asked, delta=asked.delta / 2)
        if (found := in_memory.decompose(tall, k, asked, route)) is not None:
            return found
    return iterate(Sweeper(tall), k, asked, route)


def _should_round(tall: Tall, k: int, asked: RankRequest) -> bool:
    source = tall.uncentred
    if tall.is_scaled and source.learnt.centring is None:  # the deviations would take a pass of their own
        return False
    if (early := summed_gram.early_recipe(source)) is not None:
        return early.rounding_seed is not None
    return gram.may_round(asked) and 4 * k <= source.width and costs.rounding_pays(View(source), View(source))


def _vectors(source: Source, k: int) -> int:
    return min(source.width, sum(subspace.sizes(k)))


def _gram_is_quicker(tall: Tall, k: int, asked: RankRequest) -> bool:
    source = tall.uncentred
    view, width = View(source), source.width
    if 8.0 * width**2 > resources_for(source).summary_bytes:
        return False
    driver = costs.Cores.of_driver()
    seconds = replace(driver, count=min(4, driver.count)).blas(6.0 * width**3)  # for the eigenvectors
    if summed_gram.early_recipe(source) is None:
        summing = costs.rounded_product if _should_round(tall, k, asked) else costs.exact_product
        seconds += summing(view, view).seconds
    return seconds <= max(_iterating_seconds(tall, k, asked), _PROMPT_SECONDS)


def _iterating_seconds(tall: Tall, k: int, asked: RankRequest) -> float:
    """For a typical number of passes."""
    source = tall.uncentred
    sweep, count = costs.sweep(source, _vectors(source, k)).seconds, _pilot_size(source, k, asked)
    means = costs.sweep(source, 0).seconds if tall.is_centred and source.learnt.centring is None else 0.0
    if count:
        return means + _fetching_seconds(source, count) + (1.5 if asked.tol is None else 3.5) * sweep
    return means + (3 if asked.tol is None else 5) * sweep


def _fetching_seconds(source: Source, count: int) -> float:
    return (costs.bringing(source, count) + costs.bringing(source, count // 2)).seconds


def _pilot_size(source: Source, k: int, asked: RankRequest) -> int:
    """How many rows to start from, or 0 where fetching them would not pay. Few sparse rows say little of the rest."""
    count = min(max(4096, 200 * k), _PILOT_BYTES // (8 * source.width), source.count // 8)
    if source.is_sparse or count < 8 * _vectors(source, k):
        return 0
    if asked.tol is not None:
        return count if source.skips_rows and source.nbytes >= _LEAST_PILOTED_BYTES else 0
    return count if _fetching_seconds(source, count) < costs.sweep(source, _vectors(source, k)).seconds else 0
