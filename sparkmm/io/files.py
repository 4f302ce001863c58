"""What a path means, and its files as they were when it was opened."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import os
import re
import socket
import time
import urllib.parse
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import engine, text
from sparkmm.engine import Input, SparkFileSystem
from sparkmm.errors import DataError, TooLargeError
from sparkmm.io import fingerprints, trees
from sparkmm.io.fingerprints import Fingerprint
from sparkmm.io.trees import Tree

MOST_WHOLE_FILE_BYTES = 2**31 - 2**10  # Spark hands a task a whole file as one Java array
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")

hidden = trees.hidden


class Unreachable(DataError):
    """pyarrow cannot open this kind of path. Spark may."""


def _on_default(location: str) -> str | None:
    """The URI that Spark takes a path with no scheme for, unless that is on the local disk."""
    return None if _SCHEME.match(location) or location.startswith("~") else engine.spark().remote_uri(location)


def local_uri(location: str) -> str:
    """``location`` on the driver's disk, whatever Spark's default file system is, unless it has a scheme."""
    return location if _SCHEME.match(location) else "file://" + urllib.parse.quote(_absolute(location))


def _absolute(location: str) -> str:
    return os.path.abspath(os.path.expanduser(location))


def resolve(location: str) -> tuple[Any, str]:
    """The pyarrow file system that ``location`` is on, and its path there."""
    if not location:
        raise DataError("The path is empty.")
    if _SCHEME.match(location):
        return _from_uri(location)
    meant = _on_default(location)
    if meant is None:
        return arrow_fs.LocalFileSystem(), _absolute(location)
    # pyarrow's HDFS client reads Hadoop's settings. Its other clients do not, and might reach another store.
    if meant.startswith("hdfs:"):
        with contextlib.suppress(Unreachable):
            return _from_uri(urllib.parse.quote(meant, safe=":/@"))
    raise Unreachable(
        f"{location} has no scheme, so it means {meant}, on Spark's default file system (fs.defaultFS). Outputs and "
        "stores go through pyarrow, which cannot reach that. Give a full URI that pyarrow can open, such as "
        f"{local_uri(location)} for the driver's disk."
    )


def _from_uri(uri: str) -> tuple[Any, str]:
    try:
        system, path = arrow_fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", uri))
    except (pa.ArrowException, OSError, ImportError) as error:
        raise Unreachable(
            f"Cannot open {uri} with pyarrow, which outputs and stores need: {str(error).splitlines()[0].rstrip('.')}. "
            "Use a file system that pyarrow can open."
        ) from None
    return system, path.rstrip("/") or "/"


def is_local(system: Any) -> bool:
    return isinstance(system, arrow_fs.LocalFileSystem)


@dataclass(frozen=True)
class File:
    """A file as it was when listed. It can be sent to a task."""

    system: Any  # pyarrow's, or else Spark's, and then the path is a URI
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
        return isinstance(self.system, SparkFileSystem)

    def exists(self) -> bool:
        return self.system.get_file_info(self.path).is_file

    def verify(self) -> None:
        """Norms that were kept describe the file as it was, so a changed one must not be read."""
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
    def open(self) -> Iterator[Any]:
        """The file for random access. A failure inside the block becomes an error that names it."""
        if self.only_through_spark:
            fetched = self.content is not None
            raw = io.BytesIO(self.content or b"") if fetched else self.system.open_on_driver(self.path, self.size)
            with reporting(f"Cannot read {self.path}"):
                yield raw if fetched else io.BufferedReader(raw, 2**18)
            return
        self.verify()
        with reporting(f"Cannot read {self.path}"), self.system.open_input_file(self.path) as file:
            yield file


@contextlib.contextmanager
def reporting(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, pa.ArrowException) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise DataError(f"{what}: {' '.join(reason.split()).rstrip('.')}.") from None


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
        super().__init__(_with_fingerprints(found, listed_at) if is_local(tree.system) else found)


def _with_fingerprints(found: list[File], listed_at: int) -> list[File]:
    taken = fingerprints.of_all([file.path for file in found], listed_at)
    return [dataclasses.replace(file, fingerprint=own) for file, own in zip(found, taken, strict=True)]


def on_this_disk(paths: list[str]) -> list[File]:
    """The files at those paths, which something else has listed."""
    system, listed_at = arrow_fs.LocalFileSystem(), time.time_ns()
    with reporting(f"Cannot read {paths[0]}, or a file beside it"):
        return _with_fingerprints([as_listed(system, info) for info in system.get_file_info(paths)], listed_at)


def listing(location: str, through_spark: bool = False) -> Listing:
    """The files that a file, folder or glob names. Spark lists them if told to, or if pyarrow cannot."""
    try:
        system, path = resolve(location)
    except Unreachable:
        system, path, through_spark = None, "", True
    if is_local(system) and os.path.isdir(path) and "=" in os.path.basename(target := os.path.realpath(path)):
        path = target  # a link to one partition of a table, whose log lies above the partition and not above the link
    meant = _on_default(location)
    if through_spark:
        uri = "file://" + path if is_local(system) else meant or location
        system, path = engine.spark().file_system, uri.rstrip("/")
    with reporting(f"Cannot list {location}"):
        listed_at = time.time_ns()
        tree = Tree(system, path)
        if tree.tops:
            return Listing(tree, listed_at)
    if meant is None:
        raise DataError(f"There is no file or folder {location}.")
    raise DataError(
        f"There is no file or folder {meant}. A path with no scheme is on Spark's default file system "
        f"(fs.defaultFS). For the driver's disk, give {local_uri(location)}."
    )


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
