"""A truncated SVD, and the principal components that one gives."""

from __future__ import annotations

import functools
import math
import os
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparkmm import operands, text, views
from sparkmm.engine import algebra, projecting, shuffle
from sparkmm.engine.source import View
from sparkmm.inputs import matrix
from sparkmm.lowrank import Found, Tall
from sparkmm.maths import blocks, norms, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.moments import Centring
from sparkmm.matrices import Axis, Matrix
from sparkmm.request import RankRequest


class SVD:
    """A ≈ U·diag(s)·Vt. It unpacks as ``U, s, Vt = svd(A, k)``.

    The factor along A's long side is distributed, and computed from A when it is used. The largest entry of
    each vector in the other factor is positive.
    """

    _PARTS: tuple[str, ...] = ("U", "s", "Vt")

    def __init__(self, A: Matrix, tall: Tall, found: Found, asked: RankRequest, passes: int, flipped: bool) -> None:
        self._matrix, self._tall, self._found, self._asked = A, tall, found, asked
        self._passes, self._flipped = passes, flipped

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

    def _factor(self, long: bool, axis: Axis) -> Matrix:
        return Matrix(self._long if long else algebra.held(blocks.whole(self._vectors)), (axis, Axis()))

    @property
    def U(self) -> Matrix:
        """m x k, with A's row labels."""
        return self._factor(not self._flipped, self._matrix._axes[0])

    @property
    def s(self) -> NDArray[np.float64]:
        """The k singular values, largest first."""
        return self._found.values.copy()

    @property
    def Vt(self) -> Matrix:
        """k x n, with A's column labels."""
        return self._factor(self._flipped, self._matrix._axes[1]).T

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
        return self._passes

    @property
    def seed(self) -> int:
        return self._asked.seed

    @property
    def delta(self) -> float:
        """The chance that `excess_bound` fails, where it rests on a sample."""
        return self._asked.delta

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

        For "linear" and "constant" it is proven, at ``1 - delta``. Otherwise it is the iteration's estimate.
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
        return f"the residual is an estimated {text.percent(above)} above the best, at most"

    def _part(self, name: str) -> Matrix:
        return matrix(getattr(self, name))

    def write(self, path: str | os.PathLike[str], *, format: str = "parquet", overwrite: bool = False) -> None:
        """Write a folder with a file for each of U, s and Vt, whole or not at all.

        A `PCA` adds ``scores``, the transform of its own rows, and ``mean`` and ``explained_variance``.
        """
        from sparkmm.io import bundles

        bundles.check(os.fspath(path), overwrite)
        bundles.write({name: self._part(name) for name in self._PARTS}, os.fspath(path), format, overwrite)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{type(self).__name__} objects cannot be pickled. Use write(), or to_numpy() on U and Vt.")

    def _repr_html_(self) -> str:
        return views.svd(self)

    def __repr__(self) -> str:
        known = "" if self._found.residual is None else f", residual {text.percent(self.relative_residual)}"
        passes = text.count(self.passes, "pass", "passes")
        return (
            f"<{type(self).__name__} of {text.shape(self.shape)}: rank {len(self.s)}, {self.method}, {passes}{known}>"
        )


class PCA(SVD):
    """The `SVD` of A less its column means. The rows of ``Vt`` are the principal axes."""

    _PARTS = (*SVD._PARTS, "scores", "mean", "explained_variance")

    def _part(self, name: str) -> Matrix:
        if name == "mean":
            return Matrix(algebra.held(blocks.whole(self.mean[:, None])), (self._matrix._axes[1], Axis()))
        return self.transform(self._matrix) if name == "scores" else super()._part(name)

    @property
    def _known(self) -> Centring:
        assert self._centring is not None
        return self._centring

    @property
    def mean(self) -> NDArray[np.float64]:
        """Of each column."""
        return self._known.mean

    @property
    def explained_variance(self) -> NDArray[np.float64]:
        """The variance along each axis, with n − 1 as the divisor."""
        return (self.s / math.sqrt(self.shape[0] - 1)) ** 2

    @property
    def explained_variance_ratio(self) -> NDArray[np.float64]:
        """Each axis's share of the total variance."""
        return (self.s / (self._found.norm or 1.0)) ** 2

    def _repr_html_(self) -> str:
        return views.svd(self, self.explained_variance_ratio)

    def transform(self, X: Any) -> Any:
        """The coordinates ``(X − mean) @ Vt.T`` of new rows, without making a sparse X dense.

        An array if X is one row or a NumPy matrix, else a lazy `Matrix`. Columns are matched by label.
        """
        is_array = isinstance(X, np.ndarray | list | tuple)
        new = matrix(X)
        is_vector = (np.ndim(X) if is_array else getattr(X, "ndim", 2)) == 1
        new = new.T if is_vector else new
        source = shuffle.by_rows(new._view)
        known, places = self._known, operands.columns_among(new, self._matrix)
        result = Matrix(View(projecting.projected(source, self._vectors, known, places)), (new._axes[0], Axis()))
        return result.to_numpy()[0] if is_vector else result.to_numpy() if is_array else result
