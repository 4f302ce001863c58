"""Broadcasts, caches and scratch files live exactly as long as the RDDs that need them."""

from __future__ import annotations

import contextlib
import pickle
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

from sparkmm.engine.rdd import jvm, session

if TYPE_CHECKING:
    from pyspark import Broadcast, SparkContext

T = TypeVar("T")
_Actions = list[Callable[[], Any]]

_current: ContextVar[Lease] = ContextVar("sparkmm_lease")
_abandoned: queue.SimpleQueue[_Actions] = queue.SimpleQueue()
_cleaner_started = threading.Event()
_lent: weakref.WeakKeyDictionary[SparkContext, tuple[jvm.Collected, dict[int, Lease]]] = weakref.WeakKeyDictionary()


class Lease:
    """What one lineage holds: actions that free it, and the leases of the lineages it builds on."""

    def __init__(self) -> None:
        self._actions: _Actions = []
        self._needs: list[object] = []
        # The collector may run inside a call to the JVM, where another would corrupt the connection.
        weakref.finalize(self, _abandoned.put, self._actions).atexit = False
        if not _cleaner_started.is_set():
            _cleaner_started.set()
            threading.Thread(target=_clean, name="sparkmm-cleaner", daemon=True).start()

    def on_release(self, action: Callable[[], Any]) -> None:
        self._actions.append(action)

    def need(self, other: object) -> None:
        self._needs.append(other)

    def release(self) -> None:
        _run(self._actions)
        self._needs.clear()

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Charge to this lease whatever is shared inside the block."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def current() -> Lease:
    return _current.get()


def lend(lease: Lease, java_rdd: Any) -> None:
    """Keep ``lease`` as long as the JVM keeps ``java_rdd``, on which a user's DataFrames may build."""
    sc = session.context()
    if sc not in _lent:
        _lent.setdefault(sc, (jvm.Collected(sc), {}))
    collected, held = _lent[sc]
    held[collected.watch(java_rdd)] = lease


def reclaim() -> None:
    """Drop the lent leases that the JVM is done with."""
    collected, held = _lent.get(session.context(), (None, {}))
    for number in collected.since_last_time() if collected is not None and held else ():
        held.pop(number, None)


class _WithFunctions:
    """Unpickles as ``value``. A broadcast uses plain pickle, which cannot carry a closure."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        from pyspark import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.value, pickle.HIGHEST_PROTOCOL),)


def share(value: T) -> Broadcast[T]:
    """Broadcast ``value`` for the lineage being built, so that tasks stay small."""
    broadcast: Any = session.context().broadcast(_WithFunctions(value))
    current().on_release(broadcast.destroy)
    return broadcast


def _run(actions: _Actions) -> None:
    while actions:
        with contextlib.suppress(Exception):  # Spark may have stopped, which frees everything
            actions.pop()()


def _clean() -> None:
    while True:
        _run(_abandoned.get())
