"""What an engine on Spark can do besides: take and give Spark's own objects, and reach Spark's file systems."""

from __future__ import annotations

import abc
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from sparkmm.engine.interface import Engine, Partitions
from sparkmm.engine.streams import Input

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame as DataFrame
    from pyspark.sql import SparkSession

MOST_WHOLE_FILE_BYTES = 2**31 - 2**10  # Spark holds a whole file as one Java array


@dataclass(frozen=True, eq=False)
class RowOrder:
    """An order of rows that is not known to be the user's. Two axes that hold the same object have the same order.

    Attributes
    ----------
    why : a clause for messages, such as "it was read from several files"
    arbitrary : True if the order surely means nothing, so pairing is refused. False if it cannot be seen, which
        draws a warning.
    holds : where finding out takes a job, a function that tells whether ``why`` is true
    """

    why: str
    arbitrary: bool
    holds: Callable[[], bool] | None = None


@dataclass(frozen=True)
class Split:
    """A range of a file's bytes. Spark reads with it the row groups whose middles lie there."""

    uri: str
    start: int
    stop: int
    file_size: int


@dataclass(frozen=True)
class Scan:
    splits: list[Split]  # in the order of the frame's rows
    stored_names: list[str | None]  # for each of the frame's columns, its name in the files, unless it is a folder key
    # If a filter drops some rows, then the URI of each other row's file, and the row's position there.
    kept: Frame | None = None
    rows: int | None = None  # how many the frame has, if Spark has counted them


class Frame(Protocol):
    """A DataFrame, whose columns are known by position."""

    names: list[str]
    types: list[pa.DataType]
    length: int | None  # the number of rows, if they are pinned

    def changes_between_readings(self) -> bool:
        """Whether two readings of different columns might not agree on which values share a row."""

    def has_settled_rows(self) -> bool:
        """Whether its plan has no step that picks rows by chance or by place. Python code in it may still do so."""

    def is_quick_to_reread(self) -> bool:
        """Whether it surely gives the same rows each time, and only filters and transforms those of some files."""

    def count(self) -> int: ...

    def scan(self) -> Scan | None:
        """None unless the frame is just some columns and rows of plain Parquet files."""

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None: ...

    def batches(self, columns: Sequence[int], batch_rows: int, ids: int | None) -> Input:
        """Arrow batches of ``columns``. Column ``ids`` of a batch holds row ids, by which a fetch can filter."""

    def pinned(self, columns: Sequence[int]) -> Frame:
        """Those columns with their rows and order fixed, and then a column of each row's position."""

    def order(self) -> RowOrder | None:
        """None if the order of the rows is known to be the user's."""

    def parquet_files(self) -> list[str]:
        """The URIs of the files, if the frame does nothing but read Parquet. Otherwise none."""


class Listed(Protocol):
    @property
    def path(self) -> str: ...
    @property
    def size(self) -> int: ...
    @property
    def modified(self) -> int | None: ...

    def verify(self) -> None:
        """Raise if the file has changed since it was listed."""


class ParquetScan(Protocol):
    """Spark's own reader on some Parquet files. It splits a file of any size among tasks."""

    def batches(
        self,
        sql_types: dict[str, str],
        names: Sequence[str],
        numbered: bool,
        batch_rows: int,
        ids: int | None,
        nbytes: float,
    ) -> Input:
        """Batches of the columns ``names``, and then each row's position if ``numbered``."""


class SparkFileSystem(abc.ABC):
    """Files that only Hadoop's connectors reach. Its paths are URIs. Spark moves bytes, and decides nothing.

    Attributes
    ----------
    can_rename : without that, `move` is a copy, and a file that is uploaded becomes a folder with one part
    lists_hidden_files : without that, a name that begins with _ or a dot is found only by asking for it
    has_random_access : whether `read_range` costs only the bytes that it gives
    """

    type_name = "spark"
    can_rename: bool
    lists_hidden_files: bool
    has_random_access: bool

    @abc.abstractmethod
    def get_file_info(self, wanted: Any) -> Any:
        """As in pyarrow: the ``FileInfo`` of a path, or a list of those that a ``FileSelector`` chooses."""

    @abc.abstractmethod
    def read_range(self, file: Listed, start: int, count: int) -> bytes:
        """On the driver. For headers, and for files that are small."""

    def read_ranges(self, files: Sequence[Listed], start: int, count: int) -> list[bytes]:
        """The same range of each file. A negative ``start`` counts from its end."""
        starts = [start if start >= 0 else max(0, file.size + start) for file in files]
        return [self.read_range(file, at, min(count, file.size - at)) for file, at in zip(files, starts, strict=True)]

    @abc.abstractmethod
    def whole_files(
        self, files: Sequence[Listed], nbytes: float, open_file: Callable[[str, bytes], Iterable[Any]], pace: float
    ) -> Input:
        """Spark hands each file's bytes to a task, where ``open_file(uri, content)`` reads them."""

    @abc.abstractmethod
    def parquet_scan(self, files: Sequence[Listed], rows: Sequence[int]) -> ParquetScan:
        """``rows`` is how many each file has, by its footer."""

    @abc.abstractmethod
    def upload(self, local: Path, uri: str) -> None:
        """Copy a file from the driver's disk."""

    @abc.abstractmethod
    def create_dir(self, uri: str) -> None: ...

    @abc.abstractmethod
    def move(self, origin: str, target: str) -> None:
        """A file at ``target`` is replaced."""

    @abc.abstractmethod
    def delete_dir(self, uri: str) -> None: ...

    def delete_file(self, uri: str) -> None:
        self.delete_dir(uri)

    @staticmethod
    def without_host(uri: str) -> str:
        """Spark and Hadoop spell the start of one URI in several ways."""
        return re.sub(r"^[^/]*(//[^/]*)?", "", uri)


class SparkEngine(Engine, Protocol):
    file_system: SparkFileSystem
    hides_storage: bool  # whether the driver is only a client, which cannot open what Spark's paths name

    def start(self) -> None:
        """Start Spark, unless it is running."""

    def session(self) -> SparkSession: ...

    def remote_uri(self, path: str) -> str | None:
        """What a path with no scheme means to Spark. None if it is on the driver's disk."""

    def hadoop_settings(self) -> Callable[[str], str | None]:
        """Looks up a setting such as ``fs.s3a.endpoint``. A client sees only those that its session was given."""

    def from_frame(self, frame: DataFrame) -> Frame: ...

    def to_frame(self, batches: Callable[[], Partitions], schema: str) -> DataFrame:
        """A lazy DataFrame of Arrow batches. ``schema`` is in SQL."""

    def from_rdd(self, rdd: Any, gather: Callable[[Iterable[Any]], Iterable[Any]]) -> Input:
        """The user's own RDD, with ``gather`` turning each partition into larger items."""

    def from_mllib(self, matrix: Any, kind: str) -> tuple[DataFrame, tuple[int, int] | None]:
        """The rows, entries or blocks of an MLlib matrix, and its shape if that is known."""

    def order_of_mllib(self, row_matrix: Any) -> RowOrder | None: ...

    def to_mllib(self, frame: DataFrame, shape: tuple[int, int], is_sparse: bool) -> Any: ...
