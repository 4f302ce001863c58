"""A file's bytes, decompressed according to how they begin rather than how the file is named."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from sparkmm import text
from sparkmm.errors import DataError
from sparkmm.io import files
from sparkmm.io.files import File

_SIGNS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_EXPANSION = 4  # a guess, for sharing out work


def kind(file: File) -> str | None:
    with file.open() as stream:
        start = stream.read(10)
    return next((name for name, sign in _SIGNS.items() if re.match(sign, start)), None)


def expanded_size(file: File, compression: str | None) -> int:
    return file.size * (_EXPANSION if compression else 1)


@contextlib.contextmanager
def reporting(file: File) -> Iterator[None]:
    try:
        yield
    except (zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
        raise DataError(f"Cannot decompress {file.path}: {error}.") from None


def members(archive: zipfile.ZipFile) -> list[str]:
    return [item.filename for item in archive.infolist() if not (item.is_dir() or files.hidden(item.filename))]


@contextlib.contextmanager
def opened(file: File, compression: str | None) -> Iterator[Any]:
    with file.open() as raw, reporting(file):
        if compression == "zip":
            archive = zipfile.ZipFile(raw)
            names = members(archive)
            if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
                raise DataError(
                    f"{file.path} is a zip archive of {text.listing(names, 4)}, not of one plain file. "
                    "Unpack it. Save a spreadsheet as CSV."
                )
            yield archive.open(names[0])
        elif compression in ("zstd", "lz4"):
            yield pa.CompressedInputStream(raw, compression)
        else:
            openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
            yield raw if compression is None else openers[compression](raw)
