"""Deflation: the part of a product in a few strong directions is summed exactly, and the rest sampled."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparkmm.maths import blocks, kernels, norms, streams
from sparkmm.maths.blocks import Data, Floats, Ints

Directions: TypeAlias = tuple[Floats, Floats]  # U, m x r, and V, p x r

RANKS = (1, 2, 4, 8, 16, 32, 64)
# Reading a row costs about as much as projecting it on this many directions.
_READ_COST = 32
# ‖a‖² − ‖Uᵀa‖² is rounding noise below this share of ‖a‖².
_FLOOR = 1e-12
PILOT_TERMS = 512
_PILOT_BYTES = 2**26
_WINDOWS, _WINDOW_BYTES, _WINDOWS_ABOVE_BYTES = 16, 2**22, 2**30


def pilot_size(row_bytes: float) -> int:
    return int(np.clip(_PILOT_BYTES / max(row_bytes, 1), 16, PILOT_TERMS))


def pilot_ids(terms: int, row_bytes: float) -> Ints:
    """Term indices, each as likely as any other.

    In a large matrix they come from a few short stretches, so that a format which cannot skip rows, such as
    Parquet, is not read whole for them.

    It takes no seed from the caller: what is learnt from it is kept, and a result must not depend on
    which call came first.
    """
    size = min(terms, pilot_size(row_bytes))
    random = streams.stream(0, streams.Stage.PILOT)
    stride, each = terms // _WINDOWS, size // _WINDOWS
    if terms * row_bytes <= _WINDOWS_ABOVE_BYTES or not each:
        return np.sort(random.choice(terms, size, replace=False))
    window = min(stride, max(each, int(_WINDOW_BYTES / row_bytes)))
    starts = stride * np.arange(_WINDOWS) + random.integers(stride - window + 1, size=_WINDOWS)
    return np.concatenate([start + np.sort(random.choice(window, each, replace=False)) for start in starts])


def _principal(kernel: Floats, rank: int) -> Floats:
    """Combinations of the rows behind ``kernel`` that give their leading right singular vectors."""
    values, vectors = np.linalg.eigh(kernel)
    strong = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:rank]
    return vectors[:, strong] / np.sqrt(values[strong])


class PilotSide:
    """One operand's pilot rows, scaled to unit Frobenius norm, and their inner products."""

    def __init__(self, rows: Data) -> None:
        self.scale = norms.frobenius(rows) or 1.0
        self.rows = blocks.as_float64(rows) / self.scale
        narrow = kernels.narrowed(self.rows)[1]
        self.kernel = blocks.dense(narrow @ narrow.T)

    def held_out_norms(self, ranks: list[int]) -> Floats:
        """For each rank, what is left of each row after deflation by a basis fitted to the other half."""
        squares = np.tile(np.diag(self.kernel), (len(ranks), 1))
        halves = slice(0, None, 2), slice(1, None, 2)
        for fit, test in (halves, halves[::-1]) if ranks[-1] else ():
            projections = self.kernel[test, fit] @ _principal(self.kernel[fit, fit], ranks[-1])
            for row, rank in enumerate(ranks):
                squares[row, test] -= np.sum(projections[:, :rank] ** 2, axis=1)
        return np.sqrt(np.maximum(squares, _FLOOR * np.diag(self.kernel)))

    @functools.cached_property
    def _leading(self) -> Floats:
        return _principal(self.kernel, RANKS[-1])

    def basis(self, rank: int) -> Floats:
        return np.linalg.qr(self.rows.T @ self._leading[:, :rank])[0]


