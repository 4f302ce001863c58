"""What the caller asked for, checked before any job runs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparkmm import text
from sparkmm.errors import UsageError
from sparkmm.maths import sampling, streams
from sparkmm.maths.blocks import Floats

METHODS = ("auto", "exact", "dkm", "hybrid")
DEFAULT_RTOL = 0.01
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


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        wanted = "a number above 0" if below == math.inf else f"a fraction above 0 and below {below:g}"
        raise UsageError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        limit = "of at least 1" if most == math.inf else f"from 1 to {int(most):,}"
        raise UsageError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {text.listing(choices, 20)}, not {value!r}.")
    return value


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
    if method == "exact" and count not in (1, None):
        raise UsageError("repetitions applies to sampling, and the method 'exact' gives the same result every time.")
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
