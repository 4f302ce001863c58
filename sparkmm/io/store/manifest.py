"""The manifest: the one file whose arrival makes a store, or a change to it, real."""

from __future__ import annotations

import json
import re
import uuid
from dataclasses import dataclass
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm.errors import DataError
from sparkmm.io import files, renaming, trees
from sparkmm.io.storage import creating, locations, systems
from sparkmm.io.store.chunk_table import Chunk, Chunks

NAME = "manifest.json"
FORMAT = "sparkmm-store"
VERSION = 4
# Each write puts its files in a new folder of this form.
GENERATION = re.compile(r"write-[0-9a-f]{16}")
_FILE = re.compile(GENERATION.pattern + r"/(file=[\w.-]+/)?\w[\w.-]*")
_AGAIN = "Copy or prepare it again."
_MOST_CHECKED_CHUNKS = 2**10  # past this many, a file is checked only when it is read


@dataclass(frozen=True)
class Manifest:
    rows: int
    columns: int
    transposed: bool
    sparse: bool
    dtype: str
    rows_inferred: bool
    columns_inferred: bool
    rows_unordered: bool
    rows_counted: bool
    squares: float
    summary: str
    summary_size: int
    chunks: Chunks
    chunk_table: str | None  # the file that lists them. Versions 1 and 2 had the list in the manifest.
    gaps_are_zeros: bool | None  # False if an absent row is no row at all, as in a grid. None if that is only a guess.
    order_unseen: str | None  # why the order of the rows could not be seen
    id_column: str | None


def is_own_file(path: str) -> bool:
    return _FILE.fullmatch(path) is not None


def new_generation() -> str:
    return f"write-{uuid.uuid4().hex[:16]}"


def contents(system: Any, root: str) -> list[str]:
    """The names directly inside ``root``. Empty if it is not a folder."""
    if system.get_file_info(root).type != arrow_fs.FileType.Directory:
        return []
    return [item.base_name for item in system.get_file_info(arrow_fs.FileSelector(root))]


def is_store(location: str) -> bool:
    """Whether ``location`` is a store, whole or not."""
    system, root = locations.resolve(location)
    with files.reporting(f"Cannot list {location}"):
        return systems.beside(system, lambda: is_store_at(system, root))


def is_store_at(system: Any, root: str) -> bool:
    names = contents(system, root)
    if any(GENERATION.fullmatch(name) for name in names):
        return True
    return NAME in names and FORMAT.encode() in (current(system, root) or b"")[:200]


def current(system: Any, root: str) -> bytes | None:
    found = files.content_of(system, f"{root}/{NAME}")
    if found is not None or not systems.writes_folders(system) or not contents(system, root):
        return found
    # There, a manifest is deleted before the new one is copied in. If that failed, the finished draft stands for it.
    drafts = [item for item in systems.files_under(system, root) if trees.name_of(trees.parent_of(item.path)) == NAME]
    return files.content_of(system, max(drafts, key=lambda item: item.mtime_ns).path) if drafts else None


def load(system: Any, root: str, location: str) -> Manifest:
    with files.reporting(f"Cannot read the store {location}"):
        raw = current(system, root)
        if raw is None and not any(GENERATION.fullmatch(name) for name in contents(system, root)):
            raise DataError(f"There is no store at {location}.")
    if raw is None:
        raise DataError(
            f"The store {location} is incomplete: it has no {NAME}, so it was never finished. Prepare it again."
        )
    try:
        fields = json.loads(raw)
        kind, version = fields.pop("format"), fields.pop("version")
        if kind != FORMAT:
            raise ValueError(f"its format is {kind!r}")
        if version <= VERSION:
            fields = _from_version_1(fields) if version == 1 else fields
            if version <= 2:
                fields |= {"chunks": Chunks.of(map(_listed_chunk, fields["chunks"])), "chunk_table": None}
            else:
                fields |= {"chunks": _load_chunks(system, root, fields["chunk_table"], location)}
            manifest = Manifest(**fields)
            _validate(manifest)
            return manifest
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise DataError(
            f"The store {location} has a damaged or truncated {NAME} ({error}). Prepare it again."
        ) from None
    raise DataError(
        f"The store {location} has format version {version}, and this sparkmm reads up to version {VERSION}. "
        "Upgrade sparkmm."
    )


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """It did not record what absent rows mean. A grid's ids set its number of rows, but never its width."""
    is_grid = fields["rows_inferred"] and not fields["columns_inferred"]
    return fields | {"gaps_are_zeros": None if is_grid else True, "order_unseen": None, "id_column": None}


