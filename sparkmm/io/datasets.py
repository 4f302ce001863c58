"""Which of the files under a path are its data. This is decided once, for every format and for every reader."""

from __future__ import annotations

import hashlib
import re
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from sparkmm import text
from sparkmm.engine import RowOrder
from sparkmm.errors import DataError
from sparkmm.io import bundles, delta, files, keys, sinks, trees, uploading
from sparkmm.io.files import File, Listing
from sparkmm.io.storage import systems
from sparkmm.io.store import manifest
from sparkmm.io.trees import Tree

# For each kind of table: the subfolder in which its log shows, and the name of a file there.
_OTHER_LOGS = {
    "Iceberg": ("metadata", r"(v\d+|\d+-.+)(\.gz)?\.metadata\.json(\.gz)?"),
    "Paimon": ("snapshot", r"snapshot-\d+"),
}
_HIVE_TRANSACTION = re.compile(r"(delete_)?delta_\d{7,}_\d{7,}(_\w+)?|base_\d{7,}(_v\d+)?")
_HIVE_FILE = re.compile(r"_orc_acid_version|bucket_\d{5}(_\d+)?|\d{6}_\d+.*")
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")

_orders: weakref.WeakValueDictionary[bytes, RowOrder] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Dataset:
    files: list[File]  # in the order in which their rows are stacked
    keys: dict[str, pa.Array]  # each key's value for each file
    order: RowOrder | None
    schema: pa.Schema | None = None  # the files' columns, where a log says what they are
    notes: tuple[str, ...] = ()


def find(location: str, through_spark: bool = False) -> Dataset:
    listed = files.listing(location, through_spark)
    tree = listed.tree
    with files.reporting(f"Cannot list {location}"):
        for folder in tree.folders:
            _refuse_other_kinds(tree, folder)
        tables = [folder for folder in tree.folders if tree.holds(folder, delta.LOG)]
        if tables:
            return _delta_table(listed, tables[0], len(tables), location)
        # A system that cannot list a sink's log is Spark's, whose listing of a sink follows that log.
        folders = tree.folders if systems.lists_hidden_files(tree.system) else []
        logged = [folder for folder in folders if tree.holds(folder, sinks.LOG)]
        found = [
            file for file in _committed(listed, folders) if not any(file.path.startswith(sink + "/") for sink in logged)
        ]
        shuffled = _shuffled_by_name(found)
        for sink in logged:
            found += _logged_files(listed, sinks.committed(tree, sink), sink)
        _refuse_mixed_factors(tree)
        for folder in tree.folders:
            _refuse_unfinished(tree, folder)
            _refuse_uncommitted(tree, folder)
    if not found:
        raise DataError(f"There are no data files in {location}{' that its log has committed' if logged else ''}.")
    found = _without_empty(found)
    named = keys.in_paths([file.path for file in found], tree.base)
    notes = ("streaming sink, as its log says",) if logged else ()
    return Dataset(found, named, _one_object(shuffled or _grouped(named), found), notes=notes)


def _committed(listed: Listing, folders: list[str]) -> list[File]:
    """Without the parts that the manifest of an output on an object store leaves out."""
    tree, found = listed.tree, list(listed)
    places: dict[str, str] = {}  # a manifest's parts keep its order, and together stand where their folder does
    for folder in folders:
        manifest = uploading.Manifest.load(tree.system, folder) if tree.holds(folder, uploading.MANIFEST) else None
        if manifest is None:
            continue
        start = folder + "/"
        others = [f for f in found if not f.path.startswith(start) or f.path[len(start) :] not in manifest.parts]
        found = [f for f in others if not (f.path.startswith(start) and manifest.leaves_out(f.path[len(start) :]))]
        found += _logged_files(listed, {start + name: size for name, size in manifest.parts.items()}, folder)
        places |= {start + name: start for name in manifest.parts}
        if not manifest.parts and not any(file.path.startswith(start) for file in found):
            raise DataError(f"{folder} is incomplete: its write failed or is still running. Wait, or write it again.")
    return sorted(found, key=lambda file: files.natural(places.get(file.path, file.path))) if places else found


def _refuse_mixed_factors(tree: Tree) -> None:
    for folder in {trees.parent_of(top.path) for top in tree.tops if bundles.is_factor(trees.name_of(top.path))}:
        if tree.holds(folder, uploading.UNFINISHED):
            raise DataError(
                f"{folder} is incomplete: a write of its factors failed or is still running, so some may be new and "
                "others old. Wait, or write them again."
            )


def _refuse_other_kinds(tree: Tree, folder: str) -> None:
    """Folders whose files do not stack up to one matrix."""
    kind = _other_table(tree, folder)
    if kind is not None and not tree.holds(folder, delta.LOG):  # Delta can keep a second log for other readers
        raise DataError(
            f"{folder} belongs to a table of {kind}'s, whose log sparkmm cannot read. Its files include rows that were "
            f"deleted or replaced. Load it with Spark's {kind} connector, and pass the DataFrame to sparkmm.matrix, "
            "or save it as plain Parquet."
        )
    names = [name for name in tree.seen_in(folder) if not trees.hidden(name)]
    if any(map(manifest.GENERATION.fullmatch, names)):
        raise DataError(f"{folder} is a store. Name its own folder, with no other format.")
    # A glob may pick one factor out of each of several folders.
    factors = [name for name in names if bundles.is_factor(name) and tree.covers(f"{folder}/{name}")]
    has_vectors = any(name.startswith(("U.", "Vt.", "Q.")) for name in names)  # mean and scores are ordinary words
    if len(factors) > 1 and has_vectors and all(map(bundles.is_factor, names)):
        raise DataError(
            f"{folder} holds the factors {text.listing(sorted(factors))}, each a matrix of its own. Name one, such "
            f"as {folder}/{min(factors)}."
        )


