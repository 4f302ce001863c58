"""Spark DataFrames as streams of Arrow batches, and back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import folding, jobs, jvm, leases, session
from sparkmm.engine.parts import Input, require_running
from sparkmm.engine.source import Source, fewer
from sparkmm.maths.blocks import Ints

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark import RDD
    from pyspark.sql import DataFrame

_MOST_FILTERED_IN_JVM = 2**18


def by_position(frame: DataFrame) -> DataFrame:
    """Columns named c0, c1, ..., as the user's may repeat or hold dots, and ML vectors as plain structs."""
    from pyspark.sql import functions as F
    from pyspark.sql.types import UserDefinedType

    renamed = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    wrapped = {f.name for f in renamed.schema if isinstance(f.dataType, UserDefinedType)}
    return renamed.withColumns({name: F.unwrap_udt(name) for name in wrapped}) if wrapped else renamed


def arrow_types(frame: DataFrame) -> list[pa.DataType]:
    import pyarrow as pa
    from pyspark.sql.pandas.types import to_arrow_type

    def convert(kind: Any) -> pa.DataType:
        try:
            return to_arrow_type(kind)
        except Exception:  # only matters if the column is chosen, and then it is refused as not a number
            return pa.null()

    return [convert(f.dataType) for f in frame.schema]


def select(frame: DataFrame, columns: Sequence[int]) -> DataFrame:
    return frame.selectExpr(*(f"c{column} as c{i}" for i, column in enumerate(columns)))


class Frame(Input):
    """Batches of a frame whose columns are c0, c1, .... A fetch filters on column ``ids`` in the JVM."""

    nbytes, pace = 0.0, 8.0

    def __init__(self, frame: DataFrame, batch_rows: int, ids: int | None = None, pin: object = None) -> None:
        self.frame, self.batch_rows, self.ids, self.pin = frame, batch_rows, ids, pin

    def rdd(self, tasks: int | None = None, wanted: Ints | None = None) -> RDD[pa.RecordBatch]:
        import pyarrow as pa
        from pyspark.sql import functions as F

        spark = self.frame.sparkSession
        require_running(spark.sparkContext)
        leases.current().need(self.pin)
        private = jvm.private_session(spark, self.batch_rows)
        frame = jvm.moved(self.frame, private)
        if self.ids is not None and wanted is not None and 0 < len(wanted) <= _MOST_FILTERED_IN_JVM:
            asked = private.range(0, 1, 1, 1).select(F.explode(jvm.long_array(wanted)).alias("asked"))
            frame = frame.join(F.broadcast(asked), frame[f"c{self.ids}"] == asked["asked"], "left_semi")
        schema = leases.share(pa.schema(zip(frame.columns, arrow_types(frame), strict=True)))
        batches = fewer(jvm.arrow_batches(frame), tasks if self.nbytes else None)
        return batches.map(lambda message: pa.ipc.read_record_batch(pa.py_buffer(message), schema.value))


def first_row(frame: DataFrame) -> pa.RecordBatch | None:
    jobs.record_trip()
    with jobs.job("reading the first row"):
        found = Frame(frame.limit(1), 1).rdd().collect()
    return found[0] if found else None


def pinned(frame: DataFrame) -> tuple[DataFrame, leases.Lease]:
    """Fix the rows and their order on the executors, and add each row's position as the last column."""
    from pyspark import StorageLevel
    from pyspark.sql import functions as F

    lease = leases.Lease()
    jobs.record_trip()
    with jobs.job("pinning the row order") as sc:
        marked = frame.withColumn("mark", F.monotonically_increasing_id())
        # A pin has no lineage to rebuild it from, so on a cluster it is kept twice, where Spark allows.
        twice = not session.is_local(sc) and not sc.version.startswith("3.")
        held = marked.localCheckpoint(False, StorageLevel.MEMORY_AND_DISK_2) if twice else marked.localCheckpoint(False)
        rows = jvm.checkpointed_rdd(held)
        lease.on_release(lambda: rows.unpersist(False))
        rows.count()
        # The mark holds the partition above bit 33, and the position in it below.
        partition = F.shiftright("mark", 33)
        counts = np.array(held.groupBy(partition).count().collect(), np.int64).reshape(-1, 2)
    sizes = np.bincount(counts[:, 0], counts[:, 1], 1).astype(np.int64)
    start = F.element_at(jvm.long_array(np.cumsum(sizes) - sizes), (partition + 1).cast("int"))
    position = start + F.col("mark").bitwiseAND(2**33 - 1)
    return held.select(*frame.columns, position.alias(f"c{len(frame.columns)}")), lease


def to_frame(source: Source, encode: Callable[..., pa.RecordBatch], *shared: Any, schema: str) -> DataFrame:
    """A lazy DataFrame of ``encode(block, *shared)`` for every block."""
    import pyarrow as pa

    def pack(block: Any, *shared: Any) -> bytes:
        batch = encode(block, *shared)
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
        messages = jvm.unpickled(source.rdd(folding.output_tasks(source)).map(folding.bound(pack, shared)))
        leases.lend(lease, messages)
        return jvm.binary_frame(messages, session.session()).mapInArrow(unpack, schema)
