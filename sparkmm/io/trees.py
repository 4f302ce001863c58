"""The folders and files that a path or glob reaches, on any file system."""

from __future__ import annotations

import contextlib
import fnmatch
import re
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm.errors import SparkError
from sparkmm.io.storage import systems

_WILDCARD = re.compile(r"[*?[]")
_CHOICE = re.compile(r"\{([^{}]*)\}")
_KEY_FOLDER = re.compile(r"[^=]+=")


def hidden(relative: str) -> bool:
    """Whether Spark would pass over this path. ``_k=1`` is a key's folder, and ``._COPYING_`` marks an upload."""
    return any(
        name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")
        for name in relative.split("/")
    )


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def is_key_folder(name: str) -> bool:
    return _KEY_FOLDER.match(name) is not None


def above_keys(folder: str) -> str:
    """``folder`` without the ``key=value`` folders that it ends in."""
    while is_key_folder(name_of(folder)):
        folder = parent_of(folder)
    return folder


def _spelt_out(pattern: str) -> list[str]:
    """A pattern for each choice in braces, as in ``{2020,2021}``."""
    choice = _CHOICE.search(pattern)
    if choice is None:
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [spelt for option in choice[1].split(",") for spelt in _spelt_out(before + option + after)]


def _fits(name: str, pattern: str) -> bool:
    return fnmatch.fnmatchcase(name, pattern.replace("[^", "[!")) and (hidden(pattern) or not hidden(name))


class Tree:
    """Lists what ``path`` names, and remembers what it saw, so that looking for a table's log costs few requests.

    Attributes
    ----------
    tops : what the path names or the glob matches, as pyarrow's ``FileInfo``
    base : the deepest folder that the path spells out, with no wildcard
    files : the files at and under the tops that are not hidden, by path
    folders : the folders that those files may be part of, each before those inside it
    """

    def __init__(self, system: Any, path: str) -> None:
        self.system = system
        self._inside: dict[str, dict[str, Any]] = {}
        named = system.get_file_info(path)
        self.is_one_file = named.is_file
        if named.type != arrow_fs.FileType.NotFound:
            self._patterns, self.tops = [], [named]
            self.base = parent_of(path) if named.is_file else path
        else:
            self._patterns = [pattern.split("/") for pattern in _spelt_out(path)]
            self.tops = list({top.path: top for pattern in self._patterns for top in self._glob(pattern)}.values())
            self.base = parent_of(re.split(r"[*?[{]", path)[0])
        self.files = {top.path: top for top in self.tops if top.is_file}
        folders = set()
        for top in self.tops:
            folders |= self._around(top) | (set() if top.is_file else self._descend(top.path))
        self.folders = [] if self.is_one_file else sorted(folders)

    def _glob(self, pattern: list[str]) -> list[Any]:
        first = next((i for i, name in enumerate(pattern) if _WILDCARD.search(name)), len(pattern))
        found = [self.system.get_file_info("/".join(pattern[:first]) or "/")]
        for wanted in pattern[first:]:
            folders = [item.path for item in found if item.type == arrow_fs.FileType.Directory]
            found = [item for folder in folders for name, item in self.inside(folder).items() if _fits(name, wanted)]
        return [item for item in found if item.type != arrow_fs.FileType.NotFound]

    def _around(self, top: Any) -> set[str]:
        """The folders that hold ``top``, up to the root of the table that it may be a part of."""
        folder, highest = parent_of(top.path) if top.is_file else top.path, above_keys(self.base)
        found = {folder}
        while len(folder) > len(highest):
            found.add(folder := parent_of(folder))
        return found

    def _descend(self, top: str) -> set[str]:
        """List everything under ``top`` in one request, and return the folders that are not hidden."""
        inside: dict[str, dict[str, Any]] = {top: {}}
        start = len(top.rstrip("/")) + 1
        for item in self.system.get_file_info(arrow_fs.FileSelector(top, recursive=True)):
            if item.is_file and not hidden(item.path[start:]):
                self.files[item.path] = item
            # An object store may list files alone, without the folders that they are in.
            while len(item.path) > start:
                folder = parent_of(item.path)
                inside.setdefault(folder, {})[name_of(item.path)] = item
                item = arrow_fs.FileInfo(folder, arrow_fs.FileType.Directory)
        self._inside |= inside
        return {folder for folder in inside if not hidden(folder[start:])}

    def inside(self, folder: str) -> dict[str, Any]:
        """What a folder holds, by name. Nothing, if there is no such folder."""
        if folder not in self._inside:
            is_folder = self.system.get_file_info(folder).type == arrow_fs.FileType.Directory
            found = self.system.get_file_info(arrow_fs.FileSelector(folder)) if is_folder else []
            self._inside[folder] = {name_of(item.path): item for item in found}
        return self._inside[folder]

    def seen_in(self, folder: str) -> list[str]:
        """The names in a folder, if it has been listed. Those above the path are not, as they may be huge."""
        return list(self._inside.get(folder, ()))

    def holds(self, folder: str, name: str) -> bool:
        if hidden(name) and not systems.lists_hidden_files(self.system):
            if is_key_folder(name_of(folder)):  # no table has its root there, and there may be thousands to ask for
                return False
        elif folder in self._inside:
            return name in self._inside[folder]
        with contextlib.suppress(OSError, SparkError):  # a folder above the path may be closed to this user
            return self.system.get_file_info(f"{folder}/{name}").type != arrow_fs.FileType.NotFound
        return False

    def covers(self, path: str) -> bool:
        """Whether a file at ``path`` would be at or under one of the tops, if it existed."""
        if not self._patterns:
            return path.startswith(self.base + "/")
        names = path.split("/")
        return any(
            len(pattern) <= len(names)
            and all(name == wanted or _fits(name, wanted) for name, wanted in zip(names, pattern, strict=False))
            for pattern in self._patterns
        )
