"""Products that read their operands once: by SELECT, or through a sketch. The sample ends on the driver."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from sparkmm import outcomes, text
from sparkmm.engine import fetch, first_read, limits, products, selecting, shuffle, sketching
from sparkmm.engine.local import Local
from sparkmm.engine.source import Source, View
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks, bounds, kernels, norms, sampling, sketches
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.bounds import Spread
from sparkmm.maths.sampling import Draws
from sparkmm.maths.sketches import Projection
from sparkmm.outcomes import Accuracy, Exact, Outcome, Sample
from sparkmm.request import ONE_PASS, Request

# Under rtol the size must be chosen before the product's norm is known. It allows for a norm this many
# times under ‖A‖‖B‖, as far as a task can hold the sample.
_ALLOWANCE = 3
_FIRST_BYTES = 2**27
_MOST_SELECTED = 2**24
_MOST_EARLY_NORMALS = 2**16  # for each row of an RDD whose size is not yet known
_MOST_NORMALS = 2**23  # a Gaussian sketch that is longer than its matrix may draw this many numbers


def _spread(method: str) -> Spread:
    """Of one draw, in units of ‖A‖‖B‖."""
    return Spread(1.0, 1.0) if method == "select" else sketches.spread(1.0)


def repetitions(request: Request) -> int:
    return request.repetitions or _spread(request.method).cheapest_repetitions(request.delta)


def _bytes(a: Source, b: Source, request: Request, size: int) -> float:
    if request.method == "select":
        return selecting.terms_bytes(a, b, size * repetitions(request))
    return max(sketching.size_of(x, Projection(request.method, size, 0, repetitions(request))) for x in (a, b))


def _wanted_size(request: Request) -> int:
    """The size that the request calls for, whatever the data."""
    spread, times = _spread(request.method), repetitions(request)
    if request.samples is not None:
        return request.samples
    if request.eps is not None:
        return spread.draws_for(request.eps, request.delta, times)
    assert request.rtol is not None
    size = spread.draws_for(request.rtol / _ALLOWANCE, request.delta, times)
    if request.method == "gaussian":
        per_row = sketches.gaussian_bound(1.0, 1.0, 1024, request.delta / times) * math.sqrt(1024)
        return min(size, bounds.squared_ratio(per_row, request.rtol / _ALLOWANCE))
    return size if request.method == "countsketch" else max(bounds.PROBE_DRAWS, min(size, 2**20 // times))


def first_size(a: View, b: View, request: Request) -> int:
    size = _wanted_size(request)
    if request.rtol is None or request.method != "select":
        return size
    while (
        size > 1024 and not (a.transposed or b.transposed) and _bytes(a.source, b.source, request, size) > _FIRST_BYTES
    ):
        size = int(0.9 * size)
    return size


def early_work(request: Request) -> first_read.Work | None:
    """The first attempt at a Gram matrix, as work for the read that finds an RDD's shape."""
    if request.method not in ONE_PASS:
        return None
    size, times, room = _wanted_size(request), repetitions(request), limits.summary_bytes(near=False)
    if request.method == "select":
        most_bytes = room if request.rtol is None else min(room, _FIRST_BYTES)
        return first_read.Selecting(size * times, request.seed, most_bytes) if size * times <= _MOST_SELECTED else None
    # Under rtol, so long a sketch will probably give way to the exact product, and it is slow to make.
    most_rows = _MOST_EARLY_NORMALS if request.method == "gaussian" and request.rtol else sketches.MOST_ROWS
    projection = Projection(request.method, size, request.seed, times)
    return first_read.Sketching(projection, 0, room) if projection.rows <= most_rows else None


def reason_to_stop(a: Source, b: Source, request: Request, size: int) -> str | None:
    """Only ``rtol`` can be met another way. A size that was asked for is used or refused."""
    rows, count = size * repetitions(request), products.term_count(View(a), View(b))
    too_many = {
        "select": rows > _MOST_SELECTED,
        "countsketch": rows > sketches.MOST_ROWS,
        "gaussian": rows > count and rows * max(count, a.width, b.width) > _MOST_NORMALS,
    }[request.method]
    if request.rtol is None or not (too_many or _bytes(a, b, request, size) > limits.summary_bytes(a.near and b.near)):
        return None
    what = text.count(rows, "draw") if request.method == "select" else f"a sketch of {text.count(rows, 'row')}"
    return f"this accuracy would take {what}, for {text.count(count, 'term')}"


