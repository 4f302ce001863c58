"""Files that only the server's Hadoop connectors reach. A client can do no more with them than a DataFrame can."""

from __future__ import annotations

import contextlib
import re
import urllib.parse
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkmm import text
from sparkmm.engine.connect import frames, jobs, pipelines, session
from sparkmm.engine.connect.pipelines import Pipeline
from sparkmm.engine.on_spark import file_writing
from sparkmm.engine.on_spark.parquet_scan import Means, SparkParquetScan
from sparkmm.engine.on_spark.paths import literal
from sparkmm.engine.spark_interface import MOST_WHOLE_FILE_BYTES, Listed, SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream
from sparkmm.errors import DataError, SparkError, TooLargeError

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame, SparkSession

_PARQUET_ENDING = b"PAR1"
_bases: weakref.WeakKeyDictionary[SparkSession, tuple[str, str]] = weakref.WeakKeyDictionary()


def _absent(error: Exception) -> str | None:
    """The URI that Spark did not find, if that is the error."""
    found = re.match(r"\[PATH_NOT_FOUND\] Path does not exist: (.*)\. SQLSTATE", str(error))
    return None if found is None else found[1]


def _qualified(spark: SparkSession, folder: str) -> str:
    """Spark tells what a path means only when it finds nothing there."""
    from pyspark.errors import AnalysisException

    name = f"sparkmm-{uuid.uuid4().hex}"
    try:
        _ = spark.read.format("binaryFile").load(folder + name).schema
    except AnalysisException as error:
        if (uri := _absent(error)) is not None:
            return uri.removesuffix(name)
    raise SparkError("The server does not say where it looks for a path that has no scheme. Give a full URI.")


def remote_uri(path: str) -> str:
    """A relative path is in the server's working folder."""
    with jobs.asking(f"finding {path}") as spark:
        if spark not in _bases:
            _bases[spark] = _qualified(spark, ""), _qualified(spark, "/")
    return _bases[spark][path.startswith("/")] + path.lstrip("/")


def _files(spark: SparkSession, *globs: str) -> DataFrame:
    """Looking recursively turns off Spark's own reading of key=value folders."""
    reader = spark.read.format("binaryFile").options(ignoreCorruptFiles=False, ignoreMissingFiles=False)
    return reader.option("recursiveFileLookup", True).load(list(globs))


def _plain(uri: str) -> str:
    return SparkFileSystem.without_host(urllib.parse.unquote(uri))


