"""The passes of the SVD's iteration, and the sample that bounds what one of them left out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkmm.algorithms.spectral_norm import spectral_norm
from sparkmm.distributed import fetch, memory, passes
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring
from sparkmm.maths.reservoirs import Reservoir
from sparkmm.maths.subspace import Sweep

_TOLERANCE = 1e-3


def sweep(source: Source, basis: Floats, scale: float, implicit: Centring | None) -> Sweep:
    """One pass on ``source / scale``, less the remainder that ``implicit`` left in it."""

    def add_up(part: Iterator[Block], basis: Floats, implicit: Centring | None) -> Sweep:
        return Sweep.of(blocks.split_all(part), basis, scale, implicit)

    return passes.fold(source, add_up, Sweep.merge, basis, implicit, nbytes=2 * basis.nbytes, what="iterating")


def sweep_and_draw(source: Source, basis: Floats, scale: float, draws: int, key: int) -> tuple[Sweep, Reservoir]:
    """The same pass also draws row ids, by the squared norm that each row has outside ``basis``."""

    def add_up(part: Iterator[Block], basis: Floats) -> tuple[Sweep, Reservoir]:
        drawn = Reservoir(draws)

        def offer(piece: Block, squares: Floats) -> None:
            nonlocal drawn
            drawn = drawn.offered(piece.index, squares, key)

        swept = Sweep.of(blocks.split_all(part), basis, scale, None, offer)
        return swept, drawn

    def merge(a: tuple[Sweep, Reservoir], b: tuple[Sweep, Reservoir]) -> tuple[Sweep, Reservoir]:
        return a[0].merge(b[0]), a[1].merge(b[1])

    return passes.fold(source, add_up, merge, basis, nbytes=2 * basis.nbytes + 24 * draws, what="iterating")


def largest_share(source: Source, basis: Floats, drawn: Reservoir) -> float:
    """The most that one direction holds of the drawn rows, each taken outside ``basis`` and at unit length."""
    ids, counts = np.unique(drawn.ids, return_counts=True)
    outside = passes.gather(fetch.terms(View(source), ids, basis, to_driver=True).source).data
    rows = norms.divide_rows(outside, norms.row_norms(outside) * np.sqrt(drawn.size / counts))
    return (1 + _TOLERANCE) * spectral_norm(memory.view_of(rows).source, _TOLERANCE) ** 2
