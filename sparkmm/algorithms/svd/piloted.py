"""An iteration that starts from evenly drawn rows, and may then need only one pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd import sweeping
from sparkmm.algorithms.svd.iterating import Route, Sweeper, allowed_excess, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import passes
from sparkmm.maths import krylov, norms, streams, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.iteration import Start
from sparkmm.maths.krylov import Ceiling, Ritz

_PILOT_SHARE = 0.9  # of delta, for the proof in one pass. The rest is for the iteration that follows if that fails.


def decompose(tall: Tall, k: int, asked: RankRequest, route: Route) -> Found:
    """Start from rows drawn evenly, and stop after one pass if a sample of what it left out proves that enough."""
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
    forecast = np.maximum(pilot.outside * subspace.share_ceiling(seen, draws, delta) - squares[:k], 0).sum()
    if forecast > allowed_excess(pilot, asked) / 2:  # the spectrum is too flat for a proof
        return go_on(basis)

    swept, drawn = sweeping.sweep_and_draw(source, basis, scale, draws, streams.key(asked.seed, streams.Stage.SUBSPACE))
    if not 1e-100 < swept.squared_norm < 1e100:
        return go_on(None)
    norm = math.sqrt(swept.squared_norm)
    found = Ritz(basis, swept.over(norm), k)
    excess, allowed = found.excess_under(Ceiling(found.outside)), allowed_excess(found, asked)
    # Rounding would decide the draws if much less were left outside.
    if found.excess_under(Ceiling(0.0)) <= allowed < excess and found.outside > 1e-10:
        share = subspace.share_ceiling(sweeping.largest_share(source, basis, drawn), draws, delta)
        excess = found.excess_under(Ceiling(found.outside * share))
    if excess <= allowed or found.is_whole:
        return route.result(found, scale * norm, excess)
    return go_on(found.improved(subspace.sizes(k)[0]))
