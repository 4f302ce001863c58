"""The one boundary between sparkmm's mathematics and whatever runs it. Other layers use only the names listed here.

They describe work as a `Stream`, and run it with `fold`, `collect` or `write`. `choosing` then picks an engine, and
`interface` says what an engine must be able to do.
"""

from typing import TYPE_CHECKING

from sparkmm.engine.caching import Cache, can_cache
from sparkmm.engine.catalogue import has_table, load_table, save_table
from sparkmm.engine.choosing import CHOICES, engine_for, for_command, for_paths, is_local, resources, spark
from sparkmm.engine.inside import hadoop_setting_of_task, is_on_server
from sparkmm.engine.interface import KeptGroups, Place, Rates, Resources
from sparkmm.engine.on_spark.file_writing import NewFile
from sparkmm.engine.on_spark.package import write_zip
from sparkmm.engine.rdd.session import print_to_stderr, without_pandas_warning
from sparkmm.engine.readers import EvenlyCut, MemoryReader, Reader
from sparkmm.engine.running import (
    collect,
    drain,
    fold,
    in_a_task,
    to_frame,
    visible_to_tasks,
    write,
    write_through_spark,
)
from sparkmm.engine.sessions import session
from sparkmm.engine.spark_interface import MOST_WHOLE_FILE_BYTES, Frame, ParquetScan, RowOrder, Scan, SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream, concatenated, grouped, of_memory, of_parts, of_ranges
from sparkmm.engine.threads import read_ahead, stoppable
from sparkmm.engine.usage import Usage, recording

if TYPE_CHECKING:
    from sparkmm.engine.spark_interface import DataFrame as DataFrame

__all__ = [
    "CHOICES",
    "MOST_WHOLE_FILE_BYTES",
    "Cache",
    "EvenlyCut",
    "Frame",
    "Input",
    "KeptGroups",
    "MemoryReader",
    "NewFile",
    "ParquetScan",
    "Place",
    "Placement",
    "Rates",
    "Reader",
    "Resources",
    "RowOrder",
    "Scan",
    "SparkFileSystem",
    "Stream",
    "Usage",
    "can_cache",
    "collect",
    "concatenated",
    "drain",
    "engine_for",
    "fold",
    "for_command",
    "for_paths",
    "grouped",
    "hadoop_setting_of_task",
    "has_table",
    "in_a_task",
    "is_local",
    "is_on_server",
    "load_table",
    "of_memory",
    "of_parts",
    "of_ranges",
    "print_to_stderr",
    "read_ahead",
    "recording",
    "resources",
    "save_table",
    "session",
    "spark",
    "stoppable",
    "to_frame",
    "visible_to_tasks",
    "without_pandas_warning",
    "write",
    "write_through_spark",
    "write_zip",
]
