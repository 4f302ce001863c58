"""The product of two oblivious sketches.

Π is a random matrix of c rows, drawn without seeing the data, with E[ΠᵀΠ] the identity. One pass gives Πa and Πb, and
(Πa)ᵀ(Πb) is an unbiased estimate of ``aᵀb``. The rows of the sketches are summed and voted on as drawn terms are.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sparkmm import text
from sparkmm.algorithms import boosting, exact, one_pass
from sparkmm.algorithms.estimate import Estimate
from sparkmm.algorithms.one_pass import OnePass
from sparkmm.algorithms.outcome import Accuracy
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.summing import Drawn, Sums
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import first_read, sketching
from sparkmm.maths import bounds, kernels, norms, sketches
from sparkmm.maths.blocks import Block
from sparkmm.maths.sampling import Draws
from sparkmm.maths.sketches import Projection

_MOST_EARLY_NORMALS = 2**16  # for each row of an RDD whose size is not yet known
_MOST_NORMALS = 2**23  # a Gaussian sketch that is longer than its matrix may draw this many numbers


def product(left: Block, right: Block, scale: float, projection: Projection, delta: float, reason: str) -> Attempt:
    """(Πa)ᵀ(Πb), from the two sketches. ``scale`` is at least ‖a‖‖b‖."""
    size, times = projection.size, projection.repetitions
    if not math.isfinite(scale):
        raise kernels.overflow()
    if not scale:
        return one_pass.of_zeros(left, right, projection.kind, size)
    ids = np.intersect1d(left.index, right.index, assume_unique=True)
    if not len(ids):  # nothing fell in the same row, so one row of zeros stands for the sketches
        ids = np.zeros(1, np.int64)
    weights = sparse.csr_array((np.ones(len(ids)), (ids // size, np.arange(len(ids)))), shape=(times, len(ids)))
    draws, of_a = Draws(ids, weights, np.zeros(len(ids)), size, np.zeros(1, np.int64)), one_pass.rows_at(left, ids)
    sums = Sums(Drawn(of_a, of_a if left is right else one_pass.rows_at(right, ids), draws), lambda: scale)
    estimate = Estimate(sums, boosting.vote(sums))

    proven, norm = sketches.spread(scale).radius(size, delta, times), estimate.norm
    # CountSketch can put two heavy rows together, which is rare and large, so only its theorem is trusted.
    bound = sketches.gaussian_bound(scale, norm, size, delta / times) if projection.kind == "gaussian" else proven
    seen = math.prod(norms.frobenius(block.data) / math.sqrt(times) for block in (left, right))
    typical = sketches.error_estimate(min(seen, scale), min(norm, scale), size)
    accuracy = Accuracy(typical, min(bound, proven), proven, norm)
    return Attempt(lambda: accuracy, lambda: estimate.outcome(lambda: accuracy, projection.kind, reason, size))


class Sketching(OnePass):
    """The methods "countsketch" and "gaussian", which differ in Π."""

    spread = sketches.spread(1.0)

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        a, b, projection = self.a.source, self.b.source, self._projection(self.request, size)
        of_a = sketching.sketch(a, projection)
        of_b = of_a if a is b else sketching.sketch(b, projection)
        yield product(of_a.block, of_b.block, of_a.norm * of_b.norm, projection, self.delta(number), self.reason)

    @classmethod
    def _projection(cls, request: Request, size: int) -> Projection:
        return Projection(request.method, size, request.seed, cls.repetitions_for(request))

    @classmethod
    def wanted_size(cls, request: Request) -> int:
        size = super().wanted_size(request)
        if request.rtol is None or request.method != "gaussian":
            return size
        per_row = sketches.gaussian_bound(1.0, 1.0, 1024, request.delta / cls.repetitions_for(request)) * math.sqrt(
            1024
        )
        return min(size, bounds.squared_ratio(per_row, request.rtol / one_pass.ALLOWANCE))

    def nbytes(self, size: int) -> float:
        return max(sketching.size_of(view.source, self._projection(self.request, size)) for view in (self.a, self.b))

    def is_too_many(self, rows: int) -> bool:
        if self.request.method == "countsketch":
            return rows > sketches.MOST_ROWS
        count = exact.term_count(self.a, self.b)
        return rows > count and rows * max(count, self.a.shape[1], self.b.shape[1]) > _MOST_NORMALS

    def in_words(self, rows: int) -> str:
        return f"a sketch of {text.count(rows, 'row')}"

    @classmethod
    def early_work(cls, request: Request, room: int) -> first_read.Work | None:
        # Under rtol, so long a sketch will probably give way to the exact product, and it is slow to make.
        most_rows = _MOST_EARLY_NORMALS if request.method == "gaussian" and request.rtol else sketches.MOST_ROWS
        projection = cls._projection(request, cls.wanted_size(request))
        return sketching.EarlySketch(projection, 0, room) if projection.rows <= most_rows else None
