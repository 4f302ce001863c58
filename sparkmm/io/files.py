"""The files that a path names, as they were when it was opened."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import re
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import engine, text
from sparkmm.engine import MOST_WHOLE_FILE_BYTES, Input, SparkFileSystem
from sparkmm.errors import DataError, TooLargeError
from sparkmm.io import fingerprints, trees
from sparkmm.io.fingerprints import Fingerprint
from sparkmm.io.storage import locations, systems
from sparkmm.io.storage.ranges import RangeFile
from sparkmm.io.trees import Tree

_MOST_FETCHED_WHOLE = 2**24  # where each read is a job
_BUSY = "The store is throttling requests or is unavailable, also when asked again. Try later, or on fewer cores"
# By a word in the error of an object store's client.
_CAUSES = {
    "ACCESS_DENIED": "Access was denied. Check the keys, and that they allow this",
    "SLOW_DOWN": _BUSY,
    "SERVICE_UNAVAILABLE": _BUSY,
    "NETWORK_CONNECTION": "The connection failed or was cut off, also when it was tried again",
}

hidden = trees.hidden


class Absent(DataError):
    """There is no file or folder at a path."""


@dataclass(frozen=True)
class File:
    """A file as it was when listed. It can be sent to a task."""

    system: Any  # see `storage`. On Spark's own, the path is a URI.
    path: str
    size: int
    modified: int | None = None
    listed_on: str = field(default_factory=lambda: socket.gethostname())
    content: bytes | None = None  # the whole file, where Spark has brought it to a task
    fingerprint: Fingerprint | None = None  # for a local path, at which each machine may have its own copy

    @property
    def name(self) -> str:
        return trees.name_of(self.path)

    @property
    def only_through_spark(self) -> bool:
        return systems.only_spark_reaches(self.system)

    def exists(self) -> bool:
        return self.system.get_file_info(self.path).is_file

    def verify(self) -> None:
        """Norms that were kept describe the file as it was, so a changed one must not be read."""
        if systems.is_far(self.system):
            return systems.beside(self.system, self.verify)
        with reporting(f"Cannot read {self.path}"):
            info, here = self.system.get_file_info(self.path), socket.gethostname()
        if not info.is_file:
            raise DataError(
                f"{self.path} cannot be seen on {here}. It was removed. Or, on a cluster, it is not on storage that "
                "the driver and every executor share at the same path."
            )
        if info.size != self.size or not self._is_unchanged(info.mtime_ns, here):
            raise DataError(f"{self.path} has changed since it was opened, as seen on {here}. Read it again.")

    def _is_unchanged(self, modified: int | None, here: str) -> bool:
        if self.modified is None:
            return True
        if self.fingerprint is None:  # an object store may give fractions of a second only in its listings
            return modified in (self.modified, self.modified - self.modified % 10**9)
        with reporting(f"Cannot read {self.path}"):
            if here == self.listed_on:
                return modified == self.modified and self.fingerprint.fits_original(self.path)
            return self.fingerprint.fits_copy(self.path, same_age=modified == self.modified)

    @contextlib.contextmanager
    def open(self, tail: bytes | None = None) -> Iterator[Any]:
        """The file for random access. A failure inside the block becomes an error that names it.

        ``tail`` is its end, if that has been fetched already.
        """
        with reporting(f"Cannot read {self.path}"):
            if self.content is not None:
                yield pa.BufferReader(self.content)
            elif self.only_through_spark and self.system.has_random_access:
                yield RangeFile(functools.partial(self.system.read_range, self), self.size)
            elif self.only_through_spark or systems.is_far(self.system):
                window = self.size if self.size <= _MOST_FETCHED_WHOLE and tail is None else 2**20
                yield RangeFile(functools.partial(_fetched_by_a_job, self), self.size, window, tail)
            else:
                with self._opened() as stream:
                    yield stream

    @contextlib.contextmanager
    def open_in_order(self) -> Iterator[Any]:
        """As `open`, for small reads that mostly follow one another. On remote storage they share requests."""
        with self.open() as stream:
            is_quick = isinstance(stream, RangeFile) or self.content is not None or systems.is_local(self.system)
            yield stream if is_quick else RangeFile(lambda start, count: stream.read_at(count, start), self.size)

    def _opened(self) -> Any:
        """Opening an object tells its size and age, which saves the request that `verify` would make."""
        if not systems.is_object_store(self.system):
            self.verify()
            return self.system.open_input_file(self.path)
        try:
            stream = self.system.open_input_file(self.path)
        except FileNotFoundError:
            self.verify()
            raise
        if stream.size() != self.size or not self._has_age(stream.metadata().get("Last-Modified")):
            self.verify()
        return stream

    def _has_age(self, stamp: bytes | None) -> bool:
        if self.modified is None or stamp is None:
            return self.modified is None
        return stamp.decode() == time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self.modified // 10**9))


@functools.lru_cache(4)
def _fetched_by_a_job(file: File, start: int, count: int) -> bytes:
    """Finding out what a file holds opens it several times."""
    if file.only_through_spark:
        return file.system.read_range(file, start, count)

    def read() -> bytes:
        with file.open() as stream:
            return stream.read_at(count, start)

    return systems.beside(file.system, read)


def content_of(system: Any, path: str) -> bytes | None:
    """The whole of a small file, or None if there is none. It may be a folder with one part, as Spark writes it."""

    def read() -> bytes | None:
        found = [system.get_file_info(path)]
        if found[0].type == arrow_fs.FileType.Directory:
            found = [item for item in systems.files_under(system, path) if not hidden(item.path[len(path) + 1 :])]
        if len(found) != 1 or not found[0].is_file:
            return None
        with as_listed(system, found[0]).open() as stream:
            return stream.read()

    return systems.beside(system, read)


@contextlib.contextmanager
def reporting(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, pa.ArrowException) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        reason = " ".join(reason.split()).rstrip(".:")
        cause = next((cause for sign, cause in _CAUSES.items() if sign in reason), None)
        raise DataError(f"{what}: {reason}." if cause is None else f"{what}. {cause}. ({reason})") from None


def natural(path: str) -> list[Any]:
    """A sort key that puts part-2 before part-10."""
    return [(int(piece), piece) if i % 2 else (0, piece) for i, piece in enumerate(re.split(r"(\d+)", path))]


def as_listed(system: Any, info: Any) -> File:
    return File(system, info.path, info.size, info.mtime_ns)


class Listing(list[File]):
    """The files that a path names, in natural order, and the ``tree`` in which they were found."""

    def __init__(self, tree: Tree, listed_at: int) -> None:
        self.tree = tree
        found = [as_listed(tree.system, tree.files[path]) for path in sorted(tree.files, key=natural)]
        super().__init__(_with_fingerprints(found, listed_at) if systems.is_local(tree.system) else found)


def _with_fingerprints(found: list[File], listed_at: int) -> list[File]:
    taken = fingerprints.of_all([file.path for file in found], listed_at)
    return [dataclasses.replace(file, fingerprint=own) for file, own in zip(found, taken, strict=True)]


def at_paths(system: Any, paths: list[str]) -> list[File]:
    """The files at those paths of a disk, which something else has listed."""

    def look() -> list[File]:
        listed_at = time.time_ns()
        return _with_fingerprints([as_listed(system, info) for info in system.get_file_info(paths)], listed_at)

    with reporting(f"Cannot read {paths[0]}, or a file beside it"):
        return systems.beside(system, look)


def listing(location: str, through_spark: bool = False) -> Listing:
    """The files that a file, folder or glob names. ``through_spark`` is for a disk that the tasks do not see."""
    system, path = locations.resolve(location)
    if through_spark:
        system, path = engine.spark().file_system, "file://" + _unlinked(system, path)

    def look() -> Listing | None:
        listed_at = time.time_ns()
        tree = Tree(system, _unlinked(system, path))
        return Listing(tree, listed_at) if tree.tops else None

    with reporting(f"Cannot list {location}"):
        found = systems.beside(system, look)
    if found is not None:
        return found
    meant = locations.on_default(location)
    if engine.for_paths().hides_storage and not location.startswith("~"):
        raise Absent(
            f"There is no file or folder {meant or location} for the Spark Connect server, whose storage a path "
            "names. For files on this machine, set SPARKMM_ENGINE=local (--engine local)."
        )
    if meant is None:
        raise Absent(f"There is no file or folder {location}.")
    raise Absent(
        f"There is no file or folder {meant}. A path with no scheme is on Spark's default file system "
        f"(fs.defaultFS). For the driver's disk, give {locations.local_uri(location)}."
    )


def _unlinked(system: Any, path: str) -> str:
    """A link to one partition of a table is followed, as the log lies above the partition and not above the link."""
    is_folder = systems.is_local(system) and os.path.isdir(path)
    return target if is_folder and "=" in os.path.basename(target := os.path.realpath(path)) else path


def stream(
    parts: Sequence[Any],
    sizes: Sequence[float],
    open_part: Callable[[Any], Iterable[Any]],
    *,
    pace: float,
    resident: bool,
) -> Input:
    """What ``open_part`` yields from each part, which has a ``file`` and can be made ``using`` another."""
    if resident or not parts[0].file.only_through_spark:
        return engine.of_parts(parts, sizes, open_part, pace=pace, resident=resident)
    for part in parts:
        if part.file.size > MOST_WHOLE_FILE_BYTES:
            raise TooLargeError(
                f"{part.file.path} has {text.size(part.file.size)}. Only Spark can reach it, and Spark must hand it "
                "over whole, for which the limit is 2 GB. Split it, or save it as Parquet, with float32 in place of "
                "float16 and text in place of times."
            )
    by_path = {SparkFileSystem.without_host(part.file.path): part for part in parts}

    def open_file(uri: str, content: bytes) -> Iterable[Any]:
        part = by_path[SparkFileSystem.without_host(uri)]
        return open_part(part.using(dataclasses.replace(part.file, content=content)))

    return parts[0].file.system.whole_files([part.file for part in parts], sum(sizes), open_file, pace)
