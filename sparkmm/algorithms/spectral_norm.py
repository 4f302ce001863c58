"""The spectral norm, by block Lanczos iteration."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkmm import limits
from sparkmm.distributed import collecting, memory, norm_pass, passes, shuffle
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, kernels, streams
from sparkmm.maths.blocks import Block, Floats


def _gram_times(source: Source, thin: Floats, scale: float = 1.0) -> Floats:
    """``(X/scale)ᵀ (X/scale) thin`` in one pass."""

    def add_up(part: Iterator[Block], thin: Floats) -> Floats:
        total = np.zeros(thin.shape)
        for block in part:
            data = blocks.as_float64(block.data)
            total += kernels.transposed_product(data, data @ thin / scale)
        return total / scale

    return passes.fold(source, add_up, np.add, thin, nbytes=thin.nbytes, what="iterating")


def spectral_norm(source: Source, tolerance: float = 1e-7) -> float:
    """The largest singular value, by Lanczos iteration: one pass a step, on eight vectors at a time."""
    scale = norm_pass.frobenius(source)
    if not scale:
        return 0.0
    if source.is_resident:
        block = passes.gather(source)
        source = memory.resident(blocks.whole(kernels.narrowed(block.data)[1]), len(block))
    if source.width > 4 * source.count:
        source = shuffle.by_rows(View(source, transposed=True))
    width = source.width
    limits.require_room(
        64.0 * width * 8, "The Lanczos vectors", collecting.remedy_for(source, "Use the Frobenius norm.")
    )
    start = fresh = streams.stream(0, streams.Stage.SPECTRAL).standard_normal((width, width if width <= 64 else 8))
    basis = images = np.zeros((width, 0))
    while True:
        basis = np.hstack([basis, fresh := kernels.orthonormal_beyond(basis, fresh)])
        images = np.hstack([images, latest := _gram_times(source, fresh, scale)])
        values, vectors = np.linalg.eigh(basis.T @ images)
        best = basis @ vectors[:, -1]
        residual = float(np.linalg.norm(images @ vectors[:, -1] - values[-1] * best))
        # A vector from a flat cluster takes up much of the start, so a stronger direction is faint in its residual.
        residual *= max(1.0, float(np.linalg.norm(start.T @ best)) / 3)
        if residual <= tolerance * values[-1] or basis.shape[1] >= width:
            return scale * float(np.sqrt(values[-1]))
        fresh = latest
        if basis.shape[1] >= 256:  # restart from the best vectors so far, to bound the memory
            basis, images = basis @ vectors[:, -8:], images @ vectors[:, -8:]
            fresh = images
