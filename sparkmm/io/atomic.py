"""Output that appears whole or not at all, and replaces nothing unless told to."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from sparkmm.errors import DataError, SparkError
from sparkmm.io import files, renaming, uploading
from sparkmm.io.drafts import Draft
from sparkmm.io.storage import locations, systems

PARQUET_PARTS = ("_SUCCESS", "part-", uploading.MANIFEST)


def check(location: str, overwrite: bool, ours: tuple[str, ...] = ()) -> None:
    """Refuse now, before the work, an output that could not be put in place after it.

    A folder is replaced only if all its files have names that begin with one of ``ours``.
    """
    _check(*locations.resolve(location), location, overwrite, ours)


def _check(
    system: Any, path: str, location: str, overwrite: bool, ours: tuple[str, ...], draft: Draft | None = None
) -> None:
    """The files of ``draft`` do not count."""
    with files.reporting(f"Cannot write {location}"):
        names = systems.beside(system, lambda: _names_at(system, path, location))
    others = [name for name in names or () if draft is None or not draft.is_own(name)]
    if names is None or (names and not others):
        return
    if not overwrite:
        raise DataError(f"{location} exists. Replace it with overwrite=True (--overwrite).")
    allowed = ours + (PARQUET_PARTS if systems.writes_folders(system) else ())
    if other := next((name for name in others if not name.removeprefix(".").startswith(allowed)), None):
        raise DataError(f"{location} is a folder that holds other files, such as {other}, so it is left alone.")


def _names_at(system: Any, path: str, location: str) -> list[str] | None:
    """Of the files under a folder. There are none for a file, and it is None if the path is free."""
    info = system.get_file_info(path)
    if not renaming.is_taken(system, info):
        renaming.check_parent(system, path, location)
        return None
    names = [] if info.is_file else [item.base_name for item in systems.files_under(system, path)]
    hides_a_log = not systems.lists_hidden_files(system) and systems.exists(system, f"{path}/_delta_log")
    return names + ["_delta_log"] * hides_a_log


@contextlib.contextmanager
def replacing(location: str, overwrite: bool, ours: tuple[str, ...] = ()) -> Iterator[Draft]:
    """A draft of a file or folder, which takes its place at ``location`` on success."""
    with replacing_at(*locations.resolve(location), location, overwrite, ours) as draft:
        yield draft


@contextlib.contextmanager
def replacing_at(system: Any, path: str, location: str, overwrite: bool, ours: tuple[str, ...] = ()) -> Iterator[Draft]:
    """As `replacing`, where the system and the path of ``location`` are known."""
    _check(system, path, location, overwrite, ours)
    with files.reporting(f"Cannot write {location}"):
        draft = (uploading.Upload if systems.is_object_store(system) else renaming.HiddenCopy).of(system, path)
        try:
            yield draft
            _check(system, path, location, overwrite, ours, draft)
            draft.commit()
        finally:
            with contextlib.suppress(OSError, SparkError):
                draft.clean_up()