class ServerFiles(SparkFileSystem):
    """What it writes as one file is a folder with one part, as from any of Spark's writers."""

    can_rename = lists_hidden_files = has_random_access = False

    def get_file_info(self, wanted: Any) -> Any:
        from pyarrow import fs as arrow_fs

        uri = wanted if isinstance(wanted, str) else wanted.base_dir
        with jobs.job(f"listing {uri}") as spark:
            if isinstance(wanted, str):
                return self._described(spark, uri)
            found = self._under(spark, uri, _files(spark, literal(uri) + "/"))
        if wanted.recursive:
            return found
        names = {item.path[len(uri) + 1 :].partition("/")[0] for item in found if "/" in item.path[len(uri) + 1 :]}
        folders = [arrow_fs.FileInfo(f"{uri}/{name}", arrow_fs.FileType.Directory) for name in names]
        return folders + [item for item in found if "/" not in item.path[len(uri) + 1 :]]

    def _described(self, spark: SparkSession, uri: str) -> Any:
        """A hidden file looks like an empty folder."""
        from pyarrow import fs as arrow_fs
        from pyspark.errors import AnalysisException

        frame = _files(spark, literal(uri) + "/")
        try:
            listed = frame.inputFiles()
        except AnalysisException as error:
            if _absent(error) is None:
                raise
            return arrow_fs.FileInfo(uri, arrow_fs.FileType.NotFound)
        is_file = list(map(_plain, listed)) == [self.without_host(uri)]
        if not is_file:
            return arrow_fs.FileInfo(uri, arrow_fs.FileType.Directory)
        empty = arrow_fs.FileInfo(uri, arrow_fs.FileType.File, size=0)  # for which Spark has no row
        return next(iter(self._under(spark, uri, frame)), empty)

    def _under(self, spark: SparkSession, uri: str, files: DataFrame) -> list[Any]:
        from pyarrow import fs as arrow_fs

        start = len(self.without_host(uri))
        rows = files.selectExpr("_metadata.file_path", "length", "unix_millis(modificationTime)").collect()
        return [
            arrow_fs.FileInfo(uri + _plain(path)[start:], arrow_fs.FileType.File, size=size, mtime_ns=modified * 10**6)
            for path, size, modified in rows
        ]

    def read_range(self, file: Listed, start: int, count: int) -> bytes:
        return self.read_ranges([file], start, count)[0]

    def read_ranges(self, files: Sequence[Listed], start: int, count: int) -> list[bytes]:
        """The server reads the whole of each file, and sends only that."""
        for file in files:
            if file.size > MOST_WHOLE_FILE_BYTES:
                raise TooLargeError(
                    f"{file.path} has {text.size(file.size)}. Only Spark can reach it, and on Spark Connect that "
                    "limits a file to 2 GB. Load it with spark.read, and pass the DataFrame to sparkmm.matrix."
                )
        first = start + 1 if start >= 0 else f"greatest(1, length + {start + 1})"
        with jobs.job(f"reading {files[0].path}") as spark:
            frame = _files(spark, *(literal(file.path) for file in files))
            rows = frame.selectExpr("_metadata.file_path", f"substring(content, cast({first} as int), {count})")
            found = {_plain(path): bytes(content) for path, content in rows.collect()}
        return [found.get(self.without_host(file.path), b"") for file in files]

    def whole_files(
        self, files: Sequence[Listed], nbytes: float, open_file: Callable[[str, bytes], Iterable[Any]], pace: float
    ) -> Input:
        def read(batches: Iterator[pa.RecordBatch], _: object) -> Iterator[Any]:
            for batch in batches:
                for path, content in zip(*batch.columns, strict=True):
                    yield from open_file(urllib.parse.unquote(path.as_py()), content.as_py())

        def build(_: object, tasks: int | None) -> Pipeline:
            spark = session.current()
            jobs.limit_batches(spark, 1)
            contents = self._verified(files).select("_metadata.file_path", "content")
            return pipelines.of_batches(contents, tasks).then(read)

        return Input(lambda _: Stream(build, Placement.SPARK_ONLY, nbytes), pace)

    def _verified(self, files: Sequence[Listed]) -> DataFrame:
        """One query looks at them all. Spark has no row for a file that is hidden or empty."""
        frame = _files(session.current(), *(literal(file.path) for file in files))
        rows = frame.selectExpr("_metadata.file_path", "length", "unix_millis(modificationTime)").collect()
        found = {_plain(path): (size, modified * 10**6) for path, size, modified in rows}
        for file in files:
            size, modified = found.get(self.without_host(file.path), (0, file.modified))
            if size != file.size or file.modified not in (None, modified):
                raise DataError(f"{file.path} has changed since it was opened. Read it again.")
        return frame

    def parquet_scan(self, files: Sequence[Listed], rows: Sequence[int]) -> SparkParquetScan:
        return SparkParquetScan(files, rows, Means(session.current, jobs.job, frames.batches_of, self._verified))  # type: ignore[arg-type]

    def upload(self, local: Path, uri: str) -> None:
        import pyarrow as pa

        if (size := local.stat().st_size) > MOST_WHOLE_FILE_BYTES:
            raise TooLargeError(
                f"{uri} would take {text.size(size)}. Only Spark can reach it, and on Spark Connect that limits a "
                "file to 2 GB. Write Parquet."
            )
        content = local.read_bytes()
        with jobs.job(f"writing {uri}"):
            line = pipelines.of_shares([[content[:-1]]]).then(lambda items, _: [pa.record_batch({"content": [*items]})])
            file_writing.write_lines(line.to_frame("content binary"), uri, content[-1:], "overwrite")

    def create_dir(self, uri: str) -> None:
        """Writing a file makes its folders."""

    def move(self, origin: str, target: str) -> None:
        """Of a folder that sparkmm wrote, or one that holds such folders. The files are copied under new names."""
        from pyarrow import fs as arrow_fs

        found = self.get_file_info(arrow_fs.FileSelector(origin, recursive=True))
        folders = sorted({item.path.rpartition("/")[0] for item in found})
        if folders != [origin] and self.get_file_info(target).type != arrow_fs.FileType.NotFound:
            self.delete_dir(target)
        with jobs.job(f"putting {target} in place") as spark:
            for folder in folders:
                files = _files(spark, literal(folder) + "/")
                is_one = sum(item.path.startswith(folder + "/") for item in found) == 1
                ending = (
                    bytes(files.selectExpr("substring(content, -1)").collect()[0][0]) if is_one else _PARQUET_ENDING
                )
                lines = files.selectExpr(f"substring(content, 1, cast(length as int) - {len(ending)}) as content")
                file_writing.write_lines(lines, target + folder[len(origin) :], ending, "overwrite")
        with contextlib.suppress(SparkError):
            self.delete_dir(origin)

    def delete_dir(self, uri: str) -> None:
        """It is overwritten with nothing, which leaves an empty folder."""
        with jobs.job(f"removing {uri}") as spark:
            nothing = spark.range(0).selectExpr(f"'' as {file_writing.NAME_KEY}", "X'' as content")
            file_writing.write_lines(nothing, uri, b"\n", "overwrite", by_name=True)
