"""The lz4 and snappy files that Spark writes, which are in Hadoop's own blocks and have no signature.

A block is its length when expanded, then one or more compressed chunks, each after its own length. Every length takes
four bytes, the highest first.
"""

from __future__ import annotations

import bisect
import io
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

CODECS = {"Hadoop snappy": "snappy", "Hadoop lz4": "lz4_raw"}
_MOST_CHUNK_BYTES = 2**26  # Hadoop's chunks have 256 kB unless it is told otherwise
_EMPTY = bytes(4)


def kind(stream: Any) -> str | None:
    """The codec that expands the stream's first chunk, if one does."""
    start = stream.read(8)
    if start == _EMPTY:
        return next(iter(CODECS))
    expanded, packed = _length(start[:4]), _length(start[4:])
    # Text in any encoding spells lengths that are too large, or that lead to nothing that can be expanded.
    if not (0 < expanded < 2**31 and 0 < packed <= min(_MOST_CHUNK_BYTES, 2 * expanded + 32)):
        return None
    chunk = stream.read(packed)
    if len(chunk) < packed:
        return None
    return next((name for name, codec in CODECS.items() if _expand(chunk, codec, expanded) is not None), None)


def opened(raw: Any, name: str) -> io.BufferedReader:
    return io.BufferedReader(_Stream(_chunks(raw, CODECS[name])))


def _length(four: bytes) -> int:
    return int.from_bytes(four, "big")


def _read(raw: Any, count: int) -> bytes:
    found = raw.read(count)
    if len(found) < count:
        raise EOFError("it ends in the middle of a compressed block")
    return found


def _chunks(raw: Any, codec: str) -> Iterator[bytes]:
    while start := raw.read(1):
        left = _length(start + _read(raw, 3))
        while left:
            packed = _length(_read(raw, 4))
            chunk = _expand(_read(raw, packed), codec, left) if packed <= _MOST_CHUNK_BYTES else None
            if not chunk:
                raise OSError("a compressed block is damaged")
            left -= len(chunk)
            yield chunk


def _expand(chunk: bytes, codec: str, most: int) -> bytes | None:
    """None unless ``chunk`` expands to ``most`` bytes or fewer.

    Arrow must be told the length, and does not say how much of a longer buffer it filled. So the length is the least
    that works, which is nearly always ``most``.
    """

    def attempt(length: int) -> bytes | None:
        try:
            return pa.Codec(codec).decompress(chunk, length, asbytes=True)
        except (OSError, pa.ArrowException):
            return None

    most = min(most, _MOST_CHUNK_BYTES)
    found = attempt(most)
    if found is None or attempt(most - 1) is None:
        return found
    return attempt(bisect.bisect_left(range(most), True, key=lambda length: attempt(length) is not None))


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._left = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count
