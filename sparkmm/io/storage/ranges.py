"""Reading from storage where each request takes far longer than the bytes that it brings."""

from __future__ import annotations

import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from sparkmm.maths.blocks import Ints

FIRST_WINDOW_BYTES, MOST_WINDOW_BYTES = 2**18, 2**23
_MOST_GAP_BYTES = 2**18  # fetching this much takes about as long as one more request
_PARALLEL_REQUESTS = 16

Fetch = Callable[[int, int], bytes]  # so many bytes, from a start


class RangeFile(io.RawIOBase):
    """A file that is fetched a window at a time. The window grows for as long as the reads follow one another."""

    def __init__(
        self, fetch: Fetch, size: int, window_bytes: int = FIRST_WINDOW_BYTES, tail: bytes | None = None
    ) -> None:
        """``tail`` is the end of the file, if that is known already."""
        self._fetch, self._size, self._at = fetch, size, 0
        self._least = self._ahead = window_bytes
        self._start, self._window = size - len(tail or b""), tail or b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(0, offset + (0, self._at, self._size)[whence])
        return self._at

    def read_at(self, count: int, start: int) -> bytes:
        """As in pyarrow. Several threads may call it at once."""
        found = self._fetch(start, count) if count else b""
        if len(found) < min(count, self._size - start):
            raise EOFError("the transfer was cut off")
        return found

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._at)) or b""

    def readinto(self, buffer: Any) -> int:
        count = max(0, min(len(buffer), self._size - self._at))
        end = self._start + len(self._window)
        if count and not self._start <= self._at <= end - count:
            goes_on = self._start <= self._at <= end and bool(self._window)
            self._ahead = max(self._least, min(2 * self._ahead, MOST_WINDOW_BYTES)) if goes_on else self._least
            self._start = 0 if self._size <= self._ahead else self._at
            self._window = self.read_at(min(max(count, self._ahead), self._size - self._start), self._start)
        buffer[:count] = self._window[self._at - self._start : self._at - self._start + count]
        self._at += count
        return count


def read_spans(stream: Any, starts: Ints, sizes: Ints) -> bytes:
    """Rising spans of a file, end to end. Near ones share a request, and the requests are made in parallel."""
    if not len(starts):
        return b""
    stops = starts + sizes
    is_apart = starts[1:] - stops[:-1] > _MOST_GAP_BYTES
    is_long = starts[1:] // MOST_WINDOW_BYTES != starts[:-1] // MOST_WINDOW_BYTES
    requests = np.split(np.arange(len(starts)), np.flatnonzero(is_apart | is_long) + 1)

    def read(spans: Ints) -> bytes:
        low, count = int(starts[spans[0]]), int(stops[spans[-1]] - starts[spans[0]])
        data = memoryview(stream.read_at(count, low) if count else b"")
        if len(data) < count:
            raise EOFError("the transfer was cut off")
        return b"".join(
            data[a:b] for a, b in zip((starts[spans] - low).tolist(), (stops[spans] - low).tolist(), strict=True)
        )

    if len(requests) == 1:
        return read(requests[0])
    with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
        return b"".join(pool.map(read, requests))
