"""Files read by Spark itself, for file systems that only its Hadoop connectors can reach."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import jobs, jvm, session

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_POSITION = "sparkmm position"


def default_is_remote() -> bool:
    """Whether the running session takes a path with no scheme to be on HDFS or the like."""
    spark = session.active()
    return spark is not None and not jvm.default_file_system(spark.sparkContext).startswith("file:")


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
