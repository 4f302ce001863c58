"""How much may be held in one place. docs/limits.md lists these for users."""

from __future__ import annotations

import os

from sparkmm import machine, text
from sparkmm.errors import TooLargeError, UsageError

RESIDENT_BYTES = 2**24  # an in-memory matrix this small is done before a Spark job could start
BROADCAST_BYTES = 2**28
MOST_DENSE_WIDTH = 2**27  # a block is at least one row, and must stay under the JVM's 2 GiB for an array
MOST_SUMMARY_BYTES = 2**30  # a larger product is not summed as one piece, and stays distributed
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


def computed_bytes() -> int:
    """The largest matrix that is computed at once from resident ones, and is then resident itself."""
    return driver_bytes() // 8


def local_shuffle_bytes() -> int:
    """The most that the local engine regroups in memory. Anything larger starts Spark, which can spill to disk."""
    return driver_bytes() // 4


def streamed_summary_bytes(result_bytes: int) -> tuple[int, int]:
    """The largest summary that several tasks may each build and then merge, and the largest sparse sum."""
    most = min(result_bytes, driver_bytes() // 4, MOST_SUMMARY_BYTES)
    return most, min(most, 2**25)
