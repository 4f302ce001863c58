"""Recognise what a path holds, and hand it to its reader."""

from __future__ import annotations

import dataclasses
import re

from sparkmm import checks, engine, redaction
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.sketch_contents import Contents
from sparkmm.errors import DataError
from sparkmm.io import (
    compression,
    datasets,
    files,
    keys,
    layouts,
    named_tables,
    npy,
    npz,
    parquet,
    row_ids,
    sketch_files,
    store,
)
from sparkmm.io.datasets import Dataset
from sparkmm.io.files import File
from sparkmm.io.options import TABLE_OPTIONS, TEXT_OPTIONS, Options
from sparkmm.io.single_cell import hdf5, tenx
from sparkmm.io.single_cell import layouts as single_cell_layouts
from sparkmm.io.storage import systems
from sparkmm.io.table import Table
from sparkmm.io.text import delimited, libsvm, lines, matrix_market

FORMATS = ("parquet", "csv", "tsv", "mtx", "libsvm", "npy", "npz", "10x", "h5", "store", "sketch", "table")


def read(location: str, format: str | None, options: Options) -> Labelled | Contents:
    """The matrix at ``location``, or the contents of a saved sketch."""
    if format is not None:
        checks.one_of("format", format, FORMATS)
    if format == "table":
        return named_tables.read(location, options)
    if format == "store" or (format is None and store.is_store(location)):
        return store.read(location, options)
    try:
        dataset = datasets.find(location)
    except files.Absent:
        if format is None and named_tables.is_one(location):
            return named_tables.read(location, options)
        raise
    origin = redaction.without_secrets(location)
    format = format or ("10x" if tenx.is_folder(dataset.files) else _recognise(dataset.files[0]))
    if format == "h5" or (format == "10x" and len(dataset.files) == 1 and _recognise(dataset.files[0]) == "h5"):
        return single_cell_layouts.read(dataset.files, origin, options)
    if format == "10x":
        return tenx.read_folder(dataset.files, origin, options)
    if format == "sketch":
        options.allow_none("a sketch")
        return sketch_files.read(dataset.files)
    if format == "parquet":
        options.allow("Parquet", *TABLE_OPTIONS)
        if _is_only_on_driver(dataset.files[0]):
            dataset = datasets.find(location, through_spark=True)
        return _from_table(parquet.ParquetTable(dataset.files, origin, dataset.schema), dataset, options)
    if format in ("csv", "tsv"):
        options.allow("a delimited file", *TABLE_OPTIONS, *TEXT_OPTIONS)
        if format == "tsv" and options.delimiter is None:
            options = dataclasses.replace(options, delimiter="\t")
        return _from_table(delimited.TextTable(dataset.files, origin, options), dataset, options)
    return _from_arrays(format, dataset, origin, options)


def _is_only_on_driver(file: File) -> bool:
    """A client's own disk does not count, as Spark's reader could not open it either."""
    is_drivers_disk = systems.is_local(file.system) and not engine.for_paths().hides_storage
    return is_drivers_disk and not engine.visible_to_tasks(file.exists)


def _from_table(table: Table, dataset: Dataset, options: Options) -> Labelled:
    table.row_order, table.notes = dataset.order, (*table.notes, *dataset.notes)
    found = layouts.read(*keys.added(table, dataset.keys, [file.path for file in dataset.files], options))
    return row_ids.restore(found, table, options)


def _from_arrays(format: str, dataset: Dataset, location: str, options: Options) -> Labelled:
    """The formats whose columns have no names, so that no key can be chosen."""
    found = dataset.files
    if format == "npy" and (found[0].only_through_spark or any(map(compression.kind, found))):
        A = npz.streamed(found, location, options)
    else:
        readers = {"npy": npy.read, "npz": npz.read, "mtx": matrix_market.read, "libsvm": libsvm.read}
        A = readers[format](found, location, options)
    rows, columns = A.axes
    if format == "libsvm":  # which Spark writes, as it does tables
        rows = dataclasses.replace(rows, unordered=dataset.order)
    return Labelled(A.view, (rows, columns), (*A.notes, *dataset.notes, *keys.unused_note(list(dataset.keys))))


def _recognise(file: File) -> str:
    """By content. A name decides only where the content cannot."""
    if systems.is_far(file.system):
        return systems.beside(file.system, lambda: _recognise(file))
    if file.only_through_spark and not file.system.has_random_access and file.name.lower().endswith(".parquet"):
        return "parquet"  # to see its first bytes, Spark would read them all
    packed = compression.kind(file)
    if file.name.lower().endswith(".sketch"):
        return "sketch"
    if packed == "zip" and any(name.endswith(".npy") for name in npz.names_in(file)):
        return "sketch" if sketch_files.MARK in npz.names_in(file) else "npz"
    with compression.opened(file, packed) as stream:
        start = stream.read(6)
    if start == hdf5.SIGNATURE and packed:
        raise DataError(f"{file.path} is an HDF5 file inside {packed}. Unpack it, so that it can be read in pieces.")
    if start == hdf5.SIGNATURE:
        return "h5"
    if start.startswith(b"PAR1") and packed:
        raise DataError(f"{file.path} is a Parquet file inside {packed}. Unpack it: Parquet compresses itself.")
    if start.startswith(b"PAR1") or start == b"\x93NUMPY":
        return "parquet" if start.startswith(b"PAR1") else "npy"
    ending = re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", file.name.lower()).rpartition(".")[2]
    if ending in ("parquet", "npy", "npz", "h5", "h5ad"):
        raise DataError(
            f"{file.path} is {'not' if start else 'empty, so it is not'} a .{ending} file, whatever its name says."
        )
    source = lines.open_text(file, None)
    # Latin-1 decodes anything, and the caller may yet name the true encoding.
    _, first = lines.head(
        dataclasses.replace(source, encoding="latin-1") if source.encoding in ("cp1252", "utf-8") else source, bool
    )
    first = [line.removeprefix("\xef\xbb\xbf") for line in first]
    if ending in ("mtx", "mm") or (first and matrix_market.BANNER.match(first[0])):
        return "mtx"
    data = [line for line in first if not lines.is_comment(line)][:100]
    is_libsvm = any(libsvm.LINE.match(line[:1000]) for line in data) and ending not in ("csv", "tsv")
    return "libsvm" if is_libsvm or ending in ("libsvm", "svm", "svmlight") else "csv"
