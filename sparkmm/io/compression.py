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
from sparkmm.io import files, hadoop_codecs
from sparkmm.io.files import File

_SIGNS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_TRIAL_BYTES = 1024
_EXPANSION = 4  # a guess, for sharing out work


def kind(file: File) -> str | None:
    with file.open_in_order() as stream:
        start = stream.read(_TRIAL_BYTES)
        signed = next((name for name, sign in _SIGNS.items() if re.match(sign, start)), None)
        if signed is not None or _is_deflate(start):
            return signed or "deflate"
        if not start or start[0] >= ord("\t"):  # a first block of under 150 MB begins with no letter of text
            return None
        stream.seek(0)
        return hadoop_codecs.kind(stream)


def _is_deflate(start: bytes) -> bool:
    """zlib's signature can also begin a text, so the bytes after it must expand too."""
    if not re.match(rb"\x78[\x01\x5e\x9c\xda]", start):
        return False
    expander = zlib.decompressobj()
    try:
        expander.decompress(start)
    except zlib.error:
        return False
    return expander.eof or re.search(rb"[\x00-\x08\x0e-\x1f]", start) is not None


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
    with file.open_in_order() as raw, reporting(file):
        if compression == "zip":
            archive = zipfile.ZipFile(raw)
            names = members(archive)
            if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
                raise DataError(
                    f"{file.path} is a zip archive of {text.listing(names, 4)}, not of one plain file. "
                    "Unpack it. Save a spreadsheet as CSV."
                )
            yield archive.open(names[0])
        elif compression in ("zstd", "lz4", "deflate"):  # Arrow's gzip reads zlib's framing too
            yield pa.CompressedInputStream(raw, "gzip" if compression == "deflate" else compression)
        elif compression in hadoop_codecs.CODECS:
            yield hadoop_codecs.opened(raw, compression)
        else:
            openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
            yield raw if compression is None else openers[compression](raw)
