"""Paths, globs and URIs, reached through pyarrow's file systems."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import io
import os
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import text
from sparkmm.engine import spark_files
from sparkmm.engine.parts import Input, Parts
from sparkmm.errors import DataError, TooLargeError

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_WILDCARD = re.compile(r"[*?[]")


class Unreachable(DataError):
    """pyarrow cannot open this kind of path. Spark may."""


def resolve(location: str) -> tuple[Any, str]:
    """The file system that ``location`` is on, and its path there."""
    if not location:
        raise DataError("The path is empty.")
    if not _SCHEME.match(location):
        return arrow_fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(location))
    try:
        system, path = arrow_fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", location))
    except (pa.ArrowException, OSError, ImportError) as error:
        raise Unreachable(f"Cannot open {location}: {str(error).splitlines()[0]}") from None
    return system, path.rstrip("/") or "/"


def is_local(system: Any) -> bool:
    return isinstance(system, arrow_fs.LocalFileSystem)


@dataclass(frozen=True)
class File:
    """A file as it was when listed. It can be sent to a task."""

    system: Any  # None for a file that only Spark can reach, whose path is then a URI
    path: str
    size: int
    modified: int | None = None
    listed_on: str = field(default_factory=socket.gethostname)
    content: bytes | None = None  # the whole file, where Spark has brought it to a task

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def only_through_spark(self) -> bool:
        return self.system is None

    def exists(self) -> bool:
        return self.system.get_file_info(self.path).is_file

    def verify(self) -> None:
        """Norms that were kept describe the file as it was, so a changed one must not be read."""
        info, here = self.system.get_file_info(self.path), socket.gethostname()
        if not info.is_file:
            raise DataError(
                f"{self.path} cannot be seen on {here}. It was removed, or it is not on storage that the "
                "driver and every executor share at the same path."
            )
        # Copies of a file on several machines may differ in age.
        touched = self.modified is not None and here == self.listed_on and info.mtime_ns != self.modified
        if info.size != self.size or touched:
            raise DataError(f"{self.path} has changed since it was opened. Read it again.")

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The file for random access. A failure inside the block becomes an error that names it."""
        if self.only_through_spark:
            fetched = self.content is not None
            raw = io.BytesIO(self.content or b"") if fetched else spark_files.DriverStream(self.path, self.size)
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


def hidden(relative: str) -> bool:
    return any(part.startswith(("_", ".")) for part in relative.split("/"))


def listing(location: str) -> list[File]:
    """The files that a file, folder or glob names, in natural order. Names from _ or . are skipped, as in Spark."""
    system, path = resolve(location)
    with reporting(f"Cannot list {location}"):
        info = system.get_file_info(path)
        exists = info.type != arrow_fs.FileType.NotFound
        tops = [info] if exists else _glob(system, path) if _WILDCARD.search(path) else []
        if not tops:
            raise DataError(f"There is no file or folder {location}.")
        found = [top for top in tops if top.is_file]
        for top in tops:
            inside = [] if top.is_file else system.get_file_info(arrow_fs.FileSelector(top.path, recursive=True))
            found += [item for item in inside if item.is_file and not hidden(item.path[len(top.path) + 1 :])]
    if not found:
        raise DataError(f"There are no data files in {location}.")
    found.sort(key=lambda item: natural(item.path))
    return [File(system, item.path, item.size, item.mtime_ns) for item in found]


def listing_through_spark(location: str) -> list[File]:
    listed = spark_files.listing(location)
    found = [File(None, uri, size) for top, uri, size in listed if not hidden(uri[len(top) + 1 :])]
    if not found:
        raise DataError(f"There are no data files at {location}.")
    return sorted(found, key=lambda file: natural(file.path))


def stream(
    parts: Sequence[Any], sizes: Sequence[float], open_part: Callable[[Any], Iterable[Any]], *, pace: float, near: bool
) -> Input:
    """What ``open_part`` yields from each part, which has a ``file`` and can be made ``using`` another."""
    if near or not parts[0].file.only_through_spark:
        return Parts(parts, sizes, open_part, pace=pace, near=near)
    for part in parts:
        if part.file.size > spark_files.MOST_FILE_BYTES:
            raise TooLargeError(
                f"{part.file.path} has {text.size(part.file.size)}. On a file system that only Spark can reach, "
                "the limit is 2 GB a file. Split it, or convert it to Parquet."
            )
    by_path = {_bare(part.file.path): part for part in parts}

    def open_file(uri: str, content: bytes) -> Iterable[Any]:
        part = by_path[_bare(uri)]
        return open_part(part.using(dataclasses.replace(part.file, content=content)))

    return spark_files.WholeFiles([part.file.path for part in parts], sum(sizes), open_file, pace)


def _bare(uri: str) -> str:
    return re.sub(r"^[^/]*(//[^/]*)?", "", uri)


def _glob(system: Any, pattern: str) -> list[Any]:
    parts = pattern.split("/")
    first = next(i for i, part in enumerate(parts) if _WILDCARD.search(part))
    found = [system.get_file_info("/".join(parts[:first]) or "/")]
    for part in parts[first:]:
        folders = [item.path for item in found if item.type == arrow_fs.FileType.Directory]
        found = [
            item
            for folder in folders
            for item in system.get_file_info(arrow_fs.FileSelector(folder))
            if fnmatch.fnmatchcase(item.base_name, part) and (hidden(part) or not hidden(item.base_name))
        ]
    return found


def as_uri(location: str) -> str:
    """``location`` as Spark must be told it, which would look for a bare path on its default file system."""
    return location if _SCHEME.match(location) else "file://" + resolve(location)[1]
