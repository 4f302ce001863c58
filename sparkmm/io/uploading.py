"""On an object store, an output is written where it will stay, and nothing is copied or renamed.

- One file appears when its upload completes.
- A folder of parts has a manifest, which says which of them count. Replacing that commits the write.
- A folder of factors has a marker for as long as some are new and others old.
"""

from __future__ import annotations

import contextlib
import json
import re
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm.errors import DataError
from sparkmm.io import drafts, files
from sparkmm.io.drafts import Draft, WriteParts
from sparkmm.io.storage import creating, systems
from sparkmm.io.storage.creating import Fill

MANIFEST = "_sparkmm_parts.json"
UNFINISHED = "_sparkmm_unfinished"
_VERSION = 1
_PART = re.compile(r"part-\d+-w([0-9a-f]{12})-[0-9a-f]{8}\.parquet")


def part_name(number: int, write: str) -> str:
    """A new name, so that a task that is retried disturbs nothing."""
    return f"part-{number:05}-w{write[:12]}-{uuid.uuid4().hex[:8]}.parquet"


def write_of(name: str) -> str | None:
    """The write that gave a part its name."""
    found = _PART.fullmatch(name)
    return found and found[1]


@dataclass(frozen=True)
class Manifest:
    parts: dict[str, int]  # the size of each, in the order of their rows
    replaced: list[str]  # files of an earlier output, which may not have been removed yet

    def leaves_out(self, name: str) -> bool:
        """A file that another program has added is not for the manifest to hide."""
        return name not in self.parts and (name in self.replaced or _PART.fullmatch(name) is not None)

    def save(self, system: Any, folder: str) -> None:
        fields = {"format": "sparkmm-parts", "version": _VERSION, "parts": self.parts, "replaced": self.replaced}
        creating.create_with(system, f"{folder}/{MANIFEST}", json.dumps(fields).encode())

    @staticmethod
    def load(system: Any, folder: str) -> Manifest | None:
        content = files.content_of(system, f"{folder}/{MANIFEST}")
        if content is None:
            return None
        try:
            fields = json.loads(content)
            if fields["version"] <= _VERSION:
                return Manifest(dict(fields["parts"]), list(fields["replaced"]))
        except (ValueError, TypeError, KeyError):
            raise DataError(f"{folder}/{MANIFEST} is damaged. Remove it.") from None
        raise DataError(f"{folder} was written by a later sparkmm. Upgrade sparkmm.")


def _sizes_under(system: Any, folder: str) -> dict[str, int]:
    """By the path from ``folder``. An object of the folder's own name may exist beside them."""
    found = system.get_file_info(arrow_fs.FileSelector(folder, allow_not_found=True, recursive=True))
    return {item.path[len(folder) + 1 :]: item.size for item in found if item.is_file and item.path != folder}


def _remove_under(system: Any, folder: str, is_unwanted: Callable[[str], bool]) -> None:
    def work() -> None:
        for name in sorted(filter(is_unwanted, _sizes_under(system, folder)), reverse=True):  # the manifest is last
            system.delete_file(f"{folder}/{name}")

    systems.beside(system, work)


class Upload(Draft):
    def __init__(self, system: Any, path: str, outer: Upload | None = None) -> None:
        self.system, self.path, self._outer = system, path, outer
        self._members: dict[str, Upload] = {}
        self._scratches: list[str] = []
        self._finish: Callable[[], None] = lambda: None
        self._write: str | None = None  # the name of this write, if it has parts

    @staticmethod
    def of(system: Any, path: str) -> Upload:
        return Upload(system, path)

    def write_file(self, fill: Fill, compression: str | None = None) -> None:
        def finish() -> None:
            was_folder = self.system.get_file_info(self.path).type == arrow_fs.FileType.Directory
            creating.create(self.system, self.path, fill, compression)
            if was_folder:
                with contextlib.suppress(OSError):  # the new file hides its parts, which only take space
                    _remove_under(self.system, self.path, lambda name: True)

        self._finish = finish

    def write_parts(self, write: WriteParts) -> None:
        system, folder = self.system, self.path
        self._write = uuid.uuid4().hex
        if Manifest.load(system, folder) is None:  # without one, a reader would take the new parts as they come
            earlier = _sizes_under(system, folder)
            Manifest({name: size for name, size in earlier.items() if _PART.fullmatch(name)}, []).save(system, folder)
        names = write(folder, self._write) or []

        def finish() -> None:
            sizes = _sizes_under(system, folder)
            if lost := [name for name in names if name not in sizes]:
                raise DataError(f"{folder}/{lost[0]} was removed meanwhile, perhaps by another writer. Try again.")
            others = sorted(name for name in sizes if name != MANIFEST and not _PART.fullmatch(name))
            manifest = Manifest({name: sizes[name] for name in names}, others)
            manifest.save(system, folder)
            if system.get_file_info(folder).is_file:  # an earlier output of one file, which hides the folder
                system.delete_file(folder)
            try:
                _remove_under(system, folder, manifest.leaves_out)
            except OSError:
                warnings.warn(
                    f"{folder} is written, but the earlier parts could not be deleted. sparkmm.read passes over them, "
                    f"and other programs do not. Delete those that {MANIFEST} does not list as parts.",
                    stacklevel=2,
                )

        self._finish = finish

    def inside(self, name: str) -> Upload:
        self._members[name] = Upload(self.system, f"{self.path}/{name}", self)
        return self._members[name]

    def is_own(self, name: str) -> bool:
        if any(member.is_own(name) for member in self._members.values()):
            return True
        return self._write is not None and (name == MANIFEST or write_of(name) == self._write[:12])

    def scratch(self) -> str:
        if self._outer is not None:
            return self._outer.scratch()
        self._scratches.append(drafts.hidden_beside(self.path))
        return self._scratches[-1]

    def commit(self) -> None:
        if not self._members:
            return self._finish()
        system, folder, names = self.system, self.path, set(self._members)
        creating.create_with(system, f"{folder}/{UNFINISHED}", b"")
        for member in self._members.values():
            member.commit()
        _remove_under(system, folder, lambda name: name.partition("/")[0] not in {*names, UNFINISHED})
        if system.get_file_info(folder).is_file:
            system.delete_file(folder)
        system.delete_file(f"{folder}/{UNFINISHED}")

    def clean_up(self) -> None:
        for member in self._members.values():
            member.clean_up()
        for folder in self._scratches:
            systems.remove(self.system, folder)
        # A request that seemed to fail may have been carried out. So the manifest that is there decides.
        manifest = None if self._write is None else Manifest.load(self.system, self.path)
        if manifest is None or self._write is None:
            return
        if not any(map(self.is_own, manifest.parts)):
            _remove_under(self.system, self.path, lambda name, write=self._write[:12]: write_of(name) == write)  # type: ignore[misc]
            if set(_sizes_under(self.system, self.path)) == {MANIFEST}:
                self.system.delete_dir(self.path)
