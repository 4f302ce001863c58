"""How much may be held in one place. docs/limits.md lists these for users."""

from __future__ import annotations

import os

from sparkmm import text
from sparkmm.engine import cluster, machine
from sparkmm.errors import TooLargeError, UsageError

NEAR_BYTES = 2**24  # an in-memory matrix this small is done before a Spark job could start
BROADCAST_BYTES = 2**28
DRIVER_TERMS = 2**23  # past this many terms the driver keeps segment totals, not a norm per term


def driver_bytes() -> int:
    """The largest array that may be built on the driver."""
    setting = os.environ.get("SPARKMM_DRIVER_BYTES")
    try:
        return int(float(setting)) if setting else machine.memory() // 3
    except (ValueError, OverflowError):
        raise UsageError(f"SPARKMM_DRIVER_BYTES must be a number of bytes, not {setting!r}.") from None


def require_room(nbytes: float, what: str, remedy: str) -> None:
    if nbytes > driver_bytes():
        raise TooLargeError(
            f"{what} would take {text.size(nbytes)} on the driver, and the limit is "
            f"{text.size(driver_bytes())} (SPARKMM_DRIVER_BYTES). {remedy}"
        )


def result_bytes() -> int:
    """The most that one job may send to the driver."""
    found = cluster.resources()
    return int(min(0.9 * found.max_result_bytes, found.driver_heap / 4))


def partial_bytes() -> int:
    """The largest result that is summed as one piece. A larger one stays distributed."""
    return min(result_bytes(), driver_bytes() // 4, 2**30)
