"""What a pass or a sample shows of the leading right singular vectors of a matrix X, scaled to unit norm."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Block, Data, Floats
from sparkmm.maths.moments import Centring

NULL = 1e-14  # a singular value below this share of the matrix's norm is rounding
_CANCELS = 1e-8  # below this share of ‖X‖², a difference of squares has lost half its digits
_INDEPENDENT = 1e-2  # with no eigenvalue of the columns' cosines under this, Cholesky's method loses two digits at most


def sizes(k: int) -> tuple[int, int]:
    """How many directions to start with from a sample, and how many at random, for what the sample missed."""
    return k + max(10, k // 2), max(8, k)


def rank(values: Floats) -> int:
    return int(np.sum(values > 10 * NULL * values[0]))


def fixed_signs(vectors: Floats) -> Floats:
    """±1 for each column, that makes its largest entry positive. Of entries that nearly tie, the first counts."""
    sizes = np.abs(vectors)
    first = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return np.where(vectors[first, np.arange(vectors.shape[1])] < 0, -1.0, 1.0)


def top_eigenvectors(symmetric: Floats, k: int) -> tuple[Floats, Floats]:
    size = len(symmetric)
    values = vectors = np.zeros(0)
    with contextlib.suppress(np.linalg.LinAlgError):
        values, vectors = linalg.eigh(symmetric, subset_by_index=[size - min(k, size), size - 1], check_finite=False)
    if len(values) < min(k, size):  # LAPACK's search by index can fail, or come back short, among equal eigenvalues
        values, vectors = np.linalg.eigh(symmetric)
    return np.maximum(values[::-1][:k], 0), vectors[:, ::-1][:, :k]


def leading(rows: Data, k: int) -> tuple[Floats, Floats]:
    """The ``k`` largest singular values of a matrix with one short side, and orthonormal right vectors."""
    scale = norms.frobenius(rows)
    if not scale:
        return np.zeros(k), np.eye(rows.shape[1], k)
    rows = blocks.as_float64(rows) / scale
    if rows.shape[0] >= rows.shape[1]:
        basis = top_eigenvectors(blocks.dense(rows.T @ rows), k)[1]
    else:
        combinations = top_eigenvectors(blocks.dense(rows @ rows.T), k)[1]
        spanning = np.pad(kernels.transposed_product(rows, combinations), [(0, 0), (0, k - combinations.shape[1])])
        basis = np.linalg.qr(spanning)[0]
    values, rotation = singular(_triangle(rows @ basis))
    return scale * values, basis @ rotation


def _triangle(values: Floats) -> Floats:
    """R from a QR decomposition. Columns that are far from dependent give it ten times as fast by Cholesky's method."""
    if len(values) > 4 * values.shape[1] > 0:
        gram = values.T @ values
        lengths = np.sqrt(np.diag(gram))
        if np.all((lengths > 1e-100) & (lengths < 1e100)):
            cosines = gram / lengths / lengths[:, None]
            if np.linalg.eigvalsh(cosines)[0] > _INDEPENDENT:
                return np.linalg.cholesky(cosines).T * lengths
    return np.asarray(np.linalg.qr(values, mode="r")) if len(values) else values


def value_errors(values: Floats, below: Floats | float, above: Floats | float) -> Floats:
    """How far each singular value can be off, if its true square lies at most that far below and above its own."""
    with np.errstate(invalid="ignore"):
        upward = np.nan_to_num(above / (np.sqrt(values**2 + above) + values), nan=0.0)
    return np.where(np.isinf(above), np.inf, np.maximum(upward, values - np.sqrt(np.maximum(values**2 - below, 0))))


def allowed_gains(squares: Floats, tol: float) -> Floats:
    """How far each true squared value may lie above one that was found, for that value to be within ``tol`` of it."""
    return squares * tol * (2 + tol)


def singular(triangle: Floats) -> tuple[Floats, Floats]:
    """A singular value for each column, and the right vectors as columns."""
    missing = max(0, triangle.shape[1] - triangle.shape[0])
    _, values, rotation = np.linalg.svd(np.pad(triangle, [(0, missing), (0, 0)]), full_matrices=False)
    return values, rotation.T


