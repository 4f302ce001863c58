"""Parquet files that the tasks cannot open, read by Spark's own reader."""

from __future__ import annotations

import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine.on_spark.columns import long_array, quoted
from sparkmm.engine.on_spark.paths import literal
from sparkmm.engine.spark_interface import Listed, SparkFileSystem
from sparkmm.engine.streams import Input, Stream
from sparkmm.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame, SparkSession

    from sparkmm.maths.blocks import Ints


@dataclass(frozen=True)
class Means:
    """What the scan needs of an engine."""

    session: Callable[[], SparkSession]
    job: Callable[[str], AbstractContextManager[Any]]
    batches_of: Callable[[DataFrame, int, int | None], Input]
    verify: Callable[[Sequence[Listed]], None]


class SparkParquetScan:
    """Spark's own reader on exactly these files, whose numbers of ``rows`` are known from their footers.

    It splits a file of any size among tasks, and reads only the columns that it is given.
    """

    def __init__(self, files: Sequence[Listed], rows: Sequence[int], means: Means) -> None:
        self.files, self._rows, self._means = files, rows, means
        self._spelt: list[str] | None = None

    def _frame(self, fields: dict[str, str]) -> DataFrame:
        schema = ", ".join(f"{quoted(name)} {kind}" for name, kind in fields.items())
        reader = self._means.session().read.schema(schema)
        # Looking recursively turns off Spark's own reading of key=value folders.
        reader = reader.options(recursiveFileLookup=True, ignoreCorruptFiles=False, ignoreMissingFiles=False)
        return reader.parquet(*(literal(file.path) for file in self.files))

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

        with self._means.job("opening the Parquet files"):
            frame = self._frame(fields or {"absent": "int"})
            paths, chosen = self._paths(frame), [F.col(quoted(name)) for name in names]
            if numbered:
                starts = long_array(np.cumsum([0, *self._rows])[:-1])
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
        found = self._means.batches_of(self._select(sql_types, names, numbered), batch_rows, ids)

        def narrowed(wanted: Ints | None) -> Stream:
            stream = found.stream(wanted).noting(lambda: self._means.verify(self.files)).sized(nbytes)
            return stream.flat_map(_consecutive) if numbered and wanted is None else stream

        return Input(narrowed, found.pace)


def _consecutive(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Spark fills a batch from several files, in an order of its own."""
    jumps = (np.flatnonzero(np.diff(batch.columns[-1].to_numpy()) != 1) + 1).tolist()
    for low, high in zip([0, *jumps], [*jumps, len(batch)], strict=True):
        yield batch.slice(low, high - low)
