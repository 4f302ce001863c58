"""Loops that Numba compiles, if it is installed."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

_lock = threading.Lock()


def compiled(loop: Callable[..., Any]) -> Any:
    """None if Numba is absent, or does not go with the NumPy that is here. The result leaves other threads free."""
    with _lock:
        return _compiled(loop)


@functools.cache
def _compiled(loop: Callable[..., Any]) -> Any:
    try:
        import numba
    except ImportError:
        return None
    try:
        return numba.njit(nogil=True, cache=True)(loop)
    except RuntimeError:  # there is nowhere to keep the compiled code
        return numba.njit(nogil=True)(loop)
