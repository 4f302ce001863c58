"""Block Krylov iteration on G = XᵀX, for a matrix X of unit norm. docs/svd-methods.md derives the bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkmm.maths import blocks, norms, subspace
from sparkmm.maths.blocks import Data, Floats
from sparkmm.maths.subspace import Sweep

_ROUGH_SWEEPS = 4
_DWARFS = 1e4  # a squared value this many times the squared residual is kept out of sums that it would blur
_CANCELS = 1e-7  # a difference that is under this share of its terms has lost too many digits


def beyond(known: Sequence[Floats], vectors: Floats, sizes: Floats, tolerance: float) -> Floats:
    """Orthonormal columns for what ``vectors`` add to the span of the orthonormal blocks ``known``.

    A part that is under ``tolerance`` of its vector's entry in ``sizes`` counts as rounding, and is left out.
    """

    def outside_known(columns: Floats) -> Floats:
        for block in known:
            columns -= block @ (block.T @ columns)
        return columns

    if not vectors.size:
        return vectors
    added = outside_known(np.divide(vectors, np.where(sizes > 0, sizes, 1.0), order="F"))
    added, triangle = np.linalg.qr(added)
    directions, parts, _ = np.linalg.svd(triangle)
    # Scaling a small part up also scales up its rounding, so the known span is taken out a second time.
    added = added @ directions[:, parts > tolerance]
    added = outside_known(added)
    squares, directions = np.linalg.eigh(added.T @ added)
    return added @ (directions[:, squares > 0.25] / np.sqrt(squares[squares > 0.25]))


@dataclass(frozen=True, eq=False)
class Ceiling:
    """A claim that, outside the swept subspace, G is at most ``level``·I less ``relief`` on the frontier."""

    level: float
    relief: Floats | float = 0.0


def gains_under(ceiling: Ceiling, squares: Floats, couplings: Floats, k: int) -> Floats:
    """How far each of G's top ``k`` eigenvalues can lie above ``squares``, its eigenvalues inside a subspace.

    G is known but for its part outside the subspace. Putting the ceiling there can only raise each eigenvalue.
    """
    corner = ceiling.level * np.eye(len(couplings)) - ceiling.relief
    joint = np.block([[np.diag(squares), couplings.T], [couplings, corner]])
    return np.maximum(np.linalg.eigvalsh(joint)[::-1][:k], ceiling.level) - squares[:k]


@dataclass(frozen=True, eq=False)
class Gains:
    """Bounds on how far G's top k eigenvalues lie above those found: on ``each``, and on their sum.

    That sum is the ``excess`` of the squared residual over the best one's.
    """

    each: Floats
    excess: float

    def at_most(self, excess: float) -> Gains:
        return Gains(np.minimum(self.each, excess), min(self.excess, excess))


class Ritz:
    """The best rank-``k`` approximation inside the span of all the blocks swept so far.

    Attributes
    ----------
    values : the singular values of X inside that subspace, largest first
    rotation : their vectors, as combinations of the blocks' columns
    frontier : the next block to sweep. It spans all that G carries out of the subspace.
    couplings : G times each vector, in the frontier's coordinates
    outside : the squared norm of X outside the subspace, which is known to within ``doubt``
    """

    frontier: Floats
    couplings: Floats

    def __init__(self, basis: Floats, sweep: Sweep, k: int, doubt: float = 0.0) -> None:
        self.k, self.blocks, self.doubt = k, [basis], doubt
        self.values, self.rotation = subspace.singular(sweep.triangle)
        self.outside = self._first_outside = max(0.0, sweep.outside)
        self._find_frontier(sweep.image, basis[:, :0], np.zeros((0, len(self.values))))

    def extend(self, sweep: Sweep) -> None:
        """Take in a sweep of the frontier, or of its first few columns."""
        old, new, gained = len(self.values), sweep.image.shape[1], float(np.sum(sweep.triangle**2))
        # Decomposing G itself would lose the small values beside a giant one, so a Cholesky factor of it is
        # decomposed. The shift keeps that factor from being singular.
        shift = gained + subspace.NULL**2
        diagonal = np.sqrt(self.values**2 + shift)
        across = self.couplings[:new] / diagonal
        squares, directions = np.linalg.eigh(sweep.triangle.T @ sweep.triangle - across @ across.T)
        corner = directions * np.sqrt(np.maximum(squares + shift, 0))
        shifted, turn = subspace.singular(np.block([[np.diag(diagonal), across.T], [np.zeros((new, old)), corner.T]]))
        self.values = np.sqrt(np.maximum(shifted**2 - shift, 0))
        self.rotation = np.vstack([self.rotation @ turn[:old], turn[old:]])
        self.outside = max(0.0, self.outside - gained)
        self.blocks.append(self.frontier[:, :new])
        self._find_frontier(sweep.image, self.frontier[:, new:], self.couplings[new:] @ turn[:old])

    def most_useful(self, count: int) -> Floats:
        """Turn the frontier so that its first ``count`` columns do most for the top k vectors, and return those."""
        relative = self.couplings[:, : self.k] / np.maximum(self.values[: self.k], subspace.NULL) ** 2
        turn = np.linalg.svd(relative)[0]
        self.frontier, self.couplings = self.frontier @ turn, turn.T @ self.couplings
        return self.frontier[:, :count]

    def _find_frontier(self, image: Floats, unswept: Floats, unswept_couplings: Floats) -> None:
        """``image`` is G times the last block. G carries the earlier ones only as far as the ``unswept`` columns."""
        if len(self.values) == len(image):
            self.outside = self.doubt = 0.0
        added = beyond([*self.blocks, unswept], image, np.linalg.norm(image, axis=0), 10 * subspace.NULL)
        self.frontier = np.hstack([unswept, added]) if unswept.size else added
        self.couplings = self.frontier.T @ image @ self.rotation[-image.shape[1] :]
        self.couplings[: len(unswept_couplings)] += unswept_couplings

    def vectors(self, count: int) -> Floats:
        """The leading right singular vectors, as columns."""
        mixtures = np.split(self.rotation[:, :count], np.cumsum([block.shape[1] for block in self.blocks[:-1]]))
        total = self.blocks[0] @ mixtures[0]
        for block, mixture in zip(self.blocks[1:], mixtures[1:], strict=True):
            total += block @ mixture
        return total

    def improved(self, count: int) -> Floats:
        """Orthonormal columns that span G times the leading vectors, which is a step nearer the true ones."""
        images = self.vectors(count) * self.values[:count] ** 2 + self.frontier @ self.couplings[:, :count]
        return np.linalg.qr(images)[0]

    def release(self) -> None:
        """Free the long vectors, after which this can give none."""
        del self.blocks, self.frontier

    @property
    def residual(self) -> float:
        return math.sqrt(self.outside + float(np.sum(self.values[self.k :] ** 2)))

    @property
    def least_residual(self) -> float:
        """`residual`, if the doubt about what lies outside is settled against it."""
        return math.sqrt(max(0.0, self.outside - self.doubt) + float(np.sum(self.values[self.k :] ** 2)))

    @property
    def most_outside(self) -> float:
        return self.outside + self.doubt

    @property
    def resolution(self) -> float:
        """The least gain that rounding lets `gains_under` tell from none."""
        return 1e-14 * min(1.0, _DWARFS * self.residual**2)

    @property
    def is_whole(self) -> bool:
        """Whether the approximation is the matrix itself, to rounding."""
        return self.least_residual <= 100 * subspace.NULL and not self.is_blurred

    @property
    def is_blurred(self) -> bool:
        """Whether the later blocks took in so much that its rounding hides what is left."""
        return len(self.blocks) > 1 and self.residual**2 + self.doubt < _CANCELS * self._first_outside

    @property
    def will_blur(self) -> bool:
        """Whether the frontier is sure to hold so much of what is left that taking it in may blur the rest."""
        live = self.values > math.sqrt(_CANCELS) * self.values[0]
        held = float(np.sum((self.couplings[:, live] / self.values[live]) ** 2))
        return self.residual**2 + self.doubt - held < _CANCELS * self.outside

    def gains_under(self, ceiling: Ceiling) -> Gains:
        """What the result can lack, if ``ceiling`` holds."""
        if ceiling.level >= self.most_outside:  # no eigenvalue is above the trace
            ceiling = Ceiling(self.most_outside)
        k, squares, rest = self.k, self.values**2, self.residual**2 + self.doubt
        # Values that dwarf the residual would drown it in rounding. They gain only to first order.
        locked = int(np.sum(squares[:k] > _DWARFS * rest))
        gain = float(np.sum(self.couplings[:, :locked] ** 2 / (squares[:locked] - rest)))
        others = gains_under(ceiling, squares[locked:], self.couplings[:, locked:], k - locked)
        each = np.append(np.full(locked, gain), np.maximum(others, 0))
        return Gains(each, max(gain + float(others.sum()), 0.0)).at_most(self.most_outside)


def roughly(rows: Data, k: int, random: np.random.Generator) -> Ritz:
    """The leading directions of ``rows`` at unit norm, from a few iterations. They must not all be zero."""
    width, scale = rows.shape[1], norms.frobenius(rows)
    basis = random.standard_normal((width, min(width, sum(subspace.sizes(k)))))
    for _ in range(_ROUGH_SWEEPS):
        basis = np.linalg.qr(basis)[0]
        swept = Sweep.of([blocks.whole(rows)], basis, scale)
        last, basis = basis, swept.image @ subspace.singular(swept.triangle)[1]
    return Ritz(last, swept, k)
