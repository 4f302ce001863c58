"""Oblivious sketches ΠA. A column of Π follows from the seed and a row's id, so Π is never stored."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from sparkmm.maths import blocks, bounds, kernels, streams
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.bounds import Spread

KINDS = ("countsketch", "gaussian")
MOST_ROWS = 2**40


@dataclass(frozen=True)
class Projection:
    """Π: ``repetitions`` independent sketching matrices of ``size`` rows each, one above the other."""

    kind: str
    size: int
    seed: int
    repetitions: int = 1

    @property
    def rows(self) -> int:
        return self.size * self.repetitions

    def keeps_sparse(self, is_sparse: bool) -> bool:
        return is_sparse and self.kind == "countsketch"

    def nbytes(self, stored: int, width: int, is_sparse: bool, source_bytes: float) -> float:
        """The most that the sketch can take. CountSketch stores only the rows that something falls in."""
        filled = self.rows if self.kind == "gaussian" else min(self.size, stored) * self.repetitions
        full = 8.0 * filled * (width + 1)
        return min(2 * full, 2 * self.repetitions * source_bytes) if self.keeps_sparse(is_sparse) else full

    def apply(self, rows: Iterable[tuple[Ints, Data]], width: int, is_sparse: bool, stored: int) -> Block:
        """The sketch of some rows, each batch with its ids. The whole matrix has ``stored`` rows."""
        key = streams.key(self.seed, streams.Stage.SKETCH, KINDS.index(self.kind))
        if self.kind == "gaussian":
            total = kernels.Sum((self.rows, width), symmetric=False, is_sparse=False)
            step = max(1, 4 * blocks.rows_per_block(self.rows, 8))
            for ids, data in rows:
                for low in range(0, len(ids), step):
                    normals = special.ndtri(streams.uniforms(key, ids[low : low + step, None], np.arange(self.rows)))
                    total.add(normals / math.sqrt(self.size), data[low : low + step])
            return total.result()
        pieces = (self._counted(key, ids, data) for ids, data in rows if len(ids))
        if is_sparse or self.size > stored:
            return kernels.finite(kernels.added(pieces, blocks.empty(width, is_sparse)))
        values = np.zeros((self.rows, width))
        for piece in pieces:
            values[piece.index] += piece.data
        return kernels.finite(blocks.whole(values))

    def _counted(self, key: int, ids: Ints, data: Data) -> Block:
        each = np.arange(self.repetitions)
        bits = streams.hashed(key, ids[:, None], each)
        targets = ((bits >> np.uint64(1)) % np.uint64(self.size)).astype(np.int64) + self.size * each
        signs = 1.0 - 2.0 * (bits & np.uint64(1))
        filled, places = blocks.distinct_with_places(targets.ravel())
        spread = blocks.csr(signs.ravel(), places, self.repetitions * np.arange(len(ids) + 1), len(filled))
        if sparse.issparse(data):
            counted = kernels.sparse_inner(spread, data)
            return Block(filled[counted.index], counted.data)
        return Block(filled, spread.T @ blocks.as_float64(data))


def spread(scale: float) -> Spread:
    """One row's error is at most √(‖A‖²‖B‖² + ‖P‖²) in the mean square, and ‖P‖ ≤ ‖A‖‖B‖ = ``scale``."""
    return Spread(math.sqrt(2) * scale)


def error_estimate(scale: float, norm: float, size: int) -> float:
    return math.hypot(scale, norm) / math.sqrt(size)


def gaussian_bound(scale: float, norm: float, size: int, delta: float) -> float:
    """The tail of a χ² mean, which is the error's own where one direction holds it all: its heaviest case."""
    if size < bounds.FEWEST_FOR_SAMPLE_BOUND:
        return math.inf
    x = math.log(2 / delta)
    deviations = math.sqrt(2 * x) + x * math.sqrt(2 / size)
    most = min(scale, norm + deviations * error_estimate(scale, scale, size))  # that ‖P‖ can be
    return deviations * error_estimate(scale, most, size)


def text_ids(labels: Iterable[str]) -> Ints:
    """An id for each label that is the same on any machine. Saved sketches depend on it."""
    digests = (hashlib.blake2b(label.encode("utf-8", "surrogatepass"), digest_size=8).digest() for label in labels)
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


@dataclass(frozen=True, eq=False)
class Sketched:
    block: Block
    norm: float  # of the rows that were sketched
    low: float  # their least and greatest ids
    high: float

    def merge(self, other: Sketched) -> Sketched:
        block, norm = kernels.add(self.block, other.block), math.hypot(self.norm, other.norm)
        return Sketched(block, norm, min(self.low, other.low), max(self.high, other.high))
