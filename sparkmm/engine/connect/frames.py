"""The user's DataFrames as streams of Arrow batches."""

from __future__ import annotations

import urllib.parse
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from sparkmm.engine import usage
from sparkmm.engine.connect import jobs, pinning, pipelines, session
from sparkmm.engine.connect.pipelines import Pipeline
from sparkmm.engine.connect.plans import Plan
from sparkmm.engine.on_spark import columns as by
from sparkmm.engine.spark_interface import RowOrder, Scan, Split
from sparkmm.engine.streams import Input, Placement, Stream
from sparkmm.errors import DataError
from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

_PACE = 8.0
_MOST_SPLITS = 2048


def batches_of(
    frame: DataFrame,
    batch_rows: int,
    ids: int | None,
    pin: pinning.Pin | None = None,
    checks: tuple[pipelines.Check, ...] = (),
) -> Input:
    """Batches of a frame whose columns are c0, c1, .... A fetch filters on column ``ids`` on the server."""

    def cut(batches: Iterator[pa.RecordBatch], _: object) -> Iterator[pa.RecordBatch]:
        return (batch.slice(low, batch_rows) for batch in batches for low in range(0, len(batch), batch_rows))

    def stream(wanted: Ints | None) -> Stream:
        def build(_: object, tasks: int | None) -> Pipeline:
            session.require_open(frame.sparkSession)
            jobs.limit_batches(frame.sparkSession, batch_rows)
            if pin is not None and pin.checksums is not None:
                return pipelines.of_batches(frame, tasks, checks).then(pin.checksums.verified).then(cut)
            return pipelines.of_batches(by.narrowed(frame, ids, wanted), tasks, checks).then(cut)

        return Stream(build, Placement.SPARK_ONLY)

    return Input(stream, _PACE)


class ConnectFrame:
    """See `spark_interface.Frame`."""

    def __init__(self, frame: DataFrame, pin: pinning.Pin | None = None) -> None:
        self._original, self._frame, self._pin, self._plan = frame, by.by_position(frame), pin, Plan(frame)
        self.length = None if pin is None else pin.length
        self.names, self.types = list(frame.columns), by.arrow_types(self._frame)
        self._files = _digest_of_files(frame) if pin is None else None

    def _require_unchanged(self) -> None:
        """The server looks a table up afresh for each query. Checksums cannot tell that a whole partition has gone."""
        if self._files is not None and _digest_of_files(self._original) not in (None, self._files):
            raise DataError("The files of the DataFrame have changed since the matrix was made. Make it again.")
        if self._pin is not None and self._pin.checksums is not None:
            self._pin.checksums.require(self._original.count() == self.length)

    def changes_between_readings(self) -> bool:
        return self._plan.moves_rows and not self._plan.is_deterministic

    def has_settled_rows(self) -> bool:
        return self._plan.has_settled_rows

    def is_quick_to_reread(self) -> bool:
        return self._plan.is_quick_to_reread

    def count(self) -> int:
        usage.record_trip()
        with jobs.job("counting the rows"):
            return self._original.count()

    def scan(self) -> Scan | None:
        found = self._plan.scanned_columns()
        if found is None or any("parquet.field.id" in (field.metadata or {}) for field in self._original.schema):
            return None
        names, is_filtered = found
        with jobs.job("finding the DataFrame's files"):
            splits = [] if "_metadata" in {*names, *self.names} else self._splits()
            if not splits:
                return None
            places = self._original.select("_metadata.file_path", "_metadata.row_index")
            kept = ConnectFrame(places) if is_filtered else None
        paths = (urllib.parse.unquote(split.uri) for split, _ in splits)
        keys = {folder.partition("=")[0].lower() for path in paths for folder in path.split("/")[:-1] if "=" in folder}
        stored = [None if name.lower() in keys else name for name in names]
        rows = sum(count for _, count in splits)
        return Scan([split for split, _ in splits], stored, kept, rows)

    def _splits(self) -> list[tuple[Split, int]]:
        """Those that have rows, in the order of the rows, and how many each has. The query reads no values."""
        from pyspark.sql import functions as F

        parts = ["file_path", "file_block_start", "file_block_length", "file_size"]
        marked = self._original.select(*(f"_metadata.{part}" for part in parts), F.monotonically_increasing_id())
        query = marked.toDF(*parts, "mark").groupBy(*parts).agg(F.min("mark"), F.count("*"))
        found: list[tuple[str, int, int, int, int, int]] = []
        # A view hides those columns.
        if not jobs.allowed(lambda: found.extend(query.collect())) or len(found) > _MOST_SPLITS:  # type: ignore[arg-type]
            return []
        found.sort(key=lambda row: row[4])
        return [(Split(uri, start, start + length, size), rows) for uri, start, length, size, _, rows in found]

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        usage.record_trip()
        with jobs.job("reading the first row"):
            return by.first_row(by.chosen(self._frame, columns))

    def batches(self, columns: Sequence[int], batch_rows: int, ids: int | None) -> Input:
        for_checksums = (
            [] if self._pin is None or self._pin.checksums is None else [len(self.names) - 2, len(self.names) - 1]
        )
        return batches_of(
            by.chosen(self._frame, [*columns, *for_checksums]), batch_rows, ids, self._pin, (self._require_unchanged,)
        )

    def pinned(self, columns: Sequence[int]) -> ConnectFrame:
        usage.record_trip()
        with jobs.job("pinning the row order"):
            rows = by.chosen(self._frame, columns)
            rows = pipelines.in_its_tasks(rows) if self._plan.optimised.name == "LocalRelation" else rows
            return ConnectFrame(*pinning.pinned(rows, self._may_be_rearranged))

    def _may_be_rearranged(self) -> bool:
        order = self.order()
        return self._plan.is_readable and self._plan.moves_rows and order is not None and order.arbitrary

    def order(self) -> RowOrder | None:
        return self._plan.order()

    def parquet_files(self) -> list[str]:
        with jobs.asking("finding the DataFrame's files"):
            return self._original.inputFiles() if self._plan.only_reads_parquet else []


def _digest_of_files(frame: DataFrame) -> int | None:
    """None if it has none, as when it is cached. PySpark remembers a frame's files, so a new frame is asked."""
    found: list[str] = []
    jobs.allowed(lambda: found.extend(frame.select("*").inputFiles()))
    return hash(frozenset(found)) if found else None


def open_frame(frame: DataFrame) -> ConnectFrame:
    session.adopt(frame.sparkSession)
    with jobs.job("reading the DataFrame's schema"):
        return ConnectFrame(frame)
