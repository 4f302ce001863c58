"""Files on file systems that only Spark's Hadoop connectors can reach. Spark moves bytes here, and decides nothing."""

from __future__ import annotations

import io
import urllib.parse
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine.interface import Engine
from sparkmm.engine.rdd import frames, jobs, jvm, leases, session
from sparkmm.engine.spark_interface import Listed, SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream
from sparkmm.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark import RDD
    from pyspark.sql import DataFrame

    from sparkmm.maths.blocks import Ints


def _literal(uri: str) -> str:
    """A glob that matches ``uri``. Hadoop splits a list of globs at commas, pairing even escaped braces to do so."""
    escapes = {mark: "\\" + mark for mark in "\\*?[]"} | {",": r"{\,}"} | dict.fromkeys("{}", r"[\{\}]")
    return "".join(escapes.get(letter, letter) for letter in uri)


class HadoopFiles(SparkFileSystem):
    """Lists files through the driver's JVM, and answers as a pyarrow file system does. Its paths are URIs."""

    def get_file_info(self, wanted: Any) -> Any:
        from pyarrow import fs as arrow_fs

        def described(uri: str, status: Any) -> Any:
            if status.isDirectory():
                return arrow_fs.FileInfo(uri, arrow_fs.FileType.Directory)
            modified = status.getModificationTime() * 10**6
            return arrow_fs.FileInfo(uri, arrow_fs.FileType.File, size=status.getLen(), mtime_ns=modified)

        uri = wanted if isinstance(wanted, str) else wanted.base_dir
        with jobs.asking(f"listing {uri}") as sc:
            system, path = jvm.hadoop_path(sc, uri + "/")  # the root needs its slash
            if isinstance(wanted, str):
                absent = arrow_fs.FileInfo(uri, arrow_fs.FileType.NotFound)
                return described(uri, system.getFileStatus(path)) if system.exists(path) else absent
            found = [described(f"{uri}/{status.getPath().getName()}", status) for status in system.listStatus(path)]
        folders = [item.path for item in found if wanted.recursive and not item.is_file]
        below = [self.get_file_info(arrow_fs.FileSelector(folder, recursive=True)) for folder in folders]
        return found + [item for items in below for item in items]

    def open_on_driver(self, uri: str, size: int) -> io.RawIOBase:
        return _DriverStream(uri, size)

    def whole_files(
        self, files: Sequence[Listed], nbytes: float, open_file: Callable[[str, bytes], Iterable[Any]], pace: float
    ) -> Input:
        def build(engine: Engine, tasks: int | None) -> RDD[Any]:
            _verify(files)
            shared = leases.share(open_file)

            def read(pair: tuple[str, bytes]) -> Iterator[Any]:
                yield from shared.value(*pair)

            paths = ",".join(_literal(file.path) for file in files)
            return session.context().binaryFiles(paths, tasks or engine.tasks_for(nbytes)).flatMap(read)

        return Input(lambda _: Stream(build, Placement.SPARK_ONLY, nbytes), pace)

    def parquet_scan(self, files: Sequence[Listed], rows: Sequence[int]) -> _ParquetScan:
        return _ParquetScan(files, rows)


def _verify(files: Sequence[Listed]) -> None:
    for file in files:
        file.verify()


class _DriverStream(io.RawIOBase):
    """A file read through the driver's JVM. For headers, and for files that are small."""

    def __init__(self, uri: str, size: int) -> None:
        self._uri, self._size, self._at = uri, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(0, offset + (0, self._at, self._size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        count = max(0, min(len(buffer), self._size - self._at))
        if count:
            with jobs.asking(f"reading {self._uri}") as sc:
                system, path = jvm.hadoop_path(sc, self._uri)
                stream = system.open(path)
                try:
                    stream.seek(self._at)
                    data = jvm.read_bytes(sc, stream, count)
                finally:
                    stream.close()
            buffer[:count] = data
        self._at += count
        return count


class _ParquetScan:
    """Spark's own reader on exactly these files, whose numbers of ``rows`` are known from their footers.

    It splits a file of any size among tasks, and reads only the columns that it is given.
    """

    def __init__(self, files: Sequence[Listed], rows: Sequence[int]) -> None:
        self.files, self._rows = files, rows
        self._spelt: list[str] | None = None

    def _frame(self, fields: dict[str, str]) -> DataFrame:
        spark = session.session().newSession()
        spark.conf.set("spark.sql.caseSensitive", "true")
        reader = spark.read.schema(", ".join(f"{_quoted(name)} {kind}" for name, kind in fields.items()))
        # Looking recursively turns off Spark's own reading of key=value folders.
        reader = reader.options(recursiveFileLookup=True, ignoreCorruptFiles=False, ignoreMissingFiles=False)
        return reader.parquet(*(_literal(file.path) for file in self.files))

    def _paths(self, frame: DataFrame) -> list[str]:
        """Each file's path as Spark spells it beside a row. Finding them shows that Spark sees every row."""
        if self._spelt is None:
            counted = frame.groupBy("_metadata.file_path").count().collect()
            seen = {SparkFileSystem.without_host(urllib.parse.unquote(path)): (path, rows) for path, rows in counted}
            found = [seen.get(SparkFileSystem.without_host(file.path), ("", 0)) for file in self.files]
            for file, (_, rows), expected in zip(self.files, found, self._rows, strict=True):
                if rows != expected:
                    raise DataError(
                        f"Spark finds {rows:,} rows in {file.path}, whose footer says {expected:,}. Spark passes "
                        "over a file whose name begins with _ or a dot, so rename such a file."
                    )
            self._spelt = [path for path, _ in found]
        return self._spelt

    def _select(self, fields: dict[str, str], names: Sequence[str], numbered: bool) -> DataFrame:
        """Columns c0, c1, ... for ``names``, whose SQL types are in ``fields``, and then each row's position."""
        from pyspark.sql import functions as F

        with jobs.job("opening the Parquet files"):
            frame = self._frame(fields or {"absent": "int"})
            paths, chosen = self._paths(frame), [F.col(_quoted(name)) for name in names]
            if numbered:
                starts = jvm.long_array(np.cumsum([0, *self._rows])[:-1])
                by_path = F.map_from_arrays(F.split(F.lit("\n".join(paths)), "\n"), starts)
                chosen.append(F.element_at(by_path, F.col("_metadata.file_path")) + F.col("_metadata.row_index"))
            return frame.select(*(column.alias(f"c{i}") for i, column in enumerate(chosen)))

    def batches(
        self,
        sql_types: dict[str, str],
        names: Sequence[str],
        numbered: bool,
        batch_rows: int,
        ids: int | None,
        nbytes: float,
    ) -> Input:
        """As from any table, the rows of a numbered batch are consecutive."""
        found = frames.batches_of(self._select(sql_types, names, numbered), batch_rows, ids)

        def narrowed(wanted: Ints | None) -> Stream:
            stream = found.stream(wanted).noting(lambda: _verify(self.files)).sized(nbytes)
            return stream.flat_map(_consecutive) if numbered and wanted is None else stream

        return Input(narrowed, found.pace)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _consecutive(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Spark fills a batch from several files, in an order of its own."""
    jumps = (np.flatnonzero(np.diff(batch.columns[-1].to_numpy()) != 1) + 1).tolist()
    for low, high in zip([0, *jumps], [*jumps, len(batch)], strict=True):
        yield batch.slice(low, high - low)
