"""ConstantTimeSVD, of Drineas, Kannan and Mahoney: sample the rows into C, and then the columns of C into Z."""

from __future__ import annotations

import functools
import math

import numpy as np

from sparkmm.algorithms import exact
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.algorithms.svd.sample import UNIT, default_size, drawn, leading, of_zeros
from sparkmm.distributed import centring, collecting, memory, norm_pass
from sparkmm.errors import DataError
from sparkmm.maths import blocks, bounds, sampling, subspace
from sparkmm.maths.blocks import Floats

_GAMMA_EPS = 0.1  # for the γ cut-off, where eps is not given


def decompose(tall: Tall, k: int, asked: RankRequest, reason: str) -> Found:
    """Passes for the norms, for the norms across the sample C, and for the small matrix Z."""
    eps, ranks = asked.eps or _GAMMA_EPS, k if asked.ord == "fro" else 1
    count = asked.samples or default_size(k)
    if asked.samples is None and asked.eps is not None:
        count = bounds.squared_ratio(ranks * UNIT.radius(1, asked.delta / 2), eps**2)
    across = asked.second_samples or count
    sampling.require_drawable(max(count, across))
    if tall.centred is not None:
        centring.find_norms(tall.centred)
    sample = drawn(tall.view, count, asked.seed, 0, fetched=False)
    small = None if sample is None else drawn(sample.T, across, asked.seed, 1)
    if sample is None or small is None:
        return of_zeros(tall, k, "constant", reason, count)
    norm = norm_pass.frobenius(tall.view.source)
    values, mixtures = leading(small, min(k, small.shape[1]), asked)
    shares = (values / norm) ** 2  # ‖Z‖ = ‖C‖ = ‖A‖
    kept = int(np.sum(shares >= eps / (100 * ranks)))
    if not kept:
        raise DataError(
            f"The γ cut-off leaves no singular value: the largest holds {shares[0]:.2g} of the squared norm. "
            "Give a smaller eps, or use the method 'linear'."
        )
    radii = [UNIT.radius(size, asked.delta / 2) for size in (count, across)]
    excess = subspace.constant_time_excess(k, float(shares[kept:].sum()), float(shares[kept - 1]), *radii)
    errors = norm * subspace.value_errors(values[:kept] / norm, sum(radii), sum(radii))

    @functools.cache
    def vectors() -> Floats:
        mixed = memory.view_of(mixtures[:, :kept] / values[:kept])
        return blocks.dense(collecting.to_dense(exact.product(sample, mixed)))

    return Found(values[:kept], errors, vectors, "constant", reason, count, norm, math.sqrt(excess))
