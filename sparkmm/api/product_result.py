"""A product, and how accurate it is."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

from sparkmm import text
from sparkmm.algorithms import exact
from sparkmm.algorithms.outcome import Outcome
from sparkmm.algorithms.product import Multiplied
from sparkmm.algorithms.spectral_norm import spectral_norm
from sparkmm.api import display
from sparkmm.api.matrices import Matrix, MatrixLike
from sparkmm.distributed import fetch, gaps, norm_pass
from sparkmm.distributed.difference import difference
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import View
from sparkmm.maths.boosting import Selection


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

    _found: Multiplied

    def __init__(self, found: Multiplied) -> None:
        shown = gaps.opened(found.outcome.shown or found.outcome.value, *found.present)
        vars(self).update(_found=found, _labelled=Labelled(shown, found.axes))

    @property
    def _outcome(self) -> Outcome:
        return self._found.outcome

    @property
    def _observations(self) -> Observations | None:
        return self._found.observations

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
        """Terms per repetition, drawn or heavy. When exact or rounded, the inner dimension."""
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
        return self._found.passes

    @property
    def engine(self) -> str:
        """Where the work ran: "spark", or "local" if all of it stayed in this process."""
        return self._found.engine

    @property
    def seed(self) -> int:
        """Pass it as ``rng``, with this `method`, to repeat the result."""
        return self._found.request.seed

    @property
    def delta(self) -> float:
        """The chance that the error passes the bounds."""
        return self._found.request.delta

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
        """C and R, with C·R this product. Repeated draws are merged. When exact or rounded, they are the operands.

        For a column statistic, C·R is the estimate before its known diagonal and range are put in.
        """
        a, b = self._outcome.factors()
        inner = max(a.shape[0], b.shape[0])
        a, b = (fetch.stretched(view, (inner, view.shape[1])) for view in (a, b))
        rows, columns = self._view.present
        left, right = gaps.opened(a.T, rows, None), gaps.opened(b.T, columns, None).T
        return Matrix(Labelled(left, (self._axes[0], Axis()))), Matrix(Labelled(right, (Axis(), self._axes[1])))

    def _largest(self, k: int, diagonal: bool) -> Matrix:
        if self.method == "rounded":
            warnings.warn(
                "These ranks come from a product in float32, so entries that agree to about six digits may be out of "
                "order. For true ranks, use the method 'exact'.",
                stacklevel=3,
            )
        elif not self._outcome.measured or self.proven_bound:
            warnings.warn(
                "These ranks come from a sampled product, whose error bound is for the whole matrix and says nothing "
                "of one row. Entries may be out of order or missing. For true ranks, use the method 'exact'.",
                stacklevel=3,
            )
        return super()._largest(k, diagonal)

    def _times(self, right: View, transposed: bool) -> View:
        if self._view.source.is_resident or self._outcome.shown is not None or any(self._view.present):
            return super()._times(right, transposed)
        a, b = self._outcome.factors()[:: -1 if transposed else 1]  # C·(R·x) never forms the product
        return exact.product(a, exact.product(b.T, right))

    def check(self) -> Check:
        """Compute the exact product, and measure this one against it."""
        truth = self._found.truth()
        error = difference(truth, self._outcome.value)
        frobenius, norm = norm_pass.frobenius(error), norm_pass.frobenius(truth.source)
        relative = frobenius / norm if norm else float("inf") if frobenius else 0.0
        return Check(frobenius, spectral_norm(error), relative)

    def __reduce__(self) -> Any:
        raise TypeError("A Product cannot be pickled. Use to_numpy() or write().")

    def _repr_html_(self) -> str:
        did = [self.method, text.count(self.samples, "term"), text.count(self.passes, "pass", "passes")]
        facts = {
            "method": ", ".join(did),
            "because": display.because(self.reason),
            "used": display.used(self._observations),
        }
        facts |= {"engine": self.engine, "error": "none beyond rounding"}
        if not self._outcome.measured:
            facts["error"] = "not yet measured: reading error_bound takes a pass"
        elif self.proven_bound:
            facts["error"] = text.relative_bound(self.relative_error_bound, self.delta)
            facts["in norm"] = text.error_norms(self.error_estimate, self.error_bound, self.proven_bound)
            facts["seed"] = str(self.seed)
        if self.selection is not None:
            facts["vote"] = f"the winner has {self.selection.votes[self.selection.winner]} of {self.repetitions} votes"
        return display.page("Product", text.kind(self), display.facts(facts), display.corner(self._labelled))

    def __repr__(self) -> str:
        how = self.method
        if self.method not in ("exact", "rounded"):
            how += f", {text.count(self.samples, 'sample')}"
        if self.method != "exact" and self._outcome.measured:
            how += f", error under {text.percent(self.relative_error_bound)}"
        how += "" if self._observations is None else f", {self._observations}"
        return f"<Product {text.shape(self.shape)}: {how}>"
