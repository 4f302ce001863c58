"""A ceiling on what a Krylov iteration has not found, from random columns that it carries along.

The first block has leading columns and probes. Take the best vectors that grew from the leading columns alone, and
let z be the strongest direction of G outside them. The probes are Gaussian and independent of z, so z is very
likely to have a fair part in them. The passes would have shown a strong direction that has such a part, and this
limits how strong z can be. docs/svd-methods.md has the proof.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from sparkmm.maths import krylov, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.krylov import Ceiling, Ritz

_MOST_PROBES = 16
_NEW = 1e-8  # a smaller part of a vector may be rounding, through which the probes would reach the leading columns


def leading_count(k: int) -> int:
    """How many of a first block's columns are not probes."""
    sampled, spare = subspace.sizes(k)
    return sampled + max(0, spare - _MOST_PROBES)


def first_block(start: Floats, k: int, random: np.random.Generator, blur: bool) -> tuple[Floats, Probes]:
    """Orthonormal columns that span the orthonormal ``start``, random leading columns, and the probes.

    A sample can be exactly orthogonal to a direction that it missed. To ``blur`` it gives every column a part
    in that direction, and the next block removes what else was added.
    """
    (width, given), leading = start.shape, leading_count(k)
    columns = random.standard_normal((width, sum(subspace.sizes(k))))
    columns[:, :given] = start + blur / 2 / math.sqrt(width) * columns[:, :given]
    basis, triangle = np.linalg.qr(columns)
    return basis, Probes(triangle[:, leading:], leading)


class Probes:
    """The probes, and the part of the subspace that owes nothing to them, as combinations of the blocks' columns."""

    def __init__(self, probes: Floats, leading: int) -> None:
        self._probes, self._leading = probes, leading
        self._grown = [np.eye(len(probes), leading)]

    def follow(self, found: Ritz) -> None:
        """Multiply the leading columns by G once more. Call this before each `Ritz.extend`. It needs no pass."""
        latest = found.rotation.T @ self._grown[-1]
        inside = found.values[:, None] ** 2 * latest
        images = np.vstack([found.rotation @ inside, found.couplings @ latest])
        self._grown = [np.pad(block, [(0, len(found.couplings)), (0, 0)]) for block in self._grown]
        self._grown.append(krylov.beyond(self._grown, images, np.sum(latest * inside, axis=0), _NEW))

    def _others(self, found: Ritz) -> tuple[Floats, Floats]:
        """G's eigenvalues and vectors in the subspace, once the best that the leading columns gave is taken out.

        The vectors are combinations of those of ``found``.
        """
        grown, values = found.rotation.T @ np.hstack(self._grown), found.values[:, None]
        best = grown @ subspace.singular(values * grown)[1][:, : self._leading]
        others = np.linalg.qr(best, mode="complete")[0][:, self._leading :]
        squares, turn = np.linalg.eigh(others.T @ (values**2 * others))
        return squares, others @ turn

    def ceiling(self, found: Ritz, delta: float) -> Ceiling:
        """A ceiling that fails with probability at most ``delta``."""
        squares, others = self._others(found)
        couplings = found.couplings @ others
        probes = others.T @ (found.rotation[: len(self._probes)].T @ self._probes)
        top = max(float(squares[-1]), subspace.NULL**2)
        gap = highest_gap(top - squares, couplings, probes, (1e-14 * top, found.most_outside), delta)
        return Ceiling(top + gap, (couplings / (gap + (top - squares))) @ couplings.T)


def highest_gap(depths: Floats, couplings: Floats, probes: Floats, limits: tuple[float, float], delta: float) -> float:
    """How far z's eigenvalue can lie above the top one that the probes have shown, but with probability ``delta``.

    ``depths`` says how far each eigenvalue that they have shown lies under that top. ``couplings`` and ``probes`` are
    in the coordinates of those eigenvectors. The answer lies within the ``limits``, the upper of which is sure to hold.
    """
    least_part = 2 * special.gammaincinv(probes.shape[1] / 2, delta)  # a quantile of chi-squared

    def is_ruled_out(gap: float) -> bool:
        """Whether z, if its eigenvalue were this far above the top, would have too small a part in the probes."""
        parts = couplings @ (probes / (gap + depths)[:, None])
        return bool(np.linalg.eigvalsh(parts.T @ parts)[-1] < least_part)

    smallest, gap = limits[0], max(limits)
    for step in (2 ** (1 / 2), 2 ** (1 / 8), 2 ** (1 / 32)):
        while gap > smallest and is_ruled_out(gap / step):
            gap /= step
    return gap
