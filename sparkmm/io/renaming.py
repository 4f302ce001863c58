"""On a file system with folders, an output is written under a hidden name, and then moved into place."""

from __future__ import annotations

import ctypes
import os
import uuid
import warnings
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm import engine, redaction
from sparkmm.errors import DataError
from sparkmm.io import drafts, files, trees
from sparkmm.io.drafts import Draft, WriteParts
from sparkmm.io.storage import creating, systems
from sparkmm.io.storage.creating import Fill

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def is_taken(system: Any, info: Any) -> bool:
    """Where Spark alone writes, removing a folder leaves an empty one, with only its marker of success."""
    if info.type != arrow_fs.FileType.Directory or not systems.writes_folders(system):
        return bool(info.type != arrow_fs.FileType.NotFound)
    return bool(systems.files_under(system, info.path)) or not systems.exists(system, f"{info.path}/_SUCCESS")


def check_parent(system: Any, path: str, location: str) -> None:
    if not systems.is_local(system):
        return
    parent = os.path.dirname(path)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise DataError(f"Cannot write {location}: {parent} is not a folder that you can write in.")


class HiddenCopy(Draft):
    """Written at ``path``, and moved to ``final``."""

    def __init__(self, system: Any, path: str, final: str, outer: HiddenCopy | None = None) -> None:
        self.system, self.path, self._final, self._outer = system, path, final, outer
        self._scratches: list[str] = []
        self._is_in_place, self._is_moving = path == final, False

    @staticmethod
    def of(system: Any, path: str) -> HiddenCopy:
        if systems.writes_folders(system):  # where moving is copying, so a new output is not moved
            is_new = not is_taken(system, system.get_file_info(path))
            return HiddenCopy(system, path if is_new else drafts.hidden_beside(path), path)

        def prepare() -> str:
            final = os.path.realpath(path) if systems.is_local(system) else path
            system.create_dir(trees.parent_of(final) or "/")
            return final

        final = systems.beside(system, prepare)
        return HiddenCopy(system, drafts.hidden_beside(final), final)

    def write_file(self, fill: Fill, compression: str | None = None) -> None:
        creating.create(self.system, self.path, fill, compression)
        if systems.writes_folders(self.system) and not self._final.endswith(".parquet"):
            warnings.warn(
                f"{redaction.without_secrets(self._final)} is written as a folder with the file in it, as only Spark "
                "reaches that storage, and Spark Connect cannot name a file. sparkmm.read takes that path.",
                stacklevel=2,
            )

    def write_parts(self, write: WriteParts) -> None:
        system, folder = self.system, self.path
        system.create_dir(folder)
        names = write(folder, uuid.uuid4().hex)
        if systems.writes_folders(system):
            return

        def give_names() -> None:
            present = [item.base_name for item in systems.files_under(system, folder)]
            kept = names or sorted((name for name in present if not trees.hidden(name)), key=files.natural)
            for name in set(present) - set(kept):  # from tasks that failed or lost a race
                system.delete_file(f"{folder}/{name}")
            for number, name in enumerate(kept):
                system.move(f"{folder}/{name}", f"{folder}/part-{number:05}.parquet")

        systems.beside(system, give_names)

    def inside(self, name: str) -> HiddenCopy:
        self.system.create_dir(self.path)
        return HiddenCopy(self.system, f"{self.path}/{name}", f"{self._final}/{name}", self)

    def is_own(self, name: str) -> bool:
        return self._is_in_place

    def scratch(self) -> str:
        if self._outer is not None:
            return self._outer.scratch()
        self._scratches.append(folder := drafts.hidden_beside(self._final))
        self.system.create_dir(folder)
        return folder

    def commit(self) -> None:
        system, path, final = self.system, self.path, self._final
        require_shared(system, path, final)
        self._is_moving = True
        if not self._is_in_place:
            systems.beside(system, lambda: move_over(system, path, final))

    def clean_up(self) -> None:
        # Where a move is a copy that has begun, the draft may be the only whole output that is left.
        is_kept = self._is_moving and systems.writes_folders(self.system)
        for path in self._scratches + ([] if is_kept else [self.path]):
            systems.remove(self.system, path)


def require_shared(system: Any, path: str, location: str) -> None:
    """A task has written ``path`` for a client. If it was on that executor's own disk, nobody could find it again."""
    is_servers_disk = isinstance(system, systems.OnServer) and system.type_name == "local"
    if is_servers_disk and not engine.visible_to_tasks(lambda: systems.exists(system, path), "share the folder"):
        raise DataError(f"The executors do not all see {location}. Write to storage that every machine shares.")


def move_over(system: Any, draft: str, path: str) -> None:
    """Put a file or folder in the place of another, if there is one."""
    new, old = system.get_file_info(draft), system.get_file_info(path)
    is_simple = old.type == arrow_fs.FileType.NotFound or (new.is_file and old.is_file)
    if is_simple or systems.writes_folders(system):
        system.move(draft, path)
    elif systems.is_local(system) and _exchange(draft, path):
        systems.remove(system, draft)
    else:
        aside = draft + ".old"
        system.move(path, aside)
        try:
            system.move(draft, path)
        except BaseException:
            systems.remove(system, path)
            system.move(aside, path)
            raise
        systems.remove(system, aside)


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, where Linux can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    return rename is not None and not rename(
        _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE
    )
