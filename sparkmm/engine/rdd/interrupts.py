"""Ctrl-C, or a notebook's stop button, cancels our jobs and nobody else's."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark import SparkContext


def _may_replace(handler: Any) -> bool:
    """Python's own handler, or PySpark's, which cancels every job of the session. A user's is left alone."""
    return handler is signal.default_int_handler or str(getattr(handler, "__module__", "")).startswith("pyspark")


@contextlib.contextmanager
def cancelling(sc: SparkContext, tag: str) -> Iterator[threading.Event]:
    """On an interrupt, cancel the jobs with ``tag``, and raise KeyboardInterrupt once they have let go.

    Raising at once would break the connection to the JVM in the middle of a call, and with it this thread's
    job group and scheduler pool. A second interrupt does raise at once. The event is for waits outside Spark.
    """
    previous = signal.getsignal(signal.SIGINT)
    ours = threading.current_thread() is threading.main_thread() and _may_replace(previous)
    interrupted, done = threading.Event(), threading.Event()

    def cancel() -> None:
        with contextlib.suppress(Exception):  # the JVM may be gone
            sc.cancelJobsWithTag(tag)
            while not done.wait(0.2):  # a job may have been about to start
                sc.cancelJobsWithTag(tag)

    def handle(*_: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()
        threading.Thread(target=cancel, name="sparkmm-cancel", daemon=True).start()

    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield interrupted
    except KeyboardInterrupt:
        done.set()
        cancel()
        raise
    except Exception:
        if not interrupted.is_set():
            raise
    finally:
        done.set()
        if ours:
            signal.signal(signal.SIGINT, previous)
    if interrupted.is_set():
        raise KeyboardInterrupt from None
