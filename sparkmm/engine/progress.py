"""A bar for a job that takes long: in a notebook or a terminal, and never in a pipe or a log."""

from __future__ import annotations

import contextlib
import contextvars
import html
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from sparkmm import text
from sparkmm.engine import jvm, session

if TYPE_CHECKING:
    from pyspark import RDD, SparkContext

T = TypeVar("T")

DELAY = 1.0  # a quicker job shows nothing
_REFRESH = 0.25
_current: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("sparkmm_progress", default=None)


class _Terminal:
    def show(self, what: str, share: float, detail: str) -> None:
        filled = round(20 * share)
        line = f"{what} [{'#' * filled}{'.' * (20 - filled)}] {detail}"
        self._write(line[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        self._write("")

    def _write(self, line: str) -> None:
        sys.stderr.write(f"\r{line}\x1b[K")
        sys.stderr.flush()


class _Notebook:
    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, what: str, share: float, detail: str) -> None:
        bar = f'<progress value="{share:.3f}" style="width: 16em; vertical-align: middle"></progress>'
        self._put({"text/html": f"{bar} {html.escape(what)}: {detail}", "text/plain": f"{what}: {detail}"})

    def clear(self) -> None:
        self._put({"text/html": "", "text/plain": ""})

    def _put(self, content: dict[str, str]) -> None:
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


def _at_terminal(sc: SparkContext) -> bool:
    if sys.stderr is None or os.environ.get("TERM") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    # spark-submit gives Python a pipe for both its streams, and copies that to its own standard output.
    with contextlib.suppress(Exception):
        return session.is_submitted() and os.path.sameopenfile(sys.stderr.fileno(), 1) and jvm.prints_to_terminal(sc)
    return False


def _screen(sc: SparkContext) -> _Terminal | _Notebook | None:
    if os.environ.get("SPARKMM_PROGRESS") == "0":
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        return _Notebook()
    # A terminal has one line to draw on.
    return _Terminal() if threading.current_thread() is threading.main_thread() and _at_terminal(sc) else None


class _Watch:
    """Spark counts finished tasks, and ours are few and long. So local ones also leave word of their rows."""

    def __init__(self, sc: SparkContext, tag: str, screen: _Terminal | _Notebook) -> None:
        self.sc, self.tag, self.screen, self.rows = sc, tag, screen, 0
        self.folder: str | None = None

    def read(self) -> tuple[float, str]:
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


@contextlib.contextmanager
def showing(sc: SparkContext, tag: str, what: str) -> Iterator[None]:
    screen = None if _current.get() is not None else _screen(sc)
    if screen is None:
        yield
        return
    watch, done, started = _Watch(sc, tag, screen), threading.Event(), time.monotonic()

    def draw() -> None:
        if done.wait(DELAY):
            return
        with contextlib.suppress(Exception):  # a bar must never fail the work
            while not done.is_set():
                share, detail = watch.read()
                screen.show(what, share, f"{detail}, {time.monotonic() - started:.0f} s")
                done.wait(_REFRESH)
        with contextlib.suppress(Exception):
            screen.clear()

    # The copied context tells a notebook which cell the bar belongs to.
    drawer = threading.Thread(target=contextvars.copy_context().run, args=[draw], name="sparkmm-progress", daemon=True)
    token = _current.set(watch)
    drawer.start()
    try:
        yield
    finally:
        _current.reset(token)
        done.set()
        drawer.join(5)
        if watch.folder is not None:
            shutil.rmtree(watch.folder, ignore_errors=True)


def make_way() -> None:
    """Wipe the bar, so that a message starts on a clean line."""
    if (watch := _current.get()) is not None:
        watch.screen.clear()


def counted(rdd: RDD[T], rows: int, length: Callable[[T], int]) -> RDD[T]:
    """``rdd``, which holds about ``rows`` rows, reporting to the bar if there is one and its tasks run here."""
    watch = _current.get()
    if watch is None or watch.folder is not None or not 0 < rows < 2**62 or not session.is_local(watch.sc):
        return rdd
    watch.rows = rows
    folder = watch.folder = tempfile.mkdtemp(prefix="sparkmm-", dir=watch.sc._temp_dir)

    def report(number: int, part: Iterable[T]) -> Iterator[T]:
        seen, last = 0, time.monotonic()
        for item in part:
            yield item
            seen += length(item)
            if time.monotonic() - last > _REFRESH:
                last = time.monotonic()
                # Overwritten in place, at a fixed width, so that it is never seen empty.
                with (
                    contextlib.suppress(OSError),
                    open(os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT), "w") as f,
                ):
                    f.write(f"{seen:20}")

    return rdd.mapPartitionsWithIndex(report)
