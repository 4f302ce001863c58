"""How much may be held in one place. docs/limits.md lists these for users."""

from __future__ import annotations

import os

from sparkmm import text
from sparkmm.engine import cluster, machine
from sparkmm.errors import TooLargeError, UsageError

NEAR_BYTES = 2**24  # an in-memory matrix this small is done before a Spark job could start
BROADCAST_BYTES = 2**28
MOST_DENSE_WIDTH = 2**27  # a block is at least one row, and must stay under the JVM's 2 GiB for an array
DRIVER_TERMS = 2**23  # past this many terms the driver keeps segment totals, not a norm per term


def driver_bytes() -> int:
    """The largest array that may be built on the driver."""
    setting = os.environ.get("SPARKMM_DRIVER_BYTES")
    try:
        return int(float(setting)) if setting else machine.memory() // 3
    except (ValueError, OverflowError):
        raise UsageError(f"SPARKMM_DRIVER_BYTES must be a number of bytes, not {setting!r}.") from None


def require_row_fits(width: int) -> None:
    if width > MOST_DENSE_WIDTH:
        raise TooLargeError(
            f"This needs dense rows of {width:,} values, and the limit is {MOST_DENSE_WIDTH:,}. "
            "Hold the matrix the other way round, or as a sparse one."
        )


def require_room(nbytes: float, what: str, remedy: str, room: int | None = None) -> None:
    """Inside a task, pass the driver's own ``room``."""
    room = driver_bytes() if room is None else room
    if nbytes > room:
        raise TooLargeError(
            f"{what} would take {text.size(nbytes)} on the driver, and the limit is "
            f"{text.size(room)} (SPARKMM_DRIVER_BYTES). {remedy}"
        )


def result_bytes() -> int:
    """The most that one job may send to the driver."""
    found = cluster.resources()
    return int(min(0.9 * found.max_result_bytes, found.driver_heap / 4))


def partial_bytes() -> int:
    """The largest result that is summed as one piece. A larger one stays distributed."""
    return min(result_bytes(), driver_bytes() // 4, 2**30)


def summary_bytes(near: bool) -> int:
    """The most that one pass may gather into a sum, a sketch or a reservoir."""
    return driver_bytes() // 4 if near else partial_bytes()
