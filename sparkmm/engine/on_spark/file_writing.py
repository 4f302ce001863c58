"""Have Spark write files whose bytes are made in Python.

Spark has no writer of plain bytes, but its text writer copies a string as it is, and then a line end that can be
chosen. So each file is one line, and the files of one write must all have the same ending.
"""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

NAME_KEY = "file"
SCHEMA = f"{NAME_KEY} string, content binary, record binary"


@dataclass(frozen=True)
class NewFile:
    name: str
    content: bytes


def as_row(item: object, ending: bytes) -> pa.RecordBatch:
    """A row of the `SCHEMA`: a file without its ending, or the record of anything else."""
    import pyarrow as pa

    schema = pa.schema({NAME_KEY: pa.string(), "content": pa.binary(), "record": pa.binary()})
    if not isinstance(item, NewFile):
        return pa.record_batch([[""], [None], [pickle.dumps(item)]], schema=schema)
    assert item.content.endswith(ending)
    return pa.record_batch([[item.name], [item.content[: -len(ending)]], [None]], schema=schema)


def write_lines(contents: DataFrame, folder: str, ending: bytes, mode: str, by_name: bool = False) -> None:
    """Each row's ``content``, and then ``ending``, is a file that Spark names.

    The files lie in ``folder``, or if ``by_name``, each in the subfolder ``file=NAME`` that its row asks for.
    """
    lines = contents.selectExpr(*[NAME_KEY] * by_name, "cast(content as string)")
    options = {"encoding": "ISO-8859-1", "lineSep": ending.decode("latin-1"), "compression": "none"}
    writer = lines.write.mode(mode).options(**options, maxRecordsPerFile=1, partitionOverwriteMode="static")
    (writer.partitionBy(NAME_KEY) if by_name else writer).format("text").save(folder)


def write_and_record(rows: DataFrame, folder: str, ending: bytes, by_name: bool) -> list[bytes]:
    """Add the files among ``rows``, which have the `SCHEMA`, to ``folder``. The other rows' records are returned."""
    from pyspark.sql import Observation
    from pyspark.sql import functions as F

    seen = Observation()
    observed = rows.observe(seen, F.collect_list("record").alias("records"))
    write_lines(observed.where("content is not null"), folder, ending, "append", by_name)
    return [bytes(record) for record in seen.get["records"]]
