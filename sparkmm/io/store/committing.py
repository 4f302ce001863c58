"""Change a store whole or not at all. Nothing a reader can see changes until the new manifest is in place."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sparkmm import redaction
from sparkmm.errors import DataError, SparkMMError
from sparkmm.io import files
from sparkmm.io.storage import locations, systems
from sparkmm.io.store import manifest, opening
from sparkmm.io.store.manifest import Manifest
from sparkmm.io.store.summary import Summary


@dataclass
class Change:
    """A write in progress. ``old`` and ``known`` describe the store that it builds on, if there is one."""

    system: Any
    root: str
    location: str
    old: Manifest | None
    known: Summary | None
    generations: list[str] = field(default_factory=list)  # its folders, of which the first is for the summary

    def new_generation(self) -> str:
        self.generations.append(generation := manifest.new_generation())
        if not systems.is_object_store(self.system):
            self.system.create_dir(f"{self.root}/{generation}")
        return generation

    def with_summary(self, summary: Summary) -> dict[str, Any]:
        """Save it, and give the fields of the manifest that lead to this write's files."""
        home = self.generations[0]
        size = summary.save(self.system, f"{self.root}/{home}/summary.npz")
        return {"summary": f"{home}/summary.npz", "summary_size": size, "chunk_table": f"{home}/chunks.parquet"}


def change(
    location: str, build: Callable[[Change], tuple[Manifest, Summary]], *, builds_on: bool, replaces: bool
) -> None:
    """``build`` writes the files. If the change ``replaces`` the store, the folders that are then unused go."""
    (system, root), location = locations.resolve(location), redaction.without_secrets(location)

    def look() -> tuple[bool, bytes | None, tuple[Manifest, Summary] | None]:
        if builds_on and not manifest.is_store_at(system, root):
            raise DataError(f"There is no store at {location}. Make one with prepare.")
        _check_target(system, root, location, builds_on or replaces)
        existed, before = systems.exists(system, root), manifest.current(system, root)
        return existed, before, opening.load(system, root, location) if builds_on else None

    with files.reporting(f"Cannot write the store {location}"):
        existed, before, earlier = systems.beside(system, look)
        made = Change(system, root, location, *(earlier or (None, None)))
        try:
            made.new_generation()
            new, summary = build(made)
            if manifest.current(system, root) != before:
                raise DataError(f"The store {location} was changed by another writer meanwhile. Try again.")
            manifest.commit(new, system, root, made.generations[0])
        except BaseException:
            with contextlib.suppress(OSError, SparkMMError):
                _undo(made, existed, before)
            raise
    used = [new.summary, str(new.chunk_table), *new.chunks.files()]
    used += [] if summary.sections is None else summary.sections.chunks.files()
    replaced = [] if made.old is None else [path for path in (made.old.summary, made.old.chunk_table) if path]
    generations, clears = made.generations, replaces or not builds_on
    with contextlib.suppress(OSError, SparkMMError):  # the store is whole; what is left over only takes space
        systems.beside(system, lambda: _sweep(system, root, generations, used, replaced, clears))


def _undo(made: Change, existed: bool, before: bytes | None) -> None:
    """Unless the write was committed after all, or has left the store without the manifest that it had."""
    now = manifest.current(made.system, made.root)
    if made.generations[0].encode() not in (now or b"") and (now is not None or before is None):
        for path in [f"{made.root}/{name}" for name in made.generations] if existed or now else [made.root]:
            systems.remove(made.system, path)


def _check_target(system: Any, root: str, location: str, may_change: bool) -> None:
    names = manifest.contents(system, root)
    if system.get_file_info(root).is_file or (names and not manifest.is_store_at(system, root)):
        raise DataError(f"{location} exists and is not a store, so it is left alone. Choose another path.")
    if names and not may_change and manifest.current(system, root) is not None:
        raise DataError(
            f"The store {location} exists. Replace it with overwrite=True (--overwrite), or add rows with "
            "append=True (--append)."
        )


def _sweep(system: Any, root: str, generations: list[str], used: list[str], replaced: list[str], clears: bool) -> None:
    """Remove what failed attempts left, and what this write replaced. If it ``clears``, also every unused folder."""
    live = {"/".join(path.split("/")[:depth]) for path in used for depth in (1, 2)}
    found = [f"{home}/{name}" for home in generations for name in manifest.contents(system, f"{root}/{home}")]
    found += filter(manifest.GENERATION.fullmatch, manifest.contents(system, root) if clears else [])
    for path in {*found, *replaced} - live:
        systems.remove(system, f"{root}/{path}")
