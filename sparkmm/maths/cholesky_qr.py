"""The triangle R of some rows from their Gram matrix, in a third of the time of reflections, where that is safe.

A Gram matrix squares the condition number, so it is trusted only if it proves to be well-conditioned. Rows that are not
can be made so, by solving with the triangle of the rows before them. That is stable, and takes as long again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sparkmm.maths import blas, kernels, norms
from sparkmm.maths.blocks import Data, Floats

_MOST_SPREAD = 4096.0  # of a trusted Gram matrix: its Frobenius norm over its least eigenvalue
_SAFE = 1e-100, 1e100


def _is_well_conditioned(gram: Floats, spread: float = _MOST_SPREAD) -> bool:
    try:
        np.linalg.cholesky(gram - np.linalg.norm(gram) / spread * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Guide:
    """The first ``plain`` columns stay. The others lose their ``fit`` to those, and are solved with ``rest``."""

    plain: int
    fit: Floats
    rest: Floats

    @staticmethod
    def of(earlier: Floats, choices: Sequence[int]) -> Guide | None:
        """From the triangle of earlier rows. The first of the ``choices`` that is safe becomes ``plain``."""
        lengths = norms.row_norms(earlier.T)
        if not np.all((lengths > _SAFE[0]) & (lengths < _SAFE[1]) & (np.abs(np.diag(earlier)) > 1e-20 * lengths)):
            return None
        cosines = (unit := earlier / lengths).T @ unit
        plain = next((n for n in choices if _is_well_conditioned(cosines[:n, :n], _MOST_SPREAD / 1.5)), 0)
        top = earlier[:plain]
        fit = linalg.solve_triangular(top[:, :plain], top[:, plain:]) if 0 < plain < len(earlier) else top[:, plain:]
        return Guide(plain, fit, np.array(earlier[plain:, plain:], order="F"))

    def _applied(self, rows: Data) -> Floats:
        plain = self.plain
        if plain == rows.shape[1]:
            return rows
        rows = np.array(rows, np.float64, order="C")
        if plain:
            rows[:, plain:] -= rows[:, :plain] @ self.fit
        blas.solve_rows(rows[:, plain:], self.rest)
        return rows

    def triangle(self, pieces: Sequence[Data]) -> Floats | None:
        """None if their Gram matrix cannot be trusted."""
        plain, width = self.plain, pieces[0].shape[1]
        gram = np.zeros((width, width))
        for piece in pieces:
            blas.add_gram(gram, self._applied(piece))
        lengths = np.sqrt(np.diag(gram))
        if not np.all((lengths > _SAFE[0]) & (lengths < _SAFE[1])):
            return None
        lengths[plain:] = lengths[plain:].max(initial=0)  # solving is stable only if it left these alike
        cosines = kernels.mirror(gram) / lengths / lengths[:, None]
        if not _is_well_conditioned(cosines):
            return None
        found = np.linalg.cholesky(cosines).T * lengths
        found[:, plain:] = found @ np.vstack([self.fit, self.rest])
        return found
