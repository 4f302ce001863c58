"""The one boundary between sparkmm's mathematics and whatever runs it. Other layers use only the names listed here.

They describe work as a `Stream`, and run it with `fold`, `collect` or `write`. `choosing` then picks an engine, and
`interface` says what an engine must be able to do.
"""

from typing import TYPE_CHECKING

from sparkmm.engine.caching import Cache, can_cache
from sparkmm.engine.choosing import CHOICES, engine_for, for_command, resources, spark
from sparkmm.engine.interface import KeptGroups, Place, Rates, Resources
from sparkmm.engine.rdd.session import print_to_stderr, refuse_connect, session, without_pandas_warning
from sparkmm.engine.rdd.shipping import write_zip
from sparkmm.engine.readers import EvenlyCut, MemoryReader, Reader
from sparkmm.engine.running import collect, fold, to_frame, visible_to_tasks, write
from sparkmm.engine.spark_interface import Frame, ParquetScan, RowOrder, Scan, SparkFileSystem
from sparkmm.engine.streams import Input, Placement, Stream, concatenated, grouped, of_memory, of_parts, of_ranges
from sparkmm.engine.threads import read_ahead, stoppable
from sparkmm.engine.usage import Usage, recording

if TYPE_CHECKING:
    from sparkmm.engine.spark_interface import DataFrame as DataFrame

__all__ = [
    "CHOICES",
    "Cache",
    "EvenlyCut",
    "Frame",
    "Input",
    "KeptGroups",
    "MemoryReader",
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
    "engine_for",
    "fold",
    "for_command",
    "grouped",
    "of_memory",
    "of_parts",
    "of_ranges",
    "print_to_stderr",
    "read_ahead",
    "recording",
    "refuse_connect",
    "resources",
    "session",
    "spark",
    "stoppable",
    "to_frame",
    "visible_to_tasks",
    "without_pandas_warning",
    "write",
    "write_zip",
]
