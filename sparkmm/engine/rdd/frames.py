"""Spark DataFrames as streams of Arrow batches, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sparkmm.engine import usage
from sparkmm.engine.on_spark.columns import PLACE_BITS, arrow_types, by_position, chosen, first_row, narrowed, position
from sparkmm.engine.rdd import jobs, jvm, leases, ordering, plans, session
from sparkmm.engine.spark_interface import RowOrder, Scan
from sparkmm.engine.streams import Input, Placement, Stream
from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark import RDD
    from pyspark.sql import DataFrame

_PACE = 8.0


def _batch_rdd(
    frame: DataFrame, batch_rows: int, tasks: int | None = None, ids: int | None = None, wanted: Ints | None = None
) -> RDD[pa.RecordBatch]:
    import pyarrow as pa

    session.require_running(frame.sparkSession.sparkContext)
    private = jvm.private_session(frame.sparkSession, batch_rows)
    rows = narrowed(jvm.moved(frame, private), ids, wanted)
    schema = leases.share(pa.schema(zip(rows.columns, arrow_types(rows), strict=True)))
    messages = jvm.fewer(jvm.arrow_batches(rows), tasks)
    return messages.map(lambda message: pa.ipc.read_record_batch(pa.py_buffer(message), schema.value))


def batches_of(frame: DataFrame, batch_rows: int, ids: int | None, pin: object = None) -> Input:
    """Batches of a frame whose columns are c0, c1, .... A fetch filters on column ``ids`` in the JVM."""

    def stream(wanted: Ints | None) -> Stream:
        def build(_: object, tasks: int | None) -> RDD[pa.RecordBatch]:
            leases.current().need(pin)
            return _batch_rdd(frame, batch_rows, tasks, ids, wanted)

        return Stream(build, Placement.SPARK_ONLY)

    return Input(stream, _PACE)


class ClassicFrame:
    """See `spark_interface.Frame`. ``pin`` holds the rows, if they are pinned."""

    def __init__(self, frame: DataFrame, pin: leases.Lease | None = None, length: int | None = None) -> None:
        self._original, self._frame, self._pin = frame, by_position(frame), pin
        self.length = length
        self.names, self.types = list(frame.columns), arrow_types(self._frame)

    def changes_between_readings(self) -> bool:
        with jobs.asking("reading the DataFrame's plan"):
            return ordering.changes_between_readings(self._original)

    def has_settled_rows(self) -> bool:
        with jobs.asking("reading the DataFrame's plan"):
            return plans.has_settled_rows(self._original)

    def is_quick_to_reread(self) -> bool:
        with jobs.asking("reading the DataFrame's plan"):
            return plans.is_quick_to_reread(self._original)

    def scan(self) -> Scan | None:
        from pyspark.errors import AnalysisException

        with jobs.asking("finding the DataFrame's files"):
            found, is_filtered = plans.scan_of(self._original) or (None, False)
            if found is None or not is_filtered:
                return found
            try:
                places = self._original.select("_metadata.file_path", "_metadata.row_index")
            except AnalysisException:  # a view hides them
                return None
            return dataclasses.replace(found, kept=ClassicFrame(places))

    def count(self) -> int:
        usage.record_trip()
        with jobs.job("counting the rows"):
            return self._original.count()

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        usage.record_trip()
        with jobs.job("reading the first row"):
            return first_row(chosen(self._frame, columns))

    def batches(self, columns: Sequence[int], batch_rows: int, ids: int | None) -> Input:
        return batches_of(chosen(self._frame, columns), batch_rows, ids, self._pin)

    def pinned(self, columns: Sequence[int]) -> ClassicFrame:
        return ClassicFrame(*_pinned(chosen(self._frame, columns)))

    def order(self) -> RowOrder | None:
        return ordering.of_frame(self._original)

    def parquet_files(self) -> list[str]:
        with jobs.asking("finding the DataFrame's files"):
            return self._original.inputFiles() if jvm.scanned_format(self._original) == "Parquet" else []


def open_frame(frame: DataFrame) -> ClassicFrame:
    with jobs.job("reading the DataFrame's schema"):
        return ClassicFrame(frame)


def _pinned(frame: DataFrame) -> tuple[DataFrame, leases.Lease, int]:
    """Fix the rows and their order on the executors, and add each row's position as the last column."""
    from pyspark import StorageLevel
    from pyspark.sql import functions as F

    lease = leases.Lease()
    usage.record_trip()
    with jobs.job("pinning the row order") as sc:
        marked = frame.withColumn("mark", F.monotonically_increasing_id())
        # A pin has no lineage to rebuild it from, so on a cluster it is kept twice, where Spark allows.
        twice = not session.is_local(sc) and not sc.version.startswith("3.")
        held = marked.localCheckpoint(False, StorageLevel.MEMORY_AND_DISK_2) if twice else marked.localCheckpoint(False)
        rows = jvm.checkpointed_rdd(held)
        lease.on_release(lambda: rows.unpersist(False))
        rows.count()
        counted = held.groupBy(F.shiftright("mark", PLACE_BITS)).count().collect()
    partitions, counts = np.array(counted, np.int64).reshape(-1, 2).T
    numbered = held.select(*frame.columns, position(partitions, counts).alias(f"c{len(frame.columns)}"))
    return numbered, lease, int(counts.sum())


def to_frame(batches: Callable[[], RDD[pa.RecordBatch]], schema: str) -> DataFrame:
    """What the frame needs, such as broadcasts, is kept until the JVM has dropped every frame that builds on it."""
    import pyarrow as pa

    def pack(batch: pa.RecordBatch) -> bytes:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return sink.getvalue().to_pybytes()

    def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for message in batch.column(0):
                yield from pa.ipc.open_stream(message.as_buffer())

    lease = leases.Lease()
    with jobs.job("making a DataFrame"), lease.collecting(), session.without_pandas_warning():
        messages = jvm.unpickled(batches().map(pack))
        leases.lend(lease, messages)
        return jvm.binary_frame(messages, session.session()).mapInArrow(unpack, schema)
