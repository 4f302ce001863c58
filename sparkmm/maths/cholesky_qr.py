"""The triangle R of some rows from their Gram matrix, in a third of the time of reflections, where that is safe.

A Gram matrix squares the condition number, so it is trusted only if it proves to be well-conditioned. Rows that are not
can be made so, by solving with the triangle of the rows before them. That is stable, and takes as long again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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
class Piece:
    """Some dense rows, in two parts. The ``targets`` are to be fitted to the ``columns``, and may be none."""

    columns: Data
    targets: Data

    @staticmethod
    def of(rows: Data, targets: int) -> Piece:
        width = rows.shape[1] - targets
        return Piece(rows[:, :width], rows[:, width:])

    def __len__(self) -> int:
        return len(self.columns)

    def joined(self, order: Literal["C", "F"]) -> Floats:
        """A new array."""
        rows = np.empty((len(self), self.columns.shape[1] + self.targets.shape[1]), order=order)
        return np.concatenate([self.columns, self.targets], axis=1, out=rows)


@dataclass(frozen=True, eq=False)
class Guide:
    """The first ``plain`` columns stay. The others lose their ``fit`` to those, and are solved with ``rest``."""

    plain: int
    fit: Floats
    rest: Floats

    @staticmethod
    def of(earlier: Floats, targets: int) -> Guide | None:
        """From the triangle of earlier rows. All but the ``targets`` are ``plain`` if that is safe, and else none."""
        lengths, plain = norms.row_norms(earlier.T), len(earlier) - targets
        if not np.all((lengths > _SAFE[0]) & (lengths < _SAFE[1]) & (np.abs(np.diag(earlier)) > 1e-20 * lengths)):
            return None
        unit = earlier[:plain, :plain] / lengths[:plain]
        plain = plain if _is_well_conditioned(unit.T @ unit, _MOST_SPREAD / 1.5) else 0
        top = earlier[:plain]
        fit = linalg.solve_triangular(top[:, :plain], top[:, plain:]) if 0 < plain < len(earlier) else top[:, plain:]
        return Guide(plain, fit, np.array(earlier[plain:, plain:], order="F"))

    def _add(self, gram: Floats, piece: Piece) -> None:
        """Plain columns are multiplied where they lie, since a copy would take a quarter as long as the product."""
        plain = self.plain
        if plain:
            columns = piece.columns.astype(np.float64, copy=False)
            others = np.ascontiguousarray(piece.targets - columns @ self.fit)
        else:
            columns, others = piece.columns[:, :0], piece.joined("C")
        blas.solve_rows(others, self.rest)
        blas.add_gram(gram[:plain, :plain], columns)
        blas.add_product(gram[:plain, plain:], columns, others)
        blas.add_gram(gram[plain:, plain:], others)

    def triangle(self, pieces: Sequence[Piece]) -> Floats | None:
        """None if their Gram matrix cannot be trusted."""
        plain, width = self.plain, self.plain + len(self.rest)
        gram = np.zeros((width, width))
        for piece in pieces:
            self._add(gram, piece)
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
