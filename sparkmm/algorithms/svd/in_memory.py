"""The iteration to ``tol`` for a sparse matrix that the driver can hold. It is read once, and multiplied there."""

from __future__ import annotations

import math

import numpy as np

from sparkmm import limits
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd.iterating import Route
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import passes
from sparkmm.distributed.source import Source
from sparkmm.maths import blocks, lanczos, norms, streams, subspace
from sparkmm.maths.blocks import Floats

_LEAST_RESIDUAL = 1e-8  # a smaller squared residual would be lost in the difference that gives it


def suits(source: Source, k: int, asked: RankRequest) -> bool:
    if asked.tol is None or not source.is_sparse or source.nbytes > limits.BROADCAST_BYTES:
        return False
    return 16.0 * source.width * lanczos.capacity_for(source.width, k) <= limits.driver_bytes()


def decompose(tall: Tall, k: int, asked: RankRequest, route: Route) -> Found | None:
    """None if the general iteration, which keeps the digits of very small values, must do it."""
    assert asked.tol is not None
    width, rows = tall.cheap.width, blocks.as_float64(passes.gather(tall.cheap).data)
    norm = norms.frobenius(rows) if tall.centred is None else tall.centred.rows.learnt.frobenius
    if norm is None or not 1e-290 < norm < 1e290:
        return None
    used, places = blocks.distinct_with_places(rows.indices)  # an empty column would only lengthen every vector
    rows = blocks.csr(rows.data / norm, places, rows.indptr, len(used))
    columns, excess = rows.T, None if tall.excess is None else tall.excess[used] / norm

    def times(vectors: Floats) -> Floats:
        image = columns @ (rows @ vectors)
        return image if excess is None else image - np.outer(excess, excess @ vectors)

    random = streams.stream(asked.seed, streams.Stage.SUBSPACE, 2)
    solved = lanczos.leading(times, len(used), k, asked.tol, asked.delta, random)
    if solved is None or (left := 1 - float(solved.squares.sum())) < _LEAST_RESIDUAL:
        return None
    values, vectors = np.sqrt(solved.squares), np.zeros((width, k))
    vectors[used] = solved.vectors
    errors = subspace.value_errors(values, lanczos.ROUNDING, solved.gains.each)
    how, bound = (route.method, route.reason, 0), math.sqrt(solved.gains.excess)
    return Found(norm * values, norm * errors, lambda: vectors, *how, norm, bound, norm * math.sqrt(left))