class Study:
    """What a few hundred rows of each operand say of a product of ``terms`` terms, for each rank of deflation."""

    def __init__(self, a: Data, b: Data, terms: int, deflate: bool) -> None:
        self.terms, size = terms, a.shape[0]
        left = self._left = PilotSide(a)
        right = self._right = left if b is a else PilotSide(b)
        most = min(size // 4, 2 * max(a.shape[1], b.shape[1]) // 3) if deflate else 0
        self.ranks = [0, *(rank for rank in RANKS if rank <= most)]
        residuals = left.held_out_norms(self.ranks)
        weights = residuals * (residuals if b is a else right.held_out_norms(self.ranks))
        # The rank that makes (weight left to sample) x (cost of the norm pass) least, whatever accuracy is asked for.
        self.usual_rank = self.ranks[int(np.argmin(weights.sum(axis=1) * (_READ_COST + np.array(self.ranks))))]
        overlaps = left.kernel * right.kernel
        own = float(np.trace(overlaps))
        np.fill_diagonal(overlaps, 0)
        # The cross terms are a noisy sum. Count only what stands clear of the noise.
        cross = max(0.0, overlaps.sum() - 2 * math.sqrt(2) * float(np.linalg.norm(overlaps)))
        norm = math.sqrt(terms / size * (own + cross * (terms - 1) / max(size - 1, 1)))
        self._norm = norm * left.scale * right.scale  # of the product
        self._weights = dict(zip(self.ranks, weights / norm if norm else np.ones_like(weights), strict=True))

    def samples_for(self, relative_error: float, rank: int, heavy_terms: bool) -> float:
        """A forecast of the terms needed for this root-mean-square error, relative to ‖P‖."""
        weights = np.sort(self._weights[rank])
        stands_for = self.terms / len(weights)
        tails = stands_for * np.append(0.0, np.cumsum(weights))[::-1]
        needed = stands_for * np.arange(len(tails)) + np.minimum(tails / relative_error, 1e9) ** 2
        return float(needed.min() if heavy_terms else needed[0])

    def weight(self, rank: int) -> float:
        """A forecast of the total weight of the deflated terms."""
        return self.terms * float(self._weights[rank].mean()) * self._norm

    def share_left(self, rank: int) -> float:
        """Of the terms' weight, after deflation."""
        return float(self._weights[rank].mean() / (self._weights[0].mean() or 1.0))

    def terms_among(self, draws: int, rank: int) -> float:
        """A forecast of the terms that a sample uses, if it adds exactly those that ``draws`` draws would repeat."""
        shares = self._weights[rank] / (self._weights[rank].mean() or 1.0)
        return self.terms * float(np.minimum(shares * draws / max(self.terms, 1), 1).mean())

    def directions(self, rank: int) -> Directions | None:
        """None for a rank of 0."""
        if not rank:
            return None
        basis = self._left.basis(rank)
        return basis, basis if self._right is self._left else self._right.basis(rank)


def project(data: Data, basis: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's coordinates in ``basis``, its norm, and the norm of what the basis leaves of it."""
    coordinates = data @ basis
    whole = norms.row_norms(data)
    share = norms.row_norms(coordinates) / np.where(whole > 0, whole, 1.0)
    return coordinates, whole, whole * np.sqrt(np.maximum(1 - share**2, _FLOOR))


def residual(data: Data, basis: Floats) -> Floats:
    return blocks.dense(data) - (data @ basis) @ basis.T


@dataclass(frozen=True, eq=False)
class Deflation:
    """The exact part of a product P: all but (I − UUᵀ) P (I − VVᵀ)."""

    left: Floats  # U
    right: Floats  # V
    left_image: Floats  # PᵀU
    right_image: Floats  # PV

    @property
    def rank(self) -> int:
        return max(self.left.shape[1], self.right.shape[1])

    def terms(self) -> tuple[Floats, Floats]:
        """Rows ``a`` and ``b`` whose product ``aᵀb`` is the exact part."""
        outside = residual(self.right_image.T, self.left)
        return np.vstack([self.left.T, outside]), np.vstack([self.left_image.T, self.right.T])

    @np.errstate(all="ignore")  # the caller refuses one that is not finite
    def norm(self) -> float:
        outside = residual(self.right_image.T, self.left)
        return math.hypot(norms.frobenius(self.left_image), norms.frobenius(outside))
