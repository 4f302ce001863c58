"""Run the local engine's tasks on threads, which share the cores with BLAS and stop when they are told to."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from sparkmm import machine

T = TypeVar("T")

_POLL_SECONDS = 0.1  # a wait with no limit cannot be interrupted on Windows
_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("sparkmm_stop", default=None)


class _Stopped(BaseException):
    """Ends a task whose result is no longer wanted. No handler for a reader's errors may catch it."""


def stoppable(items: Iterable[T]) -> Iterator[T]:
    """The same items. A task can be stopped between any two of them."""
    stop = _stop.get()
    for item in items:
        if stop is not None and stop.is_set():
            raise _Stopped
        yield item


def read_ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items. Another thread gets each one while the caller works on the one before."""
    source, context = iter(items), contextvars.copy_context()
    with futures.ThreadPoolExecutor(1, "sparkmm-reader") as reader:

        def request() -> futures.Future[list[T]]:
            return reader.submit(lambda: context.run(lambda: list(itertools.islice(source, 1))))

        coming = request()
        while found := coming.result():
            coming = request()
            yield found.pop()


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasThreads:
    """BLAS has one setting for the whole process. So the first pass to start lowers it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._passes = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    @contextlib.contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._passes:
                self._before = [(library, library.num_threads) for library in _blas_libraries().lib_controllers]
                self.lower(threads)
            self._passes += 1
        try:
            yield
        finally:
            with self._lock:
                self._passes -= 1
                for library, before in [] if self._passes else self._before:
                    library.set_num_threads(before)

    def lower(self, threads: int) -> None:
        """A lower limit that the user has set stays."""
        for library, before in self._before:
            library.set_num_threads(min(threads, before))


_blas = _BlasThreads()


def run(tasks: Sequence[Callable[[], T]], threads: int, receive: Callable[[T], None]) -> None:
    """Run at most ``threads`` tasks at once, and hand their results to ``receive`` in order, on this thread.

    A task starts only when an earlier result has been handed over, so few results are in memory at once. After a
    failure or an interrupt, this returns once the other tasks have stopped. A second interrupt ends that wait.
    """
    threads = min(threads, len(tasks))
    if threads <= 1:  # BLAS keeps all its threads
        for task in tasks:
            receive(task())
        return
    stop, blas_threads = threading.Event(), max(1, machine.cores() // threads)
    running: collections.deque[futures.Future[T]] = collections.deque()

    def in_thread(task: Callable[[], T]) -> T:
        _stop.set(stop)
        _blas.lower(blas_threads)  # a BLAS that is built on OpenMP keeps the setting for each thread
        return task()

    with _blas.at_most(blas_threads), futures.ThreadPoolExecutor(threads, "sparkmm-task") as pool:
        try:
            for task in tasks:
                if len(running) == threads:
                    receive(_oldest_result(running))
                running.append(pool.submit(contextvars.copy_context().run, in_thread, task))
            while running:
                receive(_oldest_result(running))
        finally:
            stop.set()


def _oldest_result(running: collections.deque[futures.Future[T]]) -> T:
    """Wait for the oldest task, but raise at once if any has failed."""
    while not running[0].done():
        for finished in [task for task in running if task.done()]:
            finished.result()
        futures.wait([task for task in running if not task.done()], _POLL_SECONDS, futures.FIRST_COMPLETED)
    return running.popleft().result()
