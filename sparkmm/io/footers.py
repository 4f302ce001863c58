"""What the footers of Parquet files say of their table: its index, shape and labels, and whether it is whole."""

from __future__ import annotations

import contextlib
import re
import urllib.parse
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import engine
from sparkmm.errors import DataError, TooLargeError
from sparkmm.io import descriptions, files, trees, uploading
from sparkmm.io.files import File
from sparkmm.io.storage import locations, systems
from sparkmm.io.table import Table

_UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")
_PART_NAME = re.compile(r"part-(\d{5,})\.parquet")
_TAIL_BYTES = 2**16  # as many as pyarrow reads first
_WHOLE_AGAIN = "Name the whole folder. If that is what you named, copy or write it again."


@dataclass(frozen=True)
class Footer:
    file: File
    metadata: Any  # pyarrow's FileMetaData
    schema: pa.Schema

    @property
    def description(self) -> bytes | None:
        return (self.schema.metadata or {}).get(descriptions.MATRIX_KEY)

    def extremes(self, leaf: str) -> list[tuple[Any, Any]]:
        """The least and greatest value of a column in each row group, or None where they are not recorded."""
        paths = [self.metadata.schema.column(i).path for i in range(self.metadata.num_columns)]
        groups = [self.metadata.row_group(number) for number in range(self.metadata.num_row_groups)]
        found = [group.column(paths.index(leaf)).statistics if leaf in paths else None for group in groups]
        return [(known.min, known.max) if known is not None and known.has_min_max else (None, None) for known in found]


def _footer(file: File, tail: bytes | None = None) -> Footer:
    with file.open(tail) as stream:
        opened = pq.ParquetFile(stream)
        return Footer(file, opened.metadata, opened.schema_arrow)


def of_all(found: Sequence[File]) -> list[Footer]:
    def read() -> list[Footer]:
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(_footer, found))

    if not found:
        return []
    system = found[0].system
    if found[0].only_through_spark and not system.has_random_access:
        return list(map(_footer, found, system.read_ranges(found, -_TAIL_BYTES, _TAIL_BYTES)))
    return systems.beside(system, read)


def describe(table: Table, found: Sequence[Footer]) -> None:
    """Give ``table`` the index that pandas recorded, or the shape and labels that sparkmm did."""
    levels = (found[0].schema.pandas_metadata or {}).get("index_columns", []) if found else []
    # Spark and Delta keep the column of a pandas index, but not the metadata that says what it is.
    unnamed = [name for name in table.names if _UNNAMED_LEVEL.fullmatch(name)]
    table.index_names = [name for name in levels if isinstance(name, str)] or unnamed
    table.index = [table.names.index(name) for name in table.index_names if name in table.names]
    if len(found) == 1 and len(levels) == 1 and isinstance(levels[0], dict):
        stored = range(levels[0]["start"], levels[0]["stop"], levels[0]["step"])
        table.range_index = stored if len(stored) == found[0].metadata.num_rows else None
        table.has_labels = table.range_index not in (None, range(len(stored)))
    ours = [footer for footer in found if footer.description is not None]
    if not ours:
        return
    _refuse_leftovers(ours)
    if _count_whole_outputs(ours, table.origin) > 1:
        _describe_several(table, ours)
        return
    declare(table, descriptions.matrix_in(ours[0].schema.metadata, ours[0].file.path))


def declare(table: Table, described: dict[str, Any]) -> None:
    """Give ``table`` the shape, labels and ids that sparkmm saved with it."""
    if "shape" in described:
        table.declared_shape = tuple(described["shape"])
    table.declared_labels = described.get("row_labels"), described.get("column_labels")
    table.declared_ids = described.get("ids", (None, None))


def _describe_several(table: Table, found: list[Footer]) -> None:
    """Dense outputs stack if they have the same columns and no row in common. Entries for one shape add up."""
    described = [descriptions.matrix_in(footer.schema.metadata, footer.file.path) for footer in found]
    other = next((footer for footer in found if footer.description != found[0].description), found[-1])
    mixed = (
        f"{table.origin} holds the files of more than one matrix that sparkmm wrote, such as {found[0].file.path} and "
        f"{other.file.path}. Name the file or folder of one."
    )

    def agree(*keys: str) -> bool:
        return all(own.get(key) == described[0].get(key) for own in described for key in keys)

    is_dense = "values" in table.names
    if not agree("column_labels") or not (is_dense or agree("shape", "row_labels")):
        raise DataError(mixed)
    table.if_ids_repeat = mixed + " To stack their rows, leave out the ids with drop= (--drop index)."
    if agree("shape", "row_labels", "ids") and "shape" in described[0]:
        table.declared_shape, table.declared_ids = tuple(described[0]["shape"]), described[0].get("ids", (None, None))
    table.declared_labels = (
        described[0].get("row_labels") if table.declared_shape else None,
        described[0].get("column_labels"),
    )


