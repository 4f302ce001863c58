"""The method "auto": whichever of the Gram matrix and the iteration is quicker."""

from __future__ import annotations

from sparkmm import machine
from sparkmm.algorithms import costs
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd import gram, piloted
from sparkmm.algorithms.svd.iterating import Route, Sweeper, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed.source import Source, View, resources_for
from sparkmm.maths import subspace

_TYPICAL_SWEEPS = 3
_PILOT_BYTES = 2**27


def decompose(tall: Tall, k: int, asked: RankRequest) -> Found:
    if _exact_is_quicker(tall, k):
        return gram.decompose(tall, k, asked, "the Gram matrix of the short side costs less than iterating")
    reason = "a few passes with thin matrices cost less than the Gram matrix"
    route = Route("randomized", reason, _pilot_size(tall.cheap, k))
    return piloted.decompose(tall, k, asked, route) if route.samples else iterate(Sweeper(tall), k, asked, route)


def _exact_is_quicker(tall: Tall, k: int) -> bool:
    source = tall.cheap
    view, width = View(source), source.width
    if 8.0 * width**2 > resources_for(source).summary_bytes:
        return False
    solving = 8.0 * width**3 / costs.FLOPS / min(4, machine.cores())
    iterating = _TYPICAL_SWEEPS * costs.sweep(source, min(width, sum(subspace.sizes(k)))).seconds
    return costs.exact_product(view, view).seconds + solving <= max(iterating, 0.2)


def _pilot_size(source: Source, k: int) -> int:
    """How many rows to start from, or 0 where fetching them would not pay. Few sparse rows say little of the rest."""
    vectors = min(source.width, sum(subspace.sizes(k)))
    count = min(max(4096, 200 * k), _PILOT_BYTES // (8 * source.width), source.count // 8)
    if source.is_sparse or count < 8 * vectors:
        return 0
    fetches = costs.bringing(source, count) + costs.bringing(source, count // 2)
    return count if fetches.seconds < costs.sweep(source, vectors).seconds else 0