def _other_table(tree: Tree, folder: str) -> str | None:
    if tree.holds(folder, ".hoodie") or any(
        tree.holds(folder, f".hoodie_partition_metadata{end}") for end in ("", ".parquet")
    ):
        return "Hudi"
    transactions = filter(_HIVE_TRANSACTION.fullmatch, tree.seen_in(folder))
    if any(_HIVE_FILE.fullmatch(file) for name in transactions for file in tree.inside(f"{folder}/{name}")):
        return "Hive"
    roots = [folder, trees.parent_of(folder)] if trees.name_of(folder) == "data" else [folder]
    for kind, (subfolder, pattern) in _OTHER_LOGS.items():
        names = (name for root in roots if tree.holds(root, subfolder) for name in tree.inside(f"{root}/{subfolder}"))
        if any(re.fullmatch(pattern, name) for name in names):
            return kind
    return None


def _refuse_unfinished(tree: Tree, folder: str) -> None:
    """Spark's tasks write in ``_temporary``. A job that succeeds removes it, and then leaves ``_SUCCESS``."""
    if not tree.holds(folder, "_temporary"):
        return
    if not tree.holds(folder, "_SUCCESS"):
        raise DataError(
            f"{folder} is incomplete: it has _temporary and no _SUCCESS, so the Spark job that writes it failed or is "
            "still running. Wait for it or run it again. To read the parts that are there, remove _temporary."
        )
    warnings.warn(
        f"{folder} has _temporary, so a Spark job that adds to it failed or is still running. Some of that job's "
        "rows may be read, and others not. If the folder is as it should be, remove _temporary.",
        stacklevel=2,
    )


def _refuse_uncommitted(tree: Tree, folder: str) -> None:
    """Databricks marks the start and the commit of each write, and has the write's id in its files' names."""
    names = tree.seen_in(folder)
    for write in (name.removeprefix("_started_") for name in names if name.startswith("_started_")):
        part = next((name for name in names if f"-tid-{write}-" in name), None)
        if part is not None and not tree.holds(folder, f"_committed_{write}"):
            raise DataError(
                f"{folder} is incomplete: {part} is from a write that started and never committed. Wait for that "
                f"write, or remove the files that have tid-{write} in their names."
            )


def _without_empty(found: list[File]) -> list[File]:
    """An empty text file has no rows. An empty file of a binary format is one that was never written."""
    if not any(file.size for file in found):
        return found
    for file in found:
        if not file.size and file.name.lower().endswith((".parquet", ".npy", ".npz", ".sketch")):
            warnings.warn(
                f"{file.path} is empty, and was left out. If it should have rows, copy it again.", stacklevel=2
            )
    return [file for file in found if file.size]


def _logged_files(listed: Listing, sizes: dict[str, int], root: str) -> list[File]:
    """Those of a log's files, given by path with their sizes, that the path or glob reaches."""
    tree, by_path, found = listed.tree, {file.path: file for file in listed}, []
    for path in filter(tree.covers, sizes):
        file = by_path.get(path) or files.as_listed(tree.system, tree.system.get_file_info(path))  # or just added
        if file.size != sizes[path]:
            state = "is missing" if file.size is None else f"has {file.size:,} bytes, not {sizes[path]:,}"
            raise DataError(f"{root} is incomplete: its log names {path}, which {state}. Copy or restore it again.")
        found.append(file)
    return found


def _delta_table(listed: Listing, root: str, tables: int, location: str) -> Dataset:
    if tables > 1 or not all(file.path.startswith(root + "/") for file in listed):
        raise DataError(f"{location} holds the Delta table {root}, and other data too. Name one table.")
    version = delta.current(listed.tree, root)
    found = _logged_files(listed, version.sizes, root)
    if not found:
        raise DataError(f"{location} has no rows in version {version.number} of its Delta table, the current one.")
    paths = [file.path for file in found]
    named = version.keys(paths)
    order = _one_object(version.order(paths) or _grouped(named), found)
    return Dataset(found, named, order, version.schema, (f"Delta table, version {version.number}",))


def _shuffled_by_name(found: Sequence[File]) -> RowOrder | None:
    """Spark and pyarrow put a random id in the names of each write's files, which then sort by chance."""
    if len({_UUID.sub("", file.path) for file in found}) == len(found):
        return None
    return RowOrder("its files come from several writes, and their names put them in a random order", arbitrary=True)


def _grouped(named: dict[str, pa.Array]) -> RowOrder | None:
    if all(len(values.unique()) == 1 for values in named.values()):
        return None
    return RowOrder(f"its rows are grouped in folders by {text.listing(named, 3)}", arbitrary=False)


def _one_object(order: RowOrder | None, found: Sequence[File]) -> RowOrder | None:
    """Two readings of the same files have the same order, whatever it is, and so they can be paired."""
    if order is None:
        return None
    named = hashlib.sha256(repr([(file.path, file.size, file.modified) for file in found]).encode()).digest()
    return _orders.setdefault(named, order)
