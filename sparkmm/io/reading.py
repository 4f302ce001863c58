"""Recognise what a path holds, and hand it to its reader."""

from __future__ import annotations

import dataclasses
import re

from sparkmm import request
from sparkmm.engine import parts, spark_files
from sparkmm.errors import DataError
from sparkmm.io import compression, files, layouts, npy, npz, parquet, sketch_files, store
from sparkmm.io.files import File
from sparkmm.io.options import TABLE_OPTIONS, TEXT_OPTIONS, Options
from sparkmm.io.table import Table
from sparkmm.io.text import delimited, libsvm, lines, matrix_market
from sparkmm.matrices import Matrix

FORMATS = ("parquet", "csv", "tsv", "mtx", "libsvm", "npy", "npz", "store", "sketch")


def read(location: str, format: str | None, options: Options) -> Matrix:
    if format is not None:
        request.one_of("format", format, FORMATS)
    try:
        if format == "store" or (format is None and store.is_store(location)):
            return store.read(location, options)
        found = files.listing(location)
    except DataError as error:
        on_default = ":/" not in location and spark_files.default_is_remote()
        if format == "store" or not (isinstance(error, files.Unreachable) or on_default):
            raise
        found = files.listing_through_spark(location)
    found = [file for file in found if file.size] or found
    format = format or _recognise(found[0])
    if format == "sketch":
        options.allow("a sketch")
        return sketch_files.read(found)
    if format == "parquet":
        options.allow("Parquet", *TABLE_OPTIONS)
        return layouts.read(_parquet(found, location), options)
    if format in ("csv", "tsv"):
        options.allow("a delimited file", *TABLE_OPTIONS, *TEXT_OPTIONS)
        if format == "tsv" and options.delimiter is None:
            options = dataclasses.replace(options, delimiter="\t")
        return layouts.read(delimited.TextTable(found, location, options), options)
    if format == "npy":
        in_one_stream = found[0].only_through_spark or any(map(compression.kind, found))
        return (npz.streamed if in_one_stream else npy.read)(found, location, options)
    return {"npz": npz.read, "mtx": matrix_market.read, "libsvm": libsvm.read}[format](found, location, options)


def _parquet(found: list[File], location: str) -> Table:
    if found[0].only_through_spark:
        return parquet.through_spark(location)
    # Folders named key=value hold a column that only Spark's reader restores.
    depth = len(files.resolve(location)[1].split("/"))
    partitioned = any("=" in folder for file in found for folder in file.path.split("/")[depth:-1])
    if partitioned or not parts.visible_to_executors(found[0].exists):
        return parquet.through_spark(files.as_uri(location))
    return parquet.ParquetTable(found, location)


def _recognise(file: File) -> str:
    """By content. A name decides only where the content cannot."""
    packed = compression.kind(file)
    if file.name.lower().endswith(".sketch"):
        return "sketch"
    if packed == "zip" and any(name.endswith(".npy") for name in npz.names_in(file)):
        return "sketch" if sketch_files.MARK in npz.names_in(file) else "npz"
    with compression.opened(file, packed) as stream:
        start = stream.read(6)
    if start.startswith(b"PAR1") and packed:
        raise DataError(f"{file.path} is a Parquet file inside {packed}. Unpack it: Parquet compresses itself.")
    if start.startswith(b"PAR1") or start == b"\x93NUMPY":
        return "parquet" if start.startswith(b"PAR1") else "npy"
    ending = re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", file.name.lower()).rpartition(".")[2]
    if ending in ("parquet", "npy", "npz"):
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
