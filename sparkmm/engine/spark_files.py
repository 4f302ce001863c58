"""Files on file systems that only Spark's Hadoop connectors can reach."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import jobs, jvm, leases, session
from sparkmm.engine.parts import Input
from sparkmm.engine.source import tasks_for

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import DataFrame

    from sparkmm.maths.blocks import Ints

_POSITION = "sparkmm position"
MOST_FILE_BYTES = 2**31 - 2**10  # a task is handed a whole file as one Java array


def default_is_remote() -> bool:
    """Whether the running session takes a path with no scheme to be on HDFS or the like."""
    spark = session.active()
    return spark is not None and not jvm.default_file_system(spark.sparkContext).startswith("file:")


def listing(location: str) -> list[tuple[str, str, int]]:
    """For each file that a path or glob names: what matched, the file's own URI, and its size."""
    found = []
    with jobs.job(f"listing {location}") as sc:
        system, path = jvm.hadoop_path(sc, location)
        waiting = [(top.getPath().toString(), top) for top in system.globStatus(path) or ()]
        while waiting:
            top, status = waiting.pop()
            if status.isDirectory():
                waiting += [(top, child) for child in system.listStatus(status.getPath())]
            else:
                found.append((top, status.getPath().toString(), status.getLen()))
    return found


class DriverStream(io.RawIOBase):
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
            with jobs.job(f"reading {self._uri}") as sc:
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


class WholeFiles(Input):
    """Spark hands each file's bytes to a task, where ``open_file(uri, content)`` reads them."""

    def __init__(
        self, uris: Sequence[str], nbytes: float, open_file: Callable[[str, bytes], Iterable[Any]], pace: float
    ):
        self.uris, self.nbytes, self.open_file, self.pace = uris, nbytes, open_file, pace

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[Any]:
        shared = leases.share(self.open_file)

        def read(pair: tuple[str, bytes]) -> Iterator[Any]:
            yield from shared.value(*pair)

        # Hadoop takes a list of globs, in which these characters mean something.
        escaped = (uri.translate({ord(c): "\\" + c for c in "*?[]{}"}) for uri in self.uris)
        return session.context().binaryFiles(",".join(escaped), tasks or tasks_for(self.nbytes)).flatMap(read)


def parquet(location: str, file_order: Callable[[str], Any]) -> tuple[DataFrame, str]:
    """The rows, and the name of a last column that numbers them by file and place, whatever order Spark reads in."""
    from pyspark.sql import functions as F

    with jobs.job(f"opening {location}"):
        frame = session.session().read.parquet(location)
        path = F.col("_metadata.file_path")
        counts = sorted(frame.groupBy(path).count().collect(), key=lambda row: file_order(row[0]))
        starts = np.cumsum([0, *(row[1] for row in counts)])[:-1] if counts else np.zeros(1, np.int64)
        names = F.split(F.lit("\n".join(row[0] for row in counts)), "\n")
        start = F.element_at(F.map_from_arrays(names, jvm.long_array(starts)), path)
        return frame.withColumn(_POSITION, start + F.col("_metadata.row_index")), _POSITION
