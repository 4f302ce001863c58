"""How far a Spark job has come, for the progress bar."""

from __future__ import annotations

import contextlib
import contextvars
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from sparkmm import text
from sparkmm.engine import progress
from sparkmm.engine.rdd import jvm, session

if TYPE_CHECKING:
    from pyspark import RDD, SparkContext

T = TypeVar("T")

_current: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("sparkmm_watch", default=None)


class _Watch:
    """Spark counts finished tasks, and ours are few and long. So tasks on this machine also report their rows."""

    def __init__(self, sc: SparkContext, tag: str) -> None:
        self.sc, self.tag, self.rows = sc, tag, 0
        self.folder: str | None = None

    def state(self) -> tuple[float, str]:
        if not session.is_local(self.sc) and not jvm.executors(self.sc):
            return 0, "waiting for an executor"
        done, total = jvm.tasks_done(self.sc, self.tag)
        if not total:
            return 0, "starting"
        share = done / total
        if self.folder is None:
            return share, f"{done:,} of {text.count(total, 'task')}"
        rows = sum(int(path.read_text() or 0) for path in Path(self.folder).iterdir())
        share = max(share, min(rows / self.rows, 0.99))
        return share, f"{share:.0%}"

    def reaches_terminal(self) -> bool:
        """spark-submit gives Python a pipe for both its streams, and copies that to its own standard output."""
        with contextlib.suppress(Exception):
            shares_pipe = session.is_submitted() and os.path.sameopenfile(sys.stderr.fileno(), 1)
            return shares_pipe and jvm.prints_to_terminal(self.sc)
        return False


@contextlib.contextmanager
def showing(sc: SparkContext, tag: str, what: str) -> Iterator[None]:
    """A bar for the jobs that have ``tag``."""
    watch = _Watch(sc, tag)
    try:
        with progress.showing(what, watch.state, watch.reaches_terminal) as is_drawn:
            token = _current.set(watch if is_drawn else _current.get())
            try:
                yield
            finally:
                _current.reset(token)
    finally:
        if watch.folder is not None:
            shutil.rmtree(watch.folder, ignore_errors=True)


def counted(rdd: RDD[T], rows: int | None) -> RDD[T]:
    """``rdd``, which holds about ``rows`` rows, reporting to the bar if there is one and its tasks run here."""
    watch = _current.get()
    if watch is None or watch.folder is not None or not rows or not session.is_local(watch.sc):
        return rdd
    watch.rows = rows
    folder = watch.folder = tempfile.mkdtemp(prefix="sparkmm-", dir=watch.sc._temp_dir)

    def report(number: int, part: Iterable[T]) -> Iterator[T]:
        seen, last = 0, time.monotonic()
        for item in part:
            yield item
            seen += progress.rows_in(item)
            if time.monotonic() - last > progress.REFRESH:
                last = time.monotonic()
                # Overwritten in place, at a fixed width, so that it is never seen empty.
                with (
                    contextlib.suppress(OSError),
                    open(os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT), "w") as file,
                ):
                    file.write(f"{seen:20}")

    return rdd.mapPartitionsWithIndex(report)