def _listed_chunk(fields: dict[str, Any]) -> Chunk:
    parts = {part: (f"{fields['path']}.{part}.npy", size) for part, size in fields["sizes"].items()}
    return Chunk(fields["first"], fields["last"], fields["rows"], fields["entries"], parts)


def _load_chunks(system: Any, root: str, path: str, location: str) -> Chunks:
    _require_own(path)
    with files.reporting(f"Cannot read the store {location}"):
        content = files.content_of(system, f"{root}/{path}")
    if content is None:
        raise _missing(location, path)
    try:
        return Chunks.from_parquet(content)
    except (ValueError, OSError) as error:
        raise DataError(f"The store {location} is damaged: {path} cannot be read ({error}). {_AGAIN}") from None


def _require_own(path: str) -> None:
    if not is_own_file(path):
        raise ValueError(f"it names {path!r}, which is not a file of the store")


def _validate(manifest: Manifest) -> None:
    if manifest.dtype not in ("float32", "float64") or min(manifest.rows, manifest.columns) < 0:
        raise ValueError("its shape or type is not valid")
    for path in _checked_sizes(manifest):
        _require_own(path)
    if (odd := manifest.chunks.first_out_of_place(manifest.rows)) is not None:
        raise ValueError(f"the rows of {odd.files['rows'][0]} are out of place")


def _checked_sizes(manifest: Manifest) -> dict[str, int]:
    chunks = manifest.chunks.files() if len(manifest.chunks) <= _MOST_CHECKED_CHUNKS else {}
    return chunks | {manifest.summary: manifest.summary_size}


def _missing(location: str, path: str) -> DataError:
    return DataError(f"The store {location} is incomplete: {path} is missing. {_AGAIN}")


def require_files(manifest: Manifest, system: Any, root: str, location: str) -> None:
    if len(manifest.chunks) > _MOST_CHECKED_CHUNKS:
        return
    with files.reporting(f"Cannot list the store {location}"):
        listed = {item.path[len(root) + 1 :]: item.size for item in systems.files_under(system, root)}
    found = dict(listed)
    if manifest.summary not in listed:  # where Spark has written it, it is a folder with one part
        found |= {trees.parent_of(path): size for path, size in listed.items() if not files.hidden(path)}
    for name, size in _checked_sizes(manifest).items():
        if name not in found:
            raise _missing(location, name)
        if found[name] != size:
            state = "truncated" if found[name] < size else "damaged"
            raise DataError(
                f"The store {location} is {state}: {name} has {found[name]:,} bytes, not {size:,}. {_AGAIN}"
            )


def commit(manifest: Manifest, system: Any, root: str, generation: str) -> None:
    fields = {name: value for name, value in vars(manifest).items() if name != "chunks"}
    content = json.dumps({"format": FORMAT, "version": VERSION} | fields).encode()
    creating.create_with(system, f"{root}/{manifest.chunk_table}", manifest.chunks.to_parquet())
    if systems.is_object_store(system):
        creating.create_with(system, f"{root}/{NAME}", content)
        return
    draft, final = f"{root}/{generation}/{NAME}", f"{root}/{NAME}"
    creating.create_with(system, draft, content)
    systems.beside(system, lambda: renaming.move_over(system, draft, final))
