"""Tell a true copy of a local file from a replacement of the same size.

A local path on another machine may be the driver's file on a shared disk, or a copy that has an age of its own. So
the content decides. Small files are checksummed whole. Large ones are sampled, and must also be older than the
listing, because a sample can miss a small edit.
"""

from __future__ import annotations

import functools
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

BYTES_IN_ALL = 2**24  # how much is read for the fingerprints of one listing
_PIECE = 2**12
_FEWEST_PIECES, _MOST_PIECES = 3, 256


@dataclass(frozen=True)
class Fingerprint:
    checksum: int
    pieces: int | None  # how many evenly spaced pieces were read, or None for the whole file
    changed_at: int  # the file's ctime, which moving another file into its place also changes
    listed_at: int

    def fits_original(self, path: str) -> bool:
        """On the machine that listed it. A new owner or link changes the ctime too, so that alone is no proof."""
        return os.stat(path).st_ctime_ns == self.changed_at or self._has_same_content(path)

    def fits_copy(self, path: str, same_age: bool) -> bool:
        is_newer = not same_age and os.stat(path).st_ctime_ns > self.listed_at
        return (self.pieces is None or not is_newer) and self._has_same_content(path)

    def _has_same_content(self, path: str) -> bool:
        status = os.stat(path)
        return _remembered(path, self.pieces, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)) == self.checksum


def _checksum(path: str, pieces: int | None) -> int:
    with open(path, "rb", buffering=0) as stream:
        if pieces is None:
            return zlib.crc32(stream.read())
        last, total = max(0, stream.seek(0, os.SEEK_END) - _PIECE), 0
        for number in range(pieces):
            stream.seek(last * number // (pieces - 1))
            total = zlib.crc32(stream.read(_PIECE), total)
        return total


@functools.lru_cache(2**12)
def _remembered(path: str, pieces: int | None, state: tuple[int, ...]) -> int:
    """A task opens a file many times, and reads it for this only once while its ``state`` stays the same."""
    return _checksum(path, pieces)


def _taken(path: str, share: int, listed_at: int) -> Fingerprint | None:
    try:
        status = os.stat(path)
        pieces = None if status.st_size <= share else min(share // _PIECE, _MOST_PIECES)
        return Fingerprint(_checksum(path, pieces), pieces, status.st_ctime_ns, listed_at)
    except OSError:  # a log may leave this file out, and if not, reading it will say what is wrong
        return None


def of_all(paths: Sequence[str], listed_at: int) -> list[Fingerprint | None]:
    share = max(BYTES_IN_ALL // max(1, len(paths)), _FEWEST_PIECES * _PIECE)
    return [_taken(path, share, listed_at) for path in paths]
