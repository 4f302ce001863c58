"""The method "randomized": block Krylov iteration from the subspace of a sample."""

from __future__ import annotations

from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.iterating import Route, Sweeper, iterate
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.algorithms.svd.sample import drawn, leading
from sparkmm.distributed.source import View
from sparkmm.maths import subspace
from sparkmm.maths.iteration import Start


def decompose(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    view, width = View(tall.cheap), subspace.sizes(k)[0]
    count = asked.samples or max(512, 8 * width)
    sample = drawn(view, count, asked.seed, 0)
    start = None if sample is None else Start(leading(sample, min(width, view.shape[1]), asked)[1])
    return iterate(Sweeper(tall), k, asked, Route("randomized", reason, 0 if sample is None else count), start)
