"""Singular values to a tolerance, for a matrix in memory, where a multiplication costs only its arithmetic.

A pass over distributed data should carry as many vectors as it can. Here it is better to carry few and go deep, which
takes about a quarter of the arithmetic. Once the values seem to have settled, fresh random probes bound what the
subspace has missed. G = XᵀX has a trace of 1. docs/svd-methods.md has the proof.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkmm.maths import krylov, probes, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.krylov import Ceiling, Gains

ROUNDING = 1e-12  # in an eigenvalue of G
_PROBES = 4
_MOST_PROBE_STEPS = 128
_MOST_CHECKS = 200
# What a subspace has missed is guessed to be no stronger than its own eigenvalue this far down its list.
_SETTLED = 0.38
_GROWTH = 1.12  # of the subspace, from one look at its eigenvalues to the next


class Lanczos:
    """A growing subspace, as orthonormal rows, that stays orthogonal to the rows ``outside_of``.

    G carries the subspace only into itself and the ``frontier``, whose rows are multiplied next.
    """

    def __init__(self, times: Callable[[Floats], Floats], capacity: int, outside_of: Floats) -> None:
        self._times, self._outside_of, width = times, outside_of, outside_of.shape[1]
        self._rows, self._projected = np.empty((capacity, width)), np.zeros((capacity, capacity))
        self.count, self._recent = 0, 0  # only the rows from ``_recent`` on are coupled to the frontier
        self.frontier, self._couplings = np.zeros((0, width)), np.zeros((0, 0))

    @property
    def rows(self) -> Floats:
        return self._rows[: self.count]

    @property
    def is_full(self) -> bool:
        return self.count + len(self.frontier) > len(self._rows)

    def _beyond(self, vectors: Floats, sizes: Floats, *also: Floats) -> Floats:
        known = [rows.T for rows in (self._outside_of, self.rows, *also)]
        return krylov.beyond(known, vectors.T, sizes, 10 * subspace.NULL).T

    def add(self, vectors: Floats) -> None:
        """Widen the frontier by what these rows add to it."""
        added = self._beyond(vectors, np.linalg.norm(vectors, axis=1), self.frontier)
        self.frontier = np.vstack([self.frontier, added])
        self._couplings = np.pad(self._couplings, [(0, len(added)), (0, 0)])

    def step(self) -> None:
        """Multiply the frontier, and take it into the subspace."""
        old, recent, block = self.count, self._recent, self.frontier
        new = self.count = old + len(block)
        self._rows[old:new] = block
        image = np.ascontiguousarray(self._times(block.T).T)
        sizes, parts = np.linalg.norm(image, axis=1), np.zeros((len(block), new))
        # Nearly all that the image has in the subspace lies along the recent rows, so one full sweep removes the rest.
        for start in (recent, 0):
            part = image @ self._rows[start:new].T
            image -= part @ self._rows[start:new]
            parts[:, start:] += part
        image -= image @ self._outside_of.T @ self._outside_of
        self._projected[old:new, :new], self._projected[:new, old:new] = parts, parts.T
        squares, turn = np.linalg.eigh(image @ image.T)
        if squares[0] > max(1e-3 * squares[-1], 1e-6 * float(sizes.max()) ** 2):
            self.frontier = (turn / np.sqrt(squares)).T @ image
        else:  # so little is left of some rows that their rounding matters
            self.frontier = self._beyond(image, sizes)
        self._couplings, self._recent = self.frontier @ image.T, old

    def spectrum(self) -> tuple[Floats, Floats, Floats]:
        """G's eigenvalues in the subspace, largest first, their vectors, and their couplings to the frontier."""
        squares, rotation = np.linalg.eigh(self._projected[: self.count, : self.count])
        return squares[::-1], rotation[:, ::-1], self._couplings @ rotation[self._recent :, ::-1]

    def keep_best(self, count: int) -> None:
        """Make room, by keeping only the leading eigenvectors."""
        squares, rotation, couplings = self.spectrum()
        self._rows[:count], self._projected[:count, :count] = (
            rotation[:, :count].T @ self.rows,
            np.diag(squares[:count]),
        )
        self.count, self._recent, self._couplings = count, 0, couplings[:, :count]


@dataclass(frozen=True, eq=False)
class Solved:
    squares: Floats
    vectors: Floats  # as columns
    gains: Gains


def capacity_for(width: int, k: int) -> int:
    """The most rows that the subspace keeps. With the probes' own, it holds up to twice as many."""
    return min(max(8 * k, 512), width // 2)


def leading(
    times: Callable[[Floats], Floats], width: int, k: int, tol: float, delta: float, random: np.random.Generator
) -> Solved | None:
    """G's top ``k`` eigenpairs, given ``times``, its product with some columns.

    None if the values are too small for this method's rounding, if there are too few, or if they cannot be proven.
    """
    block, capacity = int(np.clip(k // 6, 4, 32)), capacity_for(width, k)
    if capacity < 3 * k + 16 * block:
        return None
    search, goal, proofs = Lanczos(times, capacity, np.zeros((0, width))), 3 * k + 4 * block, itertools.count(1)
    for _ in range(_MOST_CHECKS):
        while search.count < goal and not search.is_full:
            if len(search.frontier) < block:  # at the start, and when G keeps the subspace inside itself
                search.add(random.standard_normal((block - len(search.frontier), width)))
            else:
                search.step()
        squares, rotation, couplings = search.spectrum()
        allowed = subspace.allowed_gains(squares[:k], tol) - ROUNDING
        if allowed[-1] < 10 * ROUNDING:
            return None

        def gains_under(level: float, squares: Floats = squares, couplings: Floats = couplings) -> Floats:
            return np.maximum(krylov.gains_under(Ceiling(level), squares, couplings, k), 0)

        if np.all(gains_under(squares[max(k, int(_SETTLED * search.count))]) <= allowed / 2):
            number, check = next(proofs), Lanczos(times, _probe_capacity(width), search.rows)
            gains = _proven(check, gains_under, allowed, delta / (number * (number + 1)), random)
            if gains is not None:
                each = gains + ROUNDING
                return Solved(squares[:k], search.rows.T @ rotation[:, :k], Gains(each, float(each.sum())))
            if len(search.frontier) < capacity // 8:  # the probes have found something, so the search takes it up
                search.add(check.spectrum()[1][:, :_PROBES].T @ check.rows)
        if search.is_full:
            search.keep_best(capacity // 2)
        goal = int(_GROWTH * search.count) + 1
    return None


def _probe_capacity(width: int) -> int:
    return min(_PROBES * _MOST_PROBE_STEPS, width // 3)


def _proven(
    check: Lanczos, gains_under: Callable[[float], Floats], allowed: Floats, delta: float, random: np.random.Generator
) -> Floats | None:
    """Gains that are ``allowed``, and hold with probability ``1 - delta``. None if the probes cannot show that."""
    drawn = random.standard_normal((_PROBES, check.frontier.shape[1]))
    check.add(drawn)
    start, goal = check.frontier @ drawn.T, 7 * _PROBES
    while True:
        while check.count < goal and len(check.frontier) and not check.is_full:
            check.step()
        squares, rotation, couplings = check.spectrum()
        parts = rotation[: len(start)].T @ start
        gains = gains_under(
            squares[0] + probes.highest_gap(squares[0] - squares, couplings, parts, (ROUNDING, 1), delta)
        )
        if np.all(gains <= allowed):
            return gains
        if check.count < goal or np.any(gains_under(squares[0]) > allowed):  # no later ceiling can be lower than that
            return None
        goal = int(1.3 * check.count)
