"""A truncated SVD."""

from __future__ import annotations

import functools
import math
import os
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparkmm import text
from sparkmm.algorithms.svd import projecting
from sparkmm.algorithms.svd.decomposing import Decomposed
from sparkmm.api import display
from sparkmm.api.matrices import Matrix, labelled
from sparkmm.distributed import gaps, memory, observations, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import View
from sparkmm.maths import norms, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.moments import Centring


class SVD:
    """A ≈ U·diag(s)·Vt. It unpacks as ``U, s, Vt = svd(A, k)``.

    The factor along A's long side is distributed, and computed from A when it is used. The largest entry of
    each vector in the other factor is positive.
    """

    def __init__(self, A: Labelled, run: Decomposed) -> None:
        self._matrix, self._run = A, run
        self._tall, self._found, self._present = run.tall, run.found, run.present

    @functools.cached_property
    def _vectors(self) -> Floats:
        vectors = self._found.vectors()
        return vectors * subspace.fixed_signs(vectors)

    @property
    def _centring(self) -> Centring | None:
        return None if self._tall.centred is None else self._tall.centred.centring

    @functools.cached_property
    def _long(self) -> View:
        source = shuffle.by_rows(self._tall.view) if self._tall.centred is None else self._tall.centred.source
        found = self._found
        orthonormal = found.residual is not None
        return View(projecting.left_vectors(source, self._vectors, found.values, self._centring, orthonormal))

    @functools.cached_property
    def _factors(self) -> dict[int, View]:
        """Those made so far, so that each keeps its cache."""
        return {}

    def _factor(self, side: int) -> Matrix:
        """The vectors along A's rows (0) or columns (1), as columns."""
        if side not in self._factors:
            vectors = self._long if side == self._run.flipped else memory.view_of(self._vectors)
            self._factors[side] = gaps.opened(vectors, self._present[side], None)
        return Matrix(Labelled(self._factors[side], (self._axis(self._matrix.axes[side]), Axis())))

    def _axis(self, axis: Axis) -> Axis:
        """What a result has for one of the input's axes."""
        return axis

    @property
    def U(self) -> Matrix:
        """m x k, with A's row labels."""
        return self._factor(0)

    @property
    def s(self) -> NDArray[np.float64]:
        """The k singular values, largest first."""
        return self._found.values.copy()

    @property
    def value_errors(self) -> NDArray[np.float64]:
        """How far each of `s` can be from the true singular value. They all hold with probability ``1 - delta``."""
        return self._found.errors.copy()

    def _value_verdict(self) -> str:
        """`value_errors` in words. Values that are zero to rounding have no share to speak of."""
        found = self._found
        live = found.values > 100 * subspace.NULL * found.norm
        share = float(np.max(found.errors[live] / found.values[live], initial=0))
        if share < 1e-8:
            return "none in the values beyond rounding"
        if share >= 1:
            return "some values may be off by more than their size"
        return f"each value is off by at most {text.percent(share)}, with {text.confidence(self.delta)} confidence"

    @property
    def Vt(self) -> Matrix:
        """k x n, with A's column labels."""
        return self._factor(1).T

    def __iter__(self) -> Any:
        return iter((self.U, self.s, self.Vt))

    @property
    def shape(self) -> tuple[int, int]:
        """That of A."""
        return self._matrix.shape

    @property
    def method(self) -> str:
        return self._found.method

    @property
    def reason(self) -> str:
        """Why that method ran."""
        return self._found.reason

    @property
    def samples(self) -> int:
        """Draws along the long side, or 0 if none were made."""
        return self._found.samples

    @property
    def passes(self) -> int:
        """How often the call went to the data. Using the long factor takes one more each time."""
        return self._run.passes

    @property
    def engine(self) -> str:
        """Where the work ran: "spark", or "local" if all of it stayed in this process."""
        return self._run.engine

    @property
    def seed(self) -> int:
        return self._run.request.seed

    @property
    def delta(self) -> float:
        """The chance that `value_errors` or `excess_bound` fails."""
        return self._run.request.delta

    @functools.cached_property
    def _residual(self) -> float:
        found = self._found
        if found.residual is not None:
            return found.residual
        # With H = QT, the approximation is X Q (TTᵀ) Qᵀ, and TTᵀ is the identity if H is orthonormal.
        basis, triangle = np.linalg.qr(self._vectors[:, : subspace.rank(found.values)])
        swept = self._tall.sweep(basis, found.norm)
        inside = swept.triangle @ (np.eye(len(triangle)) - triangle @ triangle.T)
        return found.norm * math.sqrt(max(0.0, swept.outside) + norms.frobenius(inside) ** 2)

    @property
    def residual(self) -> float:
        """‖A − U·diag(s)·Vt‖, in the Frobenius norm. After "linear" or "constant", finding it takes a pass."""
        return self._residual

    @property
    def relative_residual(self) -> float:
        """`residual` over ‖A‖."""
        return self.residual / self._found.norm if self._found.norm else 0.0

    @property
    def excess_bound(self) -> float:
        """``residual² ≤ best² + excess_bound²``, where best is the least residual of any rank-k matrix.

        It holds with probability ``1 - delta``. For "linear" and "constant" it is loose.
        """
        return self._found.excess * self._found.norm

    def _verdict(self) -> str:
        """`excess_bound` in words."""
        found = self._found
        if found.residual is None:
            if found.excess >= 1:
                return "none that says anything at this sample size; the residual shows how good it is"
            most, sure = text.percent(found.excess**2), text.confidence(self.delta)
            return f"the squared residual passes the best by at most {most} of the squared norm, with {sure} confidence"
        share = min(self.excess_bound / found.residual, 1.0) if found.residual else 0.0
        if share < 1e-4 or self.relative_residual < 1e-11:
            return "the best of its rank, to rounding"
        above = math.inf if share == 1 else (1 - share**2) ** -0.5 - 1
        sure = text.confidence(self.delta)
        return f"the residual is at most {text.percent(above)} above the best, with {sure} confidence"

    @property
    def _parts(self) -> tuple[str, ...]:
        return "U", "s", "Vt"

    def _part(self, name: str) -> Labelled:
        return labelled(getattr(self, name))

    def write(self, path: str | os.PathLike[str], *, format: str = "parquet", overwrite: bool = False) -> None:
        """Write a folder with a file for each of U, s and Vt, whole or not at all.

        A `PCA` adds ``scores``, the transform of its own rows, ``mean`` and ``explained_variance``, and any ``scale``.
        """
        from sparkmm.io import bundles

        bundles.check(os.fspath(path), overwrite)
        parts = {name: observations.for_format(self._part(name), format) for name in self._parts}
        bundles.write(parts, os.fspath(path), format, overwrite)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{type(self).__name__} objects cannot be pickled. Use write(), or to_numpy() on U and Vt.")

    @property
    def _observations(self) -> Observations | None:
        return None

    @property
    def _imputation(self) -> str | None:
        imputed = self._run.imputed
        if imputed is None or not imputed.unknown:
            return None
        return f"each of {text.count(imputed.unknown, 'unknown value')} was taken to be its column's mean"

    def _repr_html_(self) -> str:
        return self._page()

    def _page(self, shares: Any = None) -> str:
        """``shares`` are a PCA's, of the variance."""
        known = self._found.residual is not None
        facts = {
            "method": f"{self.method}, {text.count(self.passes, 'pass', 'passes')}",
            "because": display.because(self.reason),
            "used": display.used(self._observations),
            "missing": self._imputation,
            "engine": self.engine,
            "residual": f"{text.percent(self.relative_residual)} of the matrix" if known else "reading it takes a pass",
            "error": self._value_verdict(),
            "bound": self._verdict(),
            "explains": None if shares is None else f"{text.percent(shares.sum())} of the variance",
        }
        more = ["…"] * (len(self.s) > display.COLUMNS)
        lines = {"singular value": [f"{x:.5g}" for x in self.s[: display.COLUMNS]] + more}
        if shares is not None:
            lines["variance"] = [text.percent(x) for x in shares[: display.COLUMNS]] + more
        values = display.grid(list(lines), display.names(None, len(self.s), display.COLUMNS), lines.values())
        return display.page(
            type(self).__name__, f"of {text.shape(self.shape)}, rank {len(self.s)}", display.facts(facts), values
        )

    def __repr__(self) -> str:
        known = "" if self._found.residual is None else f", residual {text.percent(self.relative_residual)}"
        passes = text.count(self.passes, "pass", "passes")
        known += "" if self._observations is None else f", {self._observations}"
        return (
            f"<{type(self).__name__} of {text.shape(self.shape)}: rank {len(self.s)}, {self.method}, {passes}{known}>"
        )
