"""An iteration that starts from evenly drawn rows, and may then need only one pass, or a few."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd import sweeping
from sparkmm.algorithms.svd.iterating import Route, Sweeper, allowed_excess, iterate, meets
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import passes
from sparkmm.maths import krylov, norms, streams, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.iteration import Start
from sparkmm.maths.krylov import Ceiling, Ritz

_PILOT_SHARE = 0.9  # of delta, for the proof by a sample. The rest is for the iteration that follows if that fails.
_MOST_BLOCKS = 5
_CLEAR = 0.8  # each value can be proven quickly only if the ceiling is under this share of the last one's square


def decompose(tall: Tall, k: int, asked: RankRequest, route: Route) -> Found:
    """Start from rows drawn evenly, and bound what the first pass left out by a sample of it."""
    source, count, delta = tall.cheap, route.samples, _PILOT_SHARE * asked.delta
    random = streams.stream(asked.seed, streams.Stage.SUBSPACE, 1)

    def go_on(basis: Floats | None) -> Found:
        start = None if basis is None else Start(basis[:, : subspace.sizes(k)[0]])
        return iterate(Sweeper(tall), k, replace(asked, delta=asked.delta - delta), route, start)

    rows = passes.gather(source, np.sort(random.choice(source.count, count, replace=False))).data
    scale = norms.frobenius(rows) * math.sqrt(source.count / count)
    if not 1e-100 < scale < 1e100:
        return go_on(None)
    pilot, draws = krylov.roughly(rows, k, random), count // 2
    del rows
    basis, squares = pilot.improved(len(pilot.values)), pilot.values**2
    seen = squares[-1] / pilot.outside if pilot.outside else 0.0
    if not _is_provable(pilot, pilot.outside * subspace.share_ceiling(seen, draws, delta), asked):
        return go_on(basis)

    swept, drawn = sweeping.sweep_and_draw(source, basis, scale, draws, streams.key(asked.seed, streams.Stage.SUBSPACE))
    if not 1e-100 < swept.squared_norm < 1e100:
        return go_on(None)
    norm = math.sqrt(swept.squared_norm)
    found = Ritz(basis, swept.over(norm), k)
    ceiling = Ceiling(found.outside)
    is_hopeful = asked.tol is not None or meets(found, found.gains_under(Ceiling(0.0)), asked)
    # Rounding would decide the draws if much less were left outside.
    if is_hopeful and not meets(found, found.gains_under(ceiling), asked) and found.outside > 1e-10:
        share = subspace.share_ceiling(sweeping.largest_share(source, basis, drawn), draws, delta)
        ceiling = Ceiling(found.outside * share)
    while not meets(found, gains := found.gains_under(ceiling), asked):
        can_go_on = len(found.blocks) < _MOST_BLOCKS and found.frontier.size and not found.will_blur
        if asked.tol is None or not (can_go_on and _is_provable(found, ceiling.level, asked)):
            return go_on(found.improved(subspace.sizes(k)[0]))
        found.extend(tall.sweep(found.most_useful(k), scale * norm))  # the ceiling holds outside any larger subspace
    return route.result(found, scale * norm, gains)


def _is_provable(found: Ritz, ceiling: float, asked: RankRequest) -> bool:
    """Whether the spectrum falls steeply enough for this ceiling to prove the request."""
    squares = found.values[: found.k] ** 2
    if asked.tol is not None:
        return bool(ceiling <= _CLEAR * squares[-1])
    allowed = max(allowed_excess(found.least_residual**2, asked), found.resolution)
    return bool(np.maximum(ceiling - squares, 0).sum() <= allowed / 2)
