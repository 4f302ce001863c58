"""Count how often each source is read during a call, so that its result can say how many passes it took."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from sparkmm import engine


@dataclass(frozen=True)
class Reads:
    usage: engine.Usage
    counts: weakref.WeakKeyDictionary[object, int] = field(default_factory=weakref.WeakKeyDictionary)  # by source


_current: ContextVar[Reads | None] = ContextVar("sparkmm_reads", default=None)


@contextlib.contextmanager
def counting() -> Iterator[Reads]:
    with engine.recording() as usage:
        token = _current.set(reads := Reads(usage))
        try:
            yield reads
        finally:
            _current.reset(token)


def record(source: object) -> None:
    reads = _current.get()
    if reads is not None:
        reads.counts[source] = reads.counts.get(source, 0) + 1
