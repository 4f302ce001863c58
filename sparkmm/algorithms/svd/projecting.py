"""A matrix times a few directions, lazily: principal coordinates, and left singular vectors."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from sparkmm.algorithms.svd import sweeping
from sparkmm.distributed import passes, transformed
from sparkmm.distributed.source import Source
from sparkmm.distributed.transformed import Transformed
from sparkmm.maths import blocks, kernels, subspace
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.moments import Centring
from sparkmm.maths.packing import packing_of

# X·v/s is orthonormal to about 1e-16 over this ratio of its singular value to the largest.
_WELL_SEPARATED = 1e-3


def _times(source: Source, directions: Floats, centring: Centring | None = None, plus: Floats | None = None) -> Source:
    def apply(block: Block, directions: Floats, centring: Centring | None, plus: Floats | None) -> Iterator[Block]:
        if centring is None:
            pieces = blocks.split(block)
        elif block.is_sparse:
            pieces = centring.shifted(block)
            plus = (0.0 if plus is None else plus) - centring.rest @ directions
        else:
            pieces = centring.centred(block)
        for piece in pieces:
            with np.errstate(over="ignore", invalid="ignore"):
                values = blocks.as_float64(piece.data) @ directions
            yield kernels.finite(Block(piece.index, values if plus is None else values + plus))

    width = directions.shape[1]
    nbytes = 8.0 * source.stored * (width + 1)
    return passes.mapped(source, apply, directions, centring, plus, packing=packing_of(width, False), nbytes=nbytes)


def projected(source: Source, directions: Floats, centring: Centring, places: Ints | None = None) -> Source:
    """``(X − mean)·directions`` for every row, absent or not, with each column first over any divisor that it has.

    X's column ``j`` is column ``places[j]`` of the mean. One with no place is left out, and a column of the
    mean that X lacks is zeros.
    """
    if centring.divisor is not None:
        directions, centring = directions / centring.divisor[:, None], dataclasses.replace(centring, divisor=None)
    of_zeros, lacking = -centring.mean @ directions, None
    if places is not None:
        unseen = np.setdiff1d(np.arange(len(directions)), places)
        lacking = -centring.mean[unseen] @ directions[unseen]
        shift, rest = (np.append(values, 0.0)[places] for values in (centring.shift, centring.rest))
        centring = dataclasses.replace(centring, shift=shift, rest=rest)
        directions = np.pad(directions, [(0, 1), (0, 0)])[places]
    result = _times(source, directions, centring, lacking)
    all_present = (places is None and not centring.zero_rows) or passes.census(source).rows == source.count
    return result if all_present else transformed.filled(result, of_zeros)


def left_vectors(source: Source, right: Floats, values: Floats, centring: Centring | None, orthonormal: bool) -> Source:
    """``X·right/values``. Where a value is 0, a unit vector orthogonal to the others stands in."""
    k, live = len(values), subspace.rank(values)
    directions = np.pad(right[:, :live] / values[:live], [(0, 0), (0, k - live)])
    vectors = _times(source, directions) if centring is None else projected(source, directions, centring)
    if orthonormal and live and values[live - 1] < _WELL_SEPARATED * values[0]:
        triangle = sweeping.sweep(vectors, np.eye(k, live), 1.0, None).triangle
        inverse = linalg.solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(live))
        vectors = _times(vectors, np.pad(inverse, (0, k - live)))
    if live == k:
        return vectors
    # The first k rows leave room for k - live vectors that are zero in all the others.
    head = np.array(passes.gather(vectors, np.arange(k)).filled(k))
    head[:, live:] = np.linalg.qr(head[:, :live], mode="complete")[0][:, live:]
    count = source.count
    return Transformed(
        vectors,
        lambda block: [block.between(k, count)],
        vectors.packing,
        nbytes=vectors.nbytes,
        extra=blocks.whole(head),
    )