def run(a: View, b: View, request: Request, reason: str) -> Outcome | Exact:
    """One pass, unless ``rtol`` is missed: then a larger sample is taken in another."""
    left, right = shuffle.by_rows(a), shuffle.by_rows(b)
    size = first_size(View(left), View(right), request)
    for attempt in itertools.count():
        if stop := reason_to_stop(left, right, request, size):
            return Exact(stop)
        # Any attempt may be the one that is accepted, so they share the allowed chance of a miss.
        share = 1.0 if request.rtol is None else bounds.share_of_delta(attempt, trial=False)
        allowed = dataclasses.replace(request, delta=share * request.delta, repetitions=repetitions(request))
        if request.method == "select":
            outcome = _selected(left, right, allowed, size, attempt, reason)
        else:
            outcome = _sketched(left, right, allowed, size, reason)
        found = outcome.accuracy()
        if request.rtol is None or found.relative <= request.rtol:
            return outcome
        target = request.rtol / (1 + request.rtol) * outcomes.needed_norm(found)
        size = max(bounds.squared_ratio(1.1 * found.bound * math.sqrt(size), target), math.ceil(1.5 * size))
    raise AssertionError


def _held(block: Block, ids: Ints) -> View:
    """The rows ``ids``, renumbered from zero."""
    return View(Local(fetch.renumbered(block.keep(ids), ids, None), len(ids), near=True))


def _selected(a: Source, b: Source, request: Request, size: int, attempt: int, reason: str) -> Outcome:
    times = repetitions(request)
    sampling.require_drawable(size * times)
    nbytes, room = _bytes(a, b, request, size), limits.summary_bytes(a.near and b.near)
    if nbytes > room:
        raise TooLargeError(
            f"Holding {text.count(size * times, 'draw')} would take {text.size(nbytes)}, and the limit is "
            f"{text.size(room)}. Ask for less accuracy, or use the method 'dkm', which keeps them distributed."
        )
    reservoir, left, right = selecting.terms(a, b, size * times, request.seed, attempt)
    if not reservoir.total:
        return _zero(left, right, "select", size)
    draws = sampling.taken(reservoir.ids, reservoir.weights / reservoir.total, times)
    held = _held(left, draws.ids)
    sample = Sample(held, held if a is b else _held(right, draws.ids), draws, lambda: reservoir.total)
    accuracy = sample.accuracy(reservoir.total, request.delta)
    return sample.outcome(lambda: accuracy, "select", reason, size)


def _zero(left: Block, right: Block, method: str, size: int) -> Outcome:
    a, b = (_held(block, np.zeros(0, np.int64)) for block in (left, right))
    value = Local(blocks.empty(right.width, left.is_sparse and right.is_sparse), left.width, near=True)
    return Outcome(View(value), lambda: (a, b), Accuracy, method, "every term is zero", size)


def _sketched(a: Source, b: Source, request: Request, size: int, reason: str) -> Outcome:
    projection = Projection(request.method, size, request.seed, repetitions(request))
    found = {source: sketching.sketch(source, projection) for source in {a, b}}
    return of_sketches(
        [found[a].block, found[b].block], found[a].norm * found[b].norm, projection, request.delta, reason
    )


def of_sketches(pair: Sequence[Block], scale: float, projection: Projection, delta: float, reason: str) -> Outcome:
    """(ΠA)ᵀ(ΠB) from the two sketches. ``scale`` is at least ‖A‖‖B‖."""
    size, times = projection.size, projection.repetitions
    ids = np.intersect1d(pair[0].index, pair[1].index, assume_unique=True)
    if not math.isfinite(scale):
        raise kernels.overflow()
    if not scale:
        return _zero(pair[0], pair[1], projection.kind, size)
    proven = sketches.spread(scale).radius(size, delta, times)
    if not len(ids):  # nothing fell in the same row, so one row of zeros stands for the sketches
        ids = np.zeros(1, np.int64)
    weights = sparse.csr_array((np.ones(len(ids)), (ids // size, np.arange(len(ids)))), shape=(times, len(ids)))
    left = _held(pair[0], ids)
    right = left if pair[0] is pair[1] else _held(pair[1], ids)
    sample = Sample(left, right, Draws(ids, weights, np.zeros(len(ids)), size, np.zeros(1, np.int64)), lambda: scale)
    seen = math.prod(norms.frobenius(block.data) / math.sqrt(times) for block in pair)
    norm = sample.norm
    # CountSketch can put two heavy rows together, which is rare and large, so only its theorem is trusted.
    bound = sketches.gaussian_bound(scale, norm, size, delta / times) if projection.kind == "gaussian" else proven
    accuracy = Accuracy(
        sketches.error_estimate(min(seen, scale), min(norm, scale), size), min(bound, proven), proven, norm
    )
    return sample.outcome(lambda: accuracy, projection.kind, reason, size)
