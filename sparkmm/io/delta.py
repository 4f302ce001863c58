"""The current version of a Delta table. The deltalake package reads the log, and the files are plain Parquet."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
import urllib.parse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from sparkmm import text
from sparkmm.engine import RowOrder
from sparkmm.errors import DataError
from sparkmm.io import files
from sparkmm.io.trees import Tree

LOG = "_delta_log"
_COMMIT = re.compile(r"\d{20}\.json")
# These leave the meaning of a file as it is. The last two do so only while they are unused, which is checked.
_HARMLESS_FEATURES = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "columnMapping",
    "deletionVectors",
}
_APPENDING = re.compile(r"WRITE|STREAMING UPDATE|(CREATE|REPLACE).*")
_SHUFFLING = ("OPTIMIZE", "MERGE")
_USE_SPARK = 'Load it with spark.read.format("delta"), and pass the DataFrame to sparkmm.matrix.'


@dataclass(frozen=True)
class _Commit:
    number: int = -1  # for a file that is known only from a checkpoint
    operation: str = ""


@dataclass(frozen=True)
class Version:
    number: int
    schema: pa.Schema  # without the partition columns, which are not in the files
    sizes: dict[str, int]  # of its files by path, the oldest first
    partitions: dict[str, dict[str, Any]]  # the values of the partition columns, by path
    key_types: dict[str, pa.DataType]
    commits: dict[str, _Commit]  # the commit that added each file

    def keys(self, paths: Sequence[str]) -> dict[str, pa.Array]:
        return {
            name: pa.array([self.partitions[path][name] for path in paths], kind)
            for name, kind in self.key_types.items()
        }

    def order(self, paths: Sequence[str]) -> RowOrder | None:
        """A Delta table promises no order. It is known only if each file was appended by a commit of its own."""
        commits = [self.commits[path] for path in paths]
        shuffling = next((commit.operation for commit in commits if commit.operation in _SHUFFLING), None)
        if shuffling is not None:
            return RowOrder(f"it is a Delta table whose rows {shuffling} has rearranged", arbitrary=True)
        if len(set(commits)) == len(commits) and all(_APPENDING.fullmatch(commit.operation) for commit in commits):
            return None
        return RowOrder("it is a Delta table, which does not record the order of its rows", arbitrary=False)


def current(tree: Tree, root: str) -> Version:
    try:
        import deltalake
    except ImportError:
        raise DataError(
            f"{root} is a Delta table, whose log says which of its files are current. Reading that needs the "
            "deltalake package on the driver: run `pip install deltalake`, or install sparkmm with its extra `delta`."
        ) from None
    # With a copy of the log, deltalake needs no access of its own to the table's file system.
    with tempfile.TemporaryDirectory(prefix="sparkmm-delta-") as copy:
        _copy_log(tree, f"{root}/{LOG}", Path(copy, LOG))
        try:
            table = deltalake.DeltaTable(copy)
            added = pa.table(table.get_add_actions(flatten=False))
            schema = pa.schema(table.schema().to_arrow())
            protocol, metadata, number = table.protocol(), table.metadata(), table.version()
            commits = _commits(Path(copy, LOG))
        except Exception as error:  # deltalake raises several kinds, and Exception itself
            reason = str(error).replace(copy, root).partition("\n")[0].rstrip(".")
            raise DataError(f"Cannot read the log of the Delta table {root}: {reason}. {_USE_SPARK}") from None
    feature = _unsupported(protocol, metadata.configuration, added)
    if feature is not None:
        raise DataError(f"The Delta table {root} uses {feature}, which sparkmm cannot honour. {_USE_SPARK}")
    needed = [name for name in ("path", "size_bytes", "partition") if name in added.column_names]
    actions = {f"{root}/{urllib.parse.unquote(action['path'])}": action for action in added.select(needed).to_pylist()}
    commit_of = {path: commits.get(path[len(root) + 1 :], _Commit()) for path in actions}
    paths = sorted(actions, key=lambda path: (commit_of[path].number, files.natural(path)))
    return Version(
        number,
        pa.schema(field for field in schema if field.name not in metadata.partition_columns),
        {path: actions[path]["size_bytes"] for path in paths},
        {path: actions[path].get("partition") for path in paths},
        {name: schema.field(name).type for name in metadata.partition_columns},
        commit_of,
    )


def _copy_log(tree: Tree, log: str, copy: Path) -> None:
    """Copy what the current version is built from: the last checkpoint that was finished, and all after it."""

    def fetch(info: Any, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with files.as_listed(tree.system, info).open() as stream, target.open("wb") as out:
            shutil.copyfileobj(stream, out, 2**22)

    inside, first = tree.inside(log), 0
    if "_last_checkpoint" in inside:
        with files.as_listed(tree.system, inside["_last_checkpoint"]).open() as stream:
            named = re.match(rb'\s*\{\s*"version"\s*:\s*(\d+)', stream.read(100))
        if named and any(name.startswith(f"{int(named[1]):020}.checkpoint") for name in inside):
            first = int(named[1])
    for name, info in inside.items():
        if re.fullmatch(r"\d{20}\.(json|checkpoint\..+)", name) and int(name[:20]) >= first:
            fetch(info, copy / name)
    for name, info in tree.inside(f"{log}/_sidecars").items():
        if info.is_file:
            fetch(info, copy / "_sidecars" / name)


def _commits(log: Path) -> dict[str, _Commit]:
    """The commit that last added each file, by its path in the table. deltalake does not tell this."""
    found: dict[str, _Commit] = {}
    for path in sorted(path for path in log.iterdir() if _COMMIT.fullmatch(path.name)):
        actions = [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
        operation = next(
            (action["commitInfo"].get("operation", "") for action in actions if "commitInfo" in action), ""
        )
        commit = _Commit(int(path.stem), operation)
        found |= {urllib.parse.unquote(action["add"]["path"]): commit for action in actions if "add" in action}
    return found


def _unsupported(protocol: Any, settings: dict[str, str], added: pa.Table) -> str | None:
    features = set(protocol.reader_features or ())
    if protocol.min_reader_version > 3:
        return f"reader version {protocol.min_reader_version}"
    if features - _HARMLESS_FEATURES:
        return f"the feature {text.listing(sorted(features - _HARMLESS_FEATURES))}"
    if settings.get("delta.columnMapping.mode", "none").lower() != "none":
        return "column mapping"
    # An older deltalake does not say which files have a deletion vector.
    is_told = "deletion_vector" in added.column_names
    if added["deletion_vector"].null_count < len(added) if is_told else "deletionVectors" in features:
        return "deletion vectors"
    if any(re.match(r"/|[A-Za-z][A-Za-z0-9+.-]*:/", path) for path in added["path"].to_pylist()):
        return "files outside its own folder, as a shallow clone does"
    return None
