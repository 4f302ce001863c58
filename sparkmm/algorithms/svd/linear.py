"""LinearTimeSVD, of Drineas, Kannan and Mahoney: the singular vectors of a sample of the rows."""

from __future__ import annotations

import math

from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.algorithms.svd.sample import UNIT, default_size, drawn, leading, of_zeros
from sparkmm.distributed import centring, norm_pass
from sparkmm.maths import sampling, subspace


def decompose(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """A pass for the norms, and a fetch."""
    count = asked.samples or default_size(k)
    if asked.eps is not None:
        count = UNIT.draws_for(asked.eps / (2 * math.sqrt(k if asked.ord == "fro" else 1)), asked.delta)
    sampling.require_drawable(count)
    if tall.centred is not None:
        centring.find_norms(tall.centred)
    sample = drawn(tall.view, count, asked.seed, 0)
    if sample is None:
        return of_zeros(tall, k, "linear", reason, count)
    values, vectors = leading(sample, k, asked)
    norm, radius = norm_pass.frobenius(tall.view.source), UNIT.radius(count, asked.delta)
    errors, excess = norm * subspace.value_errors(values / norm, radius, radius), min(1.0, 2 * math.sqrt(k) * radius)
    return Found(values, errors, lambda: vectors, "linear", reason, count, norm, math.sqrt(excess))
