"""The manifest: the one file whose arrival makes a store, or a change to it, real."""

from __future__ import annotations

import dataclasses
import json
import re
import uuid
from dataclasses import dataclass
from typing import Any

from pyarrow import fs as arrow_fs

from sparkmm.errors import DataError
from sparkmm.io import files

NAME = "manifest.json"
FORMAT = "sparkmm-store"
VERSION = 2
# Each write puts its files in a new folder of this form.
GENERATION = re.compile(r"write-[0-9a-f]{16}")
_FILE = re.compile(GENERATION.pattern + r"/[\w.-]+")


@dataclass(frozen=True)
class Chunk:
    """Rows ``first`` to ``last``, of which ``rows`` are present, in files named ``path`` + "." + part + ".npy"."""

    path: str
    first: int
    last: int
    rows: int
    entries: int
    sizes: dict[str, int]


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
    chunks: list[Chunk]
    gaps_are_zeros: bool | None  # False if an absent row is no row at all, as in a grid. None if that is only a guess.
    order_unseen: str | None  # why the order of the rows could not be seen
    id_column: str | None

    def file_sizes(self) -> dict[str, int]:
        parts = {f"{chunk.path}.{part}.npy": size for chunk in self.chunks for part, size in chunk.sizes.items()}
        return parts | {self.summary: self.summary_size}


def new_generation() -> str:
    return f"write-{uuid.uuid4().hex[:16]}"


def contents(system: Any, root: str) -> list[str]:
    """The names directly inside ``root``. Empty if it is not a folder."""
    if system.get_file_info(root).type != arrow_fs.FileType.Directory:
        return []
    return [item.base_name for item in system.get_file_info(arrow_fs.FileSelector(root))]


def is_store(location: str) -> bool:
    """Whether ``location`` is a store, whole or not."""
    with files.reporting(f"Cannot list {location}"):
        system, root = files.resolve(location)
        names = contents(system, root)
        if any(GENERATION.fullmatch(name) for name in names):
            return True
        if NAME not in names:
            return False
        with system.open_input_stream(f"{root}/{NAME}") as stream:
            return FORMAT.encode() in stream.read(200)


def load(system: Any, root: str, location: str) -> Manifest:
    with files.reporting(f"Cannot read the store {location}"):
        if not system.get_file_info(f"{root}/{NAME}").is_file:
            if not any(GENERATION.fullmatch(name) for name in contents(system, root)):
                raise DataError(f"There is no store at {location}.")
            raise DataError(
                f"The store {location} is incomplete: it has no {NAME}, so it was never finished. Prepare it again."
            )
        with system.open_input_stream(f"{root}/{NAME}") as stream:
            raw = stream.read()
    try:
        fields = json.loads(raw)
        kind, version = fields.pop("format"), fields.pop("version")
        if kind != FORMAT:
            raise ValueError(f"its format is {kind!r}")
        if version <= VERSION:
            fields = _from_version_1(fields) if version == 1 else fields
            manifest = Manifest(**fields | {"chunks": [Chunk(**chunk) for chunk in fields["chunks"]]})
            _validate(manifest)
            return manifest
    except (ValueError, TypeError, KeyError, AttributeError) as error:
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


def _validate(manifest: Manifest) -> None:
    if manifest.dtype not in ("float32", "float64") or min(manifest.rows, manifest.columns) < 0:
        raise ValueError("its shape or type is not valid")
    for name in manifest.file_sizes():
        if not _FILE.fullmatch(name):
            raise ValueError(f"it names {name!r}, which is not a file of the store")
    end = 0
    for chunk in manifest.chunks:
        if not end <= chunk.first <= chunk.first + chunk.rows - 1 <= chunk.last < manifest.rows:
            raise ValueError(f"the rows of {chunk.path} are out of place")
        end = chunk.last + 1


def require_files(manifest: Manifest, system: Any, root: str, location: str) -> None:
    expected = manifest.file_sizes()
    with files.reporting(f"Cannot list the store {location}"):
        listed = system.get_file_info(arrow_fs.FileSelector(root, recursive=True))
    found = {item.path[len(root) + 1 :]: item.size for item in listed}
    for name, size in expected.items():
        if name not in found:
            raise DataError(f"The store {location} is incomplete: {name} is missing. Copy or prepare it again.")
        if found[name] != size:
            state = "truncated" if found[name] < size else "damaged"
            raise DataError(
                f"The store {location} is {state}: {name} has {found[name]:,} bytes, not {size:,}. "
                "Copy or prepare it again."
            )


def commit(manifest: Manifest, system: Any, root: str, generation: str) -> None:
    draft = f"{root}/{generation}/{NAME}"
    with system.open_output_stream(draft) as stream:
        stream.write(json.dumps({"format": FORMAT, "version": VERSION} | dataclasses.asdict(manifest)).encode())
    system.move(draft, f"{root}/{NAME}")
