"""Recognise what a path holds, and hand it to its reader."""

from __future__ import annotations

from sparkmm import request
from sparkmm.engine import parts, spark_files
from sparkmm.errors import DataError
from sparkmm.io import files, grids, npy, parquet, store
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.matrices import Matrix

FORMATS = ("parquet", "npy", "store")
_MAGIC = {b"PAR1": "parquet", b"\x93NUMPY": "npy"}


def read(location: str, format: str | None, options: Options) -> Matrix:
    if format is not None:
        request.one_of("format", format, FORMATS)
    try:
        if format == "store" or (format is None and store.is_store(location)):
            return store.read(location, options)
        found = files.listing(location)
    except DataError as error:
        for_spark = isinstance(error, files.Unreachable) or (":/" not in location and spark_files.default_is_remote())
        if not for_spark or format not in (None, "parquet"):
            raise
        return grids.read(parquet.through_spark(location), options)
    if (format or _recognise(found[0])) == "npy":
        return npy.read(found, location, options)
    # Folders named key=value hold a column that only Spark's reader restores.
    partitioned = any("=" in folder for file in found for folder in _below(location, file)[:-1])
    if partitioned or not parts.visible_to_executors(found[0].exists):
        return grids.read(parquet.through_spark(files.as_uri(location)), options)
    return grids.read(parquet.ParquetTable(found, location), options)


def _below(location: str, file: File) -> list[str]:
    return file.path.split("/")[len(files.resolve(location)[1].split("/")) :]


def _recognise(file: File) -> str:
    with file.open() as stream:
        start = stream.read(8)
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    raise DataError(f"{file.path} is {'not a Parquet or .npy file' if start else 'empty'}.")
