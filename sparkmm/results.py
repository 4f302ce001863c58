"""A product, and how accurate it is."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from sparkmm import text, views
from sparkmm.engine import algebra, fetch, gaps, normpass, products
from sparkmm.engine.source import View
from sparkmm.maths.boosting import Selection
from sparkmm.maths.coverage import Present
from sparkmm.matrices import Axis, Matrix, MatrixLike
from sparkmm.observations import Observations
from sparkmm.outcomes import Outcome
from sparkmm.request import Request


@dataclass(frozen=True)
class Check:
    """A product's true error, found by computing the exact one.

    Attributes
    ----------
    frobenius, spectral : float
        The error's norms.
    relative : float
        ``frobenius`` over the exact product's Frobenius norm: the number that ``rtol`` limits.
    """

    frobenius: float
    spectral: float
    relative: float


class Product(MatrixLike):
    """The result of `multiply`, `gram` or a column statistic. It is immutable, and converts and writes like a `Matrix`.

    Errors are absolute, in the Frobenius norm, and 0 when the product is exact.
    """

    _outcome: Outcome
    _truth: Callable[[], View]
    _request: Request
    _passes: int
    _observations: Observations | None

    def __init__(
        self,
        outcome: Outcome,
        truth: Callable[[], View],
        axes: tuple[Axis, Axis],
        request: Request,
        passes: int,
        present: tuple[Present | None, Present | None] = (None, None),
        observations: Observations | None = None,
    ) -> None:
        """``outcome`` and ``truth`` have only the rows and columns that are ``present``."""
        vars(self).update(
            _view=gaps.opened(outcome.shown or outcome.value, *present),
            _observations=observations,
            _axes=axes,
            _outcome=outcome,
            _truth=truth,
            _request=request,
            _passes=passes,
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Product is immutable, so {name} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A Product is immutable, so {name} cannot be deleted.")

    @property
    def method(self) -> str:
        """The method that gave this result."""
        return self._outcome.method

    @property
    def reason(self) -> str:
        """Why that method ran."""
        return self._outcome.reason

    @property
    def samples(self) -> int:
        """Terms per repetition, drawn or heavy. When exact, the inner dimension."""
        return self._outcome.samples

    @property
    def observations(self) -> int | None:
        """How many rows a covariance, correlation or cosine similarity is over. None for a plain product."""
        return None if self._observations is None else self._observations.count

    @property
    def repetitions(self) -> int:
        return self._outcome.repetitions

    @property
    def passes(self) -> int:
        """How often the call went to an operand's data, whether for all its rows, a few, or their ids."""
        return self._passes

    @property
    def seed(self) -> int:
        """Pass it as ``rng``, with this `method`, to repeat the result."""
        return self._request.seed

    @property
    def delta(self) -> float:
        """The chance that the error passes the bounds."""
        return self._request.delta

    @property
    def selection(self) -> Selection | None:
        """The boosting vote, or None with one repetition."""
        return self._outcome.selection

    @property
    def error_estimate(self) -> float:
        """The root-mean-square error, estimated from the sample."""
        return self._outcome.accuracy().estimate

    @property
    def error_bound(self) -> float:
        """The error is below this with probability about ``1 - delta``. A calibrated estimate, not a theorem."""
        return self._outcome.accuracy().bound

    @property
    def proven_bound(self) -> float:
        """The error is below this with probability at least ``1 - delta``, for any data."""
        return self._outcome.accuracy().proven

    @property
    def relative_error_bound(self) -> float:
        """`error_bound` over the least that the true product's norm can be. Infinite if that is 0."""
        return self._outcome.accuracy().relative

    @property
    def factors(self) -> tuple[Matrix, Matrix]:
        """C and R, with C·R this product. Repeated draws are merged. When exact, they are the operands.

        For a column statistic, C·R is the estimate before its known diagonal and range are put in.
        """
        a, b = self._outcome.factors()
        inner = max(a.shape[0], b.shape[0])
        a, b = (fetch.stretched(view, (inner, view.shape[1])) for view in (a, b))
        rows, columns = self._view.present
        left, right = gaps.opened(a.T, rows, None), gaps.opened(b.T, columns, None).T
        return Matrix(left, (self._axes[0], Axis())), Matrix(right, (Axis(), self._axes[1]))

    def _largest(self, k: int, diagonal: bool) -> Matrix:
        if not self._outcome.measured or self.proven_bound:
            warnings.warn(
                "These ranks come from a sampled product, whose error bound is for the whole matrix and says nothing "
                "of one row. Entries may be out of order or missing. For true ranks, use the method 'exact'.",
                stacklevel=3,
            )
        return super()._largest(k, diagonal)

    def _times(self, right: View, transposed: bool) -> View:
        if self._view.source.near or self._outcome.shown is not None or any(self._view.present):
            return super()._times(right, transposed)
        a, b = self._outcome.factors()[:: -1 if transposed else 1]  # C·(R·x) never forms the product
        return products.product(a, products.product(b.T, right))

    def check(self) -> Check:
        """Compute the exact product, and measure this one against it."""
        truth = self._truth()
        error = algebra.difference(truth, self._outcome.value)
        frobenius, norm = normpass.frobenius(error), normpass.frobenius(truth.source)
        relative = frobenius / norm if norm else float("inf") if frobenius else 0.0
        return Check(frobenius, algebra.spectral_norm(error), relative)

    def __reduce__(self) -> Any:
        raise TypeError("A Product cannot be pickled. Use to_numpy() or write().")

    def _repr_html_(self) -> str:
        return views.product(self)

    def __repr__(self) -> str:
        how = self.method if self.method == "exact" else f"{self.method}, {text.count(self.samples, 'sample')}"
        if self.method != "exact" and self._outcome.measured:
            how += f", error under {text.percent(self.relative_error_bound)}"
        how += "" if self._observations is None else f", {self._observations}"
        return f"<Product {text.shape(self.shape)}: {how}>"
