"""Files on file systems that only Spark's Hadoop connectors can reach. Spark moves bytes here, and decides nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkmm.engine.interface import Engine
from sparkmm.engine.on_spark.parquet_scan import Means, SparkParquetScan
from sparkmm.engine.on_spark.paths import literal
from sparkmm.engine.rdd import frames, jobs, jvm, leases, session
from sparkmm.engine.spark_interface import Listed, SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import SparkSession


class HadoopFiles(SparkFileSystem):
    """Works through the driver's JVM, and answers as a pyarrow file system does."""

    can_rename = lists_hidden_files = has_random_access = True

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

    def read_range(self, file: Listed, start: int, count: int) -> bytes:
        with jobs.asking(f"reading {file.path}") as sc:
            system, path = jvm.hadoop_path(sc, file.path)
            stream = system.open(path)
            try:
                stream.seek(start)
                return jvm.read_bytes(sc, stream, count)
            finally:
                stream.close()

    def whole_files(
        self, files: Sequence[Listed], nbytes: float, open_file: Callable[[str, bytes], Iterable[Any]], pace: float
    ) -> Input:
        def build(engine: Engine, tasks: int | None) -> RDD[Any]:
            _verify(files)
            shared = leases.share(open_file)

            def read(pair: tuple[str, bytes]) -> Iterator[Any]:
                yield from shared.value(*pair)

            paths = ",".join(literal(file.path) for file in files)
            return session.context().binaryFiles(paths, tasks or engine.tasks_for(nbytes)).flatMap(read)

        return Input(lambda _: Stream(build, Placement.SPARK_ONLY, nbytes), pace)

    def parquet_scan(self, files: Sequence[Listed], rows: Sequence[int]) -> SparkParquetScan:
        return SparkParquetScan(files, rows, Means(_minding_case, jobs.job, frames.batches_of, _verify))

    def upload(self, local: Path, uri: str) -> None:
        with jobs.asking(f"writing {uri}") as sc:
            system, path = jvm.hadoop_path(sc, uri)
            system.copyFromLocalFile(False, True, jvm.hadoop_path(sc, f"file://{local}")[1], path)

    def create_dir(self, uri: str) -> None:
        with jobs.asking(f"making the folder {uri}") as sc:
            system, path = jvm.hadoop_path(sc, uri + "/")
            if not (system.exists(path) or system.mkdirs(path)):
                raise OSError(f"Hadoop did not make the folder {uri}")

    def move(self, origin: str, target: str) -> None:
        with jobs.asking(f"moving {origin} to {target}") as sc:
            system, old = jvm.hadoop_path(sc, origin)
            new = jvm.hadoop_path(sc, target)[1]
            if system.exists(new):
                if jvm.rename_over(sc, origin, target):
                    return
                system.delete(new, False)
            if not system.rename(old, new):
                raise OSError(f"Hadoop did not move {origin} to {target}")

    def delete_dir(self, uri: str) -> None:
        with jobs.asking(f"removing {uri}") as sc:
            system, path = jvm.hadoop_path(sc, uri)
            system.delete(path, True)


def _minding_case() -> SparkSession:
    spark = session.session().newSession()
    spark.conf.set("spark.sql.caseSensitive", "true")
    return spark


def _verify(files: Sequence[Listed]) -> None:
    for file in files:
        file.verify()
