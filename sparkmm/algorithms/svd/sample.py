"""A sample of rows by squared norm, and its own SVD."""

from __future__ import annotations

import math

import numpy as np

from sparkmm import limits
from sparkmm.algorithms.request import RankRequest
from sparkmm.algorithms.svd import auto
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import fetch, norm_pass, passes, shuffle, terms
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.maths import sampling, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.bounds import Spread

_MOST_DIRECT = 4096  # the short side of a sample that LAPACK decomposes at once
UNIT = Spread(1.0, 1.0)  # a draw by squared norm, in units of ‖A‖²


def drawn(view: View, count: int, seed: int, attempt: int, fetched: bool = True) -> View | None:
    """``count`` rows drawn by squared norm, and scaled to keep the Gram matrix unbiased. None if all are zero."""
    norm_pass.term_norms(view)
    norm = norm_pass.frobenius(view.source)
    if not norm:
        return None
    if not math.isfinite(norm):
        raise DataError("The matrix's norm overflows float64 (about 1.8e308). Scale it down.")
    drawn_from = terms.optimal(view, view) if 1e-140 < norm < 1e140 else terms.one_sided(view)
    draws = sampling.draw(terms.picker(drawn_from), count, 1, seed, attempt)
    small = passes.size_of_rows(view.source, len(draws.ids)) <= limits.BROADCAST_BYTES
    return fetch.weighted(view, draws.ids, np.sqrt(draws.of(0)), to_driver=fetched and small)


def leading(sample: View, k: int, asked: RankRequest) -> tuple[Floats, Floats]:
    """The sample's own SVD. It is read from the matrix once."""
    source = sample.source
    if source.nbytes <= 2 * limits.BROADCAST_BYTES:
        sample = View(passes.made_resident(source), sample.transposed)
        if min(sample.shape) <= _MOST_DIRECT:
            return subspace.leading(passes.gather(shuffle.by_rows(sample)).data, k)
    rows = shuffle.by_rows(sample)
    try:
        rows.persist_if_it_fits()
        tight = RankRequest("auto", 1e-6, None, None, None, asked.delta, "fro", asked.seed)
        found = auto.decompose(Tall(View(rows)), k, tight)
    finally:
        rows.unpersist()
    return found.values, found.vectors()


def of_zeros(tall: Tall, k: int, method: str, reason: str, samples: int) -> Found:
    return Found(
        np.zeros(k), np.zeros(k), lambda: np.eye(tall.view.shape[1], k), method, reason, samples, 0.0, 0.0, 0.0
    )


def default_size(k: int) -> int:
    return max(1024, 50 * k)
