"""Output that appears whole or not at all, and replaces nothing unless told to."""

from __future__ import annotations

import contextlib
import ctypes
import os
import uuid
from collections.abc import Iterator
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm.errors import DataError
from sparkmm.io import files

PARQUET_PARTS = ("_SUCCESS", "part-")
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def check(location: str, overwrite: bool, ours: tuple[str, ...] = ()) -> None:
    """Refuse now, before the work, an output that could not be put in place after it.

    A folder is replaced only if all its files have names that begin with one of ``ours``.
    """
    system, path = files.resolve(location)
    with files.reporting(f"Cannot write {location}"):
        info = system.get_file_info(path)
        if info.type == arrow_fs.FileType.NotFound:
            if files.is_local(system):
                _check_parent(path, location)
            return
        if not overwrite:
            raise DataError(f"{location} exists. Replace it with overwrite=True (--overwrite).")
        inside = [] if info.is_file else system.get_file_info(arrow_fs.FileSelector(path, recursive=True))
    for item in inside:
        name = item.base_name.removeprefix(".")
        if item.is_file and not name.startswith(ours):
            raise DataError(
                f"{location} is a folder that holds other files, such as {item.base_name}, so it is left alone."
            )


def _check_parent(path: str, location: str) -> None:
    parent = os.path.dirname(path)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise DataError(f"Cannot write {location}: {parent} is not a folder that you can write in.")


@contextlib.contextmanager
def replacing(location: str, overwrite: bool, ours: tuple[str, ...] = ()) -> Iterator[tuple[Any, str]]:
    """A hidden path beside ``location`` to write a file or folder at. It is moved there on success."""
    check(location, overwrite, ours)
    system, path = files.resolve(location)
    path = os.path.realpath(path) if files.is_local(system) else path
    parent, _, name = path.rpartition("/")
    draft = f"{parent}/.{name[:100]}.{uuid.uuid4().hex[:12]}.tmp"
    try:
        with files.reporting(f"Cannot write {location}"):
            system.create_dir(parent or "/")
            yield system, draft
            check(location, overwrite, ours)
            _move(system, draft, path)
    finally:
        with contextlib.suppress(OSError):
            _remove(system, draft)


def _remove(system: Any, path: str) -> None:
    info = system.get_file_info(path)
    if info.type != arrow_fs.FileType.NotFound:
        (system.delete_file if info.is_file else system.delete_dir)(path)


def _move(system: Any, draft: str, path: str) -> None:
    new, old = system.get_file_info([draft, path])
    if new.is_file and old.type != arrow_fs.FileType.Directory:
        system.move(draft, path)
    elif old.type == arrow_fs.FileType.NotFound:
        _move_any(system, draft, path)
    elif not (files.is_local(system) and _exchange(draft, path)):
        aside = draft + ".old"
        _move_any(system, path, aside)
        try:
            _move_any(system, draft, path)
        except BaseException:
            _remove(system, path)
            _move_any(system, aside, path)
            raise
        _remove(system, aside)


def _move_any(system: Any, origin: str, target: str) -> None:
    if system.type_name not in ("s3", "gcs") or system.get_file_info(origin).is_file:
        system.move(origin, target)
        return
    for item in system.get_file_info(arrow_fs.FileSelector(origin, recursive=True)):  # they cannot rename a folder
        if item.is_file:
            system.move(item.path, target + item.path[len(origin) :])


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, where Linux can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    return rename is not None and not rename(
        _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE
    )
