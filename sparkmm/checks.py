"""Checks of a single option. Each returns the value, or raises an error that names the option."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

from sparkmm import text
from sparkmm.errors import UsageError


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        wanted = "a number above 0" if below == math.inf else f"a fraction above 0 and below {below:g}"
        raise UsageError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, most: float = math.inf, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise UsageError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {text.listing(choices, 20)}, not {value!r}.")
    return value
