"""What the caller asked for, checked before any job runs."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparkmm import text
from sparkmm.checks import one_of, positive, whole_number
from sparkmm.errors import UsageError
from sparkmm.maths import sampling, streams
from sparkmm.maths.blocks import Floats

ASKED_FOR = "it was asked for"  # the reason for a method that the user named, which reports leave out
METHODS = ("auto", "exact", "rounded", "dkm", "hybrid", "streamed", "select", "countsketch", "gaussian")
SVD_METHODS = ("auto", "randomized", "exact", "rounded", "linear", "constant")
OPTIONS = ("rtol", "eps", "samples", "delta", "method", "probabilities", "repetitions", "rng")
DEFAULT_RTOL = 0.01
DEFAULT_TOL = 1e-3
MOST_REPETITIONS = 1001

Repetitions: TypeAlias = int | Literal["auto"]
Probabilities: TypeAlias = str | ArrayLike


@dataclass(frozen=True, eq=False)
class Request:
    """Exactly one of ``rtol``, ``eps`` and ``samples`` is set."""

    rtol: float | None
    eps: float | None
    samples: int | None
    delta: float
    method: str
    family: str  # one of `sampling.FAMILIES`, or "given"
    given: Floats | None
    repetitions: int | None  # None when it is to follow from delta
    seed: int
    explicit_rtol: bool

    def require_terms(self, count: int) -> None:
        if self.given is not None and len(self.given) != count:
            raise UsageError(f"probabilities has {len(self.given):,} numbers, but the product has {count:,} terms.")


@dataclass(frozen=True)
class RankRequest:
    """For an SVD. A method that iterates has one of ``tol``, ``rtol`` and ``eps``."""

    method: str
    rtol: float | None
    eps: float | None
    samples: int | None
    second_samples: int | None
    delta: float
    ord: str  # "fro" or "2"
    seed: int
    tol: float | None = None


def parse(
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: streams.Rng = None,
) -> Request:
    asked = [name for name, value in [("rtol", rtol), ("eps", eps), ("samples", samples)] if value is not None]
    if len(asked) > 1:
        raise UsageError(f"Give one of rtol, eps and samples, not {' and '.join(asked)}.")
    one_of("method", method, METHODS)
    named = isinstance(probabilities, str)
    family = one_of("probabilities", probabilities, sampling.FAMILIES) if named else "given"
    if family != "optimal" and method not in ("auto", "dkm"):
        raise UsageError(f"probabilities applies to the method 'dkm', not to {method!r}.")
    automatic = isinstance(repetitions, str) and repetitions == "auto"
    count = None if automatic else whole_number("repetitions, unless 'auto',", repetitions, MOST_REPETITIONS)
    if method in ("exact", "rounded") and count not in (1, None):
        raise UsageError(
            f"repetitions applies to sampling, and the method {method!r} gives the same result every time."
        )
    if method == "streamed" and (eps is not None or samples is not None or count not in (1, None)):
        raise UsageError("The method 'streamed' makes one estimate, to an rtol. For the other options, use 'hybrid'.")
    if method == "rounded" and samples is not None:
        raise UsageError("The method 'rounded' adds every term, so it takes no samples. Give rtol or eps.")
    return Request(
        rtol=DEFAULT_RTOL if not asked else None if rtol is None else positive("rtol", rtol, 1),
        eps=None if eps is None else positive("eps", eps),
        samples=None if samples is None else whole_number("samples", samples, sampling.MOST_DRAWS),
        delta=positive("delta", delta, 1),
        method=method,
        family=family,
        given=None if named else _distribution(probabilities),
        repetitions=count,
        seed=streams.seed_from(rng),
        explicit_rtol=rtol is not None,
    )


def of_call(arguments: dict[str, Any]) -> Request:
    """From the ``locals()`` of a public product, which all spell out the same options."""
    return parse(**{name: arguments[name] for name in OPTIONS})


def norm_order(ord: Any) -> str:
    if not isinstance(ord, str | numbers.Real) or ord not in ("fro", 2):
        raise UsageError(f"ord must be 'fro' or 2, not {ord!r}.")
    return "fro" if ord == "fro" else "2"


def parse_rank(
    k: int,
    *,
    method: str,
    tol: float | None,
    rtol: float | None,
    eps: float | None,
    samples: Any,
    delta: float,
    ord: Any,
    rng: streams.Rng,
) -> RankRequest:
    whole_number("k", k)
    of_sample = one_of("method", method, SVD_METHODS) in ("linear", "constant")
    is_pair = isinstance(samples, tuple | list) and len(samples) == 2
    refusals = {
        "Give one of rtol and eps, not both.": rtol is not None and eps is not None,
        "Give tol, or one of rtol and eps, not both.": tol is not None and (rtol, eps) != (None, None),
        f"The method {method!r} cannot check tol. Give eps or samples.": of_sample and tol is not None,
        f"The method {method!r} cannot check rtol. Give eps or samples.": of_sample and rtol is not None,
        "For the method 'linear', give one of eps and samples.": method == "linear" and None not in (eps, samples),
        f"The method {method!r} takes no samples.": method in ("exact", "rounded") and samples is not None,
        "Only the method 'constant' takes a pair of samples.": is_pair and method != "constant",
        "ord applies to the methods 'linear' and 'constant'.": norm_order(ord) != "fro" and not of_sample,
    }
    for message, applies in refusals.items():
        if applies:
            raise UsageError(message)
    given = samples if is_pair else [] if samples is None else [samples]
    first, second, *_ = [*(whole_number("samples", size, sampling.MOST_DRAWS) for size in given), None, None]
    if not of_sample and (tol, rtol, eps) == (None, None, None):
        tol, rtol = (DEFAULT_TOL, None) if samples is None else (None, DEFAULT_RTOL)
    return RankRequest(
        method,
        None if rtol is None else positive("rtol", rtol, 1),
        None if eps is None else positive("eps", eps),
        first,
        second,
        positive("delta", delta, 1),
        norm_order(ord),
        streams.seed_from(rng),
        None if tol is None else positive("tol", tol, 1),
    )


def _distribution(probabilities: Any) -> Floats:
    try:
        values = np.array(probabilities, np.float64)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1:
        names = text.listing(sampling.FAMILIES)
        raise UsageError(f"probabilities must be one of {names}, or a vector with a number for each term.")
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise UsageError(f"probabilities must be finite and not negative, but entry {bad[0]} is {values[bad[0]]}.")
    if not values.any():
        raise UsageError("probabilities is all zeros. Give every term some chance.")
    return values / values.max()