@dataclass(frozen=True, eq=False)
class Sweep:
    """What one pass learns of X and an orthonormal Q.

    It keeps R from XQ = QR and not QᵀXᵀXQ, which would lose singular values under 1e-8 of the largest.
    """

    image: Floats  # XᵀXQ
    triangle: Floats  # R
    outside: float  # ‖X − XQQᵀ‖²

    @staticmethod
    @np.errstate(all="ignore")  # a first sweep may have the wrong scale
    def of(
        pieces: Iterable[Block],
        basis: Floats,
        scale: float,
        implicit: Centring | None = None,
        watch: Callable[[Block, Floats], None] | None = None,
    ) -> Sweep:
        """X is ``(data − weights·remainder) / scale``, where ``implicit`` has the weights and the remainder.

        Without ``implicit``, ``watch`` is shown each piece, and its rows' squared norms outside the basis.
        """
        image, outside = np.zeros(basis.shape[::-1]), 0.0
        held = [np.zeros((0, basis.shape[1]))]
        for piece in pieces:
            data = blocks.as_float64(piece.data)
            inside = data @ basis / scale
            if watch is None:
                whole = float(np.square(norms.frobenius(data) / scale))
            else:
                squares = np.square(norms.row_norms(data) / scale)
                watch(piece, np.maximum(squares - np.sum(inside**2, axis=1), 0))
                whole = float(squares.sum())
            if implicit is not None:
                weights, small = implicit.weights(piece.index), implicit.remainder / scale
                inside -= np.outer(weights, small @ basis)
                whole += (weights @ weights) * (small @ small) - 2 * weights @ (data @ small) / scale
                image -= np.outer(weights @ inside, implicit.remainder)
            image += kernels.transposed_product(data, inside).T
            left = whole - float(np.vdot(inside, inside))
            if left < _CANCELS * whole and not sparse.issparse(data):
                left = float(np.square(norms.frobenius(data / scale - inside @ basis.T)))
            outside += left
            held.append(inside)
            if sum(map(len, held)) > max(16 * basis.shape[1], 4096):
                held = [_triangle(np.vstack(held))]
        return Sweep(image.T / scale, _triangle(np.vstack(held)), outside)

    @property
    def squared_norm(self) -> float:
        """‖X‖², which is not finite if that overflowed."""
        with np.errstate(all="ignore"):
            return self.outside + float(np.sum(self.triangle**2))

    def over(self, scale: float) -> Sweep:
        return Sweep(self.image / scale**2, self.triangle / scale, self.outside / scale**2)

    @np.errstate(all="ignore")
    def merge(self, other: Sweep) -> Sweep:
        triangle = _triangle(np.vstack([self.triangle, other.triangle]))
        return Sweep(self.image + other.image, triangle, self.outside + other.outside)


def share_ceiling(seen: float, draws: int, delta: float) -> float:
    """A bound at ``1 − delta`` on any one direction's share of a matrix, if none has over ``seen`` of a sample.

    Each row is drawn by squared norm. Its share in the strongest direction lies in [0, 1], with mean p, so the
    mean of the draws falls under p − √(2p·ln(1/δ)/draws) with probability at most δ. This solves that for p.
    """
    slack = math.log(1 / delta) / (2 * draws)
    return min(1.0, (math.sqrt(slack) + math.sqrt(slack + seen)) ** 2)


def constant_time_excess(k: int, dropped: float, least: float, columns: float, rows: float) -> float:
    """ConstantTimeSVD's squared residual above the best, as a share of ‖A‖². docs/svd-methods.md derives it.

    ``columns`` and ``rows`` bound the two samples' errors, ``least`` is the last squared singular value
    kept, and ``dropped`` the sum of those cut off.
    """
    skew = rows / least
    return math.inf if skew > 1 else skew + math.sqrt(k) * ((2 + skew) * columns + 3 * rows) + dropped
