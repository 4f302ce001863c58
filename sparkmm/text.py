"""Numbers and lists as messages and reports show them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any


def size(nbytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


def shape(dimensions: tuple[int, int]) -> str:
    return f"{dimensions[0]:,} x {dimensions[1]:,}"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%" if fraction < 9.995 else f"{100 * fraction:,.0f}%"


def kind(A: Any) -> str:
    """A matrix's shape and storage."""
    return f"{shape(A.shape)}, {'sparse' if A.is_sparse else 'dense'} {A.dtype}"


def confidence(delta: float) -> str:
    return f"{100 * (1 - delta):.10g}%"


def relative_bound(bound: float, delta: float) -> str:
    share = f"under {percent(bound)} of the result" if bound < math.inf else "may exceed the result"
    return f"{share}, with {confidence(delta)} confidence"


def error_norms(estimate: float, bound: float, proven: float) -> str:
    return f"about {estimate:.3g}, bound {bound:.3g}, proven {proven:.3g}"


def seconds(duration: float) -> str:
    return f"{duration:.2g} s" if duration < 9.95 else f"{duration:,.0f} s"


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")