def describe_frame(table: Table, frame: engine.Frame) -> None:
    """As `describe`, for a DataFrame that is nothing but Parquet files as Spark read them. Others are left alone."""
    uris = frame.parquet_files()
    if not uris:
        return
    system: Any = engine.spark().file_system
    paths = sorted(map(urllib.parse.unquote, uris), key=files.natural)
    if engine.spark().hides_storage and all(path.startswith("file:") for path in paths):
        system, paths = locations.servers_disk(), list(map(engine.SparkFileSystem.without_host, paths))

    def read(some: list[str]) -> list[Footer]:
        def footers() -> list[Footer]:
            listed = [system.get_file_info(path) for path in some]
            return of_all([files.as_listed(system, info) for info in listed if info.is_file and info.size])

        with contextlib.suppress(TooLargeError):  # for a client to read its footer. It is not one of sparkmm's parts.
            return systems.beside(system, footers)
        return []

    found = read(paths[:2])  # two are enough to show that a range index is not the whole table's
    if found and set(found[0].schema.names) <= set(table.names):
        describe(table, found + (read(paths[2:]) if found[0].description is not None else []))


def _refuse_leftovers(found: list[Footer]) -> None:
    """Spark's own listing of a folder on an object store does not heed its manifest."""
    writes: dict[str, str] = {}
    for footer in found:
        folder, write = trees.parent_of(footer.file.path), uploading.write_of(footer.file.name)
        if write is not None and writes.setdefault(folder, write) != write:
            raise DataError(
                f"{folder} holds the parts of two writes. Read it by its path with sparkmm.read, or delete those "
                f"that {uploading.MANIFEST} does not list as parts."
            )


def _count_whole_outputs(found: list[Footer], origin: str) -> int:
    """Refuse one that is not whole: an absent part would be read as zeros, and one too many would be added in."""
    marked: dict[str, list[descriptions.Part]] = {}
    numbered: dict[str, list[Footer]] = {}
    whole = 0
    for footer in found:
        part = descriptions.part_in(footer.metadata.metadata or {}, footer.metadata.num_rows, footer.file.path)
        if part is not None and part.count != 1:
            marked.setdefault(part.write, []).append(part)
        elif part is None and _PART_NAME.fullmatch(footer.file.name):
            numbered.setdefault(trees.parent_of(footer.file.path), []).append(footer)
        else:
            whole += 1
    writes = len(marked) + len(numbered)
    for parts in marked.values():
        _require_every_part(parts, origin, is_mixed=writes > 1)
    for unmarked in numbered.values():
        _require_no_gap(unmarked, origin)
    return max(writes + whole, len({footer.description for footer in found}))


def _require_every_part(parts: list[descriptions.Part], origin: str, is_mixed: bool) -> None:
    present, count = len({part.number for part in parts}), max(part.count for part in parts)
    if not count:
        raise DataError(f"{origin} is incomplete: it lacks the last part that was written. {_WHOLE_AGAIN}")
    if present < count:
        mixed = ", and parts of another write" if is_mixed else ""
        raise DataError(
            f"{origin} is incomplete: it has {present:,} of the {count:,} parts that were written{mixed}. "
            + _WHOLE_AGAIN
        )
    if len(parts) > count:
        raise DataError(f"{origin} holds one of its parts twice, under two names. Remove the copy.")


def _require_no_gap(found: list[Footer], origin: str) -> None:
    """For the parts that sparkmm 0.1.0 wrote, which are numbered from 0 and do not record how many they are."""
    numbers = {int(match[1]) for footer in found if (match := _PART_NAME.fullmatch(footer.file.name))}
    absent = min(set(range(len(numbers) + 1)) - numbers)
    name, last = f"part-{absent:05}.parquet", found[-1].file
    if absent < len(numbers) or last.system.get_file_info(f"{trees.parent_of(last.path)}/{name}").is_file:
        raise DataError(f"{origin} is incomplete: it lacks {name}. {_WHOLE_AGAIN}")
    shape = descriptions.matrix_in(found[0].schema.metadata, last.path).get("shape")
    if shape is None or "values" not in found[0].schema.names:
        return
    rows = sum(footer.metadata.num_rows for footer in found)
    if rows > shape[0]:
        raise DataError(f"{origin} has more rows than its shape, so it mixes the parts of two writes. Write it again.")
    end = max((most + 1 for footer in found for _, most in footer.extremes("index") if most is not None), default=0)
    if end < shape[0]:
        warnings.warn(
            f"{origin} has nothing after its first {end:,} rows of {shape[0]:,}, so the rest are read as zeros. If it "
            f"once had a {name}, it is incomplete: write it again.",
            stacklevel=2,
        )
