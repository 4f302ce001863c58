"""A bar for a job that takes long: in a notebook or a terminal, and never in a pipe or a log."""

from __future__ import annotations

import contextlib
import contextvars
import html
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from sparkmm import redaction

DELAY = 1.0  # a quicker job shows nothing
REFRESH = 0.25
_current: contextvars.ContextVar[_Terminal | _Notebook | None] = contextvars.ContextVar(
    "sparkmm_progress", default=None
)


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


def _at_terminal(through_pipe: Callable[[], bool]) -> bool:
    if sys.stderr is None or os.environ.get("TERM") == "dumb":
        return False
    return sys.stderr.isatty() or through_pipe()


def _screen(through_pipe: Callable[[], bool]) -> _Terminal | _Notebook | None:
    if os.environ.get("SPARKMM_PROGRESS") == "0":
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        return _Notebook()
    # A terminal has one line to draw on.
    return _Terminal() if threading.current_thread() is threading.main_thread() and _at_terminal(through_pipe) else None


@contextlib.contextmanager
def showing(
    what: str, state: Callable[[], tuple[float, str]], through_pipe: Callable[[], bool] = bool
) -> Iterator[bool]:
    """Draw a bar meanwhile, unless there is one already or nowhere to draw it. Yields whether this call draws.

    ``state`` gives the share of the work that is done, and a few words on it. ``through_pipe`` tells whether standard
    error ends at a terminal although it is a pipe.
    """
    screen = None if _current.get() is not None else _screen(through_pipe)
    if screen is None:
        yield False
        return
    done, started = threading.Event(), time.monotonic()

    def draw() -> None:
        if done.wait(DELAY):
            return
        with contextlib.suppress(Exception):  # a bar must never fail the work
            while not done.is_set():
                share, detail = state()
                screen.show(redaction.without_secrets(what), share, f"{detail}, {time.monotonic() - started:.0f} s")
                done.wait(REFRESH)
        with contextlib.suppress(Exception):
            screen.clear()

    # The copied context tells a notebook which cell the bar belongs to.
    drawer = threading.Thread(target=contextvars.copy_context().run, args=[draw], name="sparkmm-progress", daemon=True)
    token = _current.set(screen)
    drawer.start()
    try:
        yield True
    finally:
        _current.reset(token)
        done.set()
        drawer.join(5)


def make_way() -> None:
    """Wipe the bar, so that a message starts on a clean line."""
    if (screen := _current.get()) is not None:
        screen.clear()


def rows_in(item: Any) -> int:
    """Of a block, or of a pair of blocks."""
    return len(item[0] if type(item) is tuple else item)
