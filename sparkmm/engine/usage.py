"""A record of the work that a call has run, from which its result says how many passes it took, and where."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Usage:
    trips: int = 0  # to data of any kind that is not resident
    used_spark: bool = False


_open: ContextVar[tuple[Usage, ...]] = ContextVar("sparkmm_usage", default=())


@contextlib.contextmanager
def recording() -> Iterator[Usage]:
    usage = Usage()
    token = _open.set((*_open.get(), usage))
    try:
        yield usage
    finally:
        _open.reset(token)


def record_trip() -> None:
    for usage in _open.get():
        usage.trips += 1


def record_spark_job() -> None:
    for usage in _open.get():
        usage.used_spark = True
