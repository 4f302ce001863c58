"""Give a DataFrame's rows their positions, which must be the same on every pass.

A checkpoint makes sure of that. Where the server forbids one, each pass checks that the rows are where they were.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparkmm.engine.connect import cluster, jobs
from sparkmm.engine.on_spark import columns
from sparkmm.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

_PARTITIONS_FOR_A_CORE = 4


@dataclass(frozen=True)
class Checksums:
    by_partition: dict[int, int]  # the exclusive or of its rows' hashes, each of which covers the row's place

    def verified(self, batches: Iterator[pa.RecordBatch], _: object) -> Iterator[pa.RecordBatch]:
        """The batches without their last two columns, which hold each row's partition and hash."""
        found: dict[int, int] = {}
        for batch in batches:
            partitions, hashes = (column.to_numpy() for column in batch.columns[-2:])
            for partition in np.unique(partitions).tolist():
                self.require(partition in self.by_partition)
                found[partition] = found.get(partition, 0) ^ int(np.bitwise_xor.reduce(hashes[partitions == partition]))
            yield batch.select(range(batch.num_columns - 2))
        self.require(found.items() <= self.by_partition.items())

    @staticmethod
    def require(is_unchanged: bool) -> None:
        if not is_unchanged:
            raise DataError(
                "The DataFrame's rows, or their order, changed between two readings, and this server does not let "
                "sparkmm keep a copy. Give the rows an id column (row=), or save them as a table first."
            )


@dataclass(frozen=True)
class Pin:
    length: int
    checksums: Checksums | None  # None if the rows are in a checkpoint


def pinned(frame: DataFrame, may_be_rearranged: Callable[[], bool]) -> tuple[DataFrame, Pin]:
    """The frame with a column of positions, and if there are checksums, the two columns that those take."""
    from pyspark import StorageLevel
    from pyspark.sql import functions as F

    partition = F.shiftright("mark", columns.PLACE_BITS)
    held: list[DataFrame] = []
    # A checkpoint has no lineage to rebuild it from, so it is kept twice. Being lazy, it fails only if forbidden.
    if jobs.allowed(lambda: held.append(_marked(frame).localCheckpoint(False, StorageLevel.MEMORY_AND_DISK_2))):
        marked, checks = held[0], []
    else:
        marked = _marked(_in_a_fixed_order(frame) if may_be_rearranged() else frame)
        checks = [partition, F.xxhash64("mark", *frame.columns)]
    counted = marked.groupBy(partition).agg(F.count("*"), F.bit_xor(checks[1] if checks else F.lit(0))).collect()
    partitions, counts, hashes = np.array(counted, np.int64).reshape(-1, 3).T
    checksums = Checksums(dict(zip(partitions.tolist(), hashes.tolist(), strict=True))) if checks else None
    known = partition <= int(partitions.max(initial=0))  # the checksums say what is wrong if it is not
    numbered = marked.select(*frame.columns, F.when(known, columns.position(partitions, counts)).otherwise(0), *checks)
    names = (f"c{i}" for i in range(len(frame.columns) + 1 + len(checks)))
    return numbered.toDF(*names), Pin(int(counts.sum()), checksums)


def _marked(frame: DataFrame) -> DataFrame:
    from pyspark.sql import functions as F

    return frame.withColumn("mark", F.monotonically_increasing_id())


def _in_a_fixed_order(frame: DataFrame) -> DataFrame:
    """After a shuffle the rows come in another order each time. That of their hashes does not change."""
    from pyspark.sql import functions as F

    hashed = F.xxhash64(*frame.columns) if frame.columns else F.lit(0)
    return frame.repartition(_PARTITIONS_FOR_A_CORE * cluster.resources().cores, hashed).sortWithinPartitions(hashed)
