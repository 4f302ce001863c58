"""A matrix as Parquet: one file if it is resident, and otherwise a folder with a part from each task."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm import engine
from sparkmm.distributed import passes
from sparkmm.distributed.labelled import Labelled
from sparkmm.engine import Place, Stream
from sparkmm.io import descriptions, exports, files, uploading
from sparkmm.io.descriptions import Part
from sparkmm.io.drafts import Draft
from sparkmm.io.storage import creating
from sparkmm.io.storage.creating import Sink
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block

_ENDING = b"PAR1"
_HANDED_ON_BYTES = 2**26  # of rows in a part that a task cannot write itself, and so holds whole
_PARTS_OF_A_TASK = 2**16


@dataclass(frozen=True)
class _Writer:
    schema: pa.Schema
    encoder: exports.Encoder

    def write(self, stream: Any, rows: Iterable[Block], write: str, number: int, count: int) -> int:
        """Returns the first index."""
        first, written = np.iinfo(np.int64).max, 0
        with pq.ParquetWriter(stream, self.schema, use_dictionary=["row", "column"]) as writer:
            for block in rows:
                batch = self.encoder(block)
                first, written = min(first, int(block.index[0])), written + len(batch)
                writer.write_batch(batch)
            writer.add_key_value_metadata(Part(write, number, count, written).as_metadata())
        return first


@dataclass(frozen=True, order=True)
class _Record:
    first: int
    name: str
    has_count: bool


def _up_to(nbytes: float, rows: Iterator[Block]) -> Iterator[Block]:
    for block in rows:
        yield block
        if (nbytes := nbytes - block.nbytes) <= 0:
            return


def _write_parts(part: Iterator[Block], place: Place, sink: Sink, writer: _Writer, write: str) -> Iterator[_Record]:
    def one(rows: Iterable[Block], number: int, count: int) -> _Record:
        name = uploading.part_name(number, write)
        with (
            files.reporting(f"Cannot write in {sink.folder}, which every task must be able to do"),
            sink.open(name) as out,
        ):
            return _Record(writer.write(out, rows, write, number, count), name, count > 0)

    rows = iter(blocks.split_all(filter(len, part)))
    if sink.system is not None:
        yield one(rows, place.number, place.total or 0)
        return
    for i, first in enumerate(rows):
        yield one(_up_to(_HANDED_ON_BYTES, itertools.chain([first], rows)), place.number * _PARTS_OF_A_TASK + i, 0)


def _write_closing_part(counts: Iterator[int], _: Place, sink: Sink, writer: _Writer, write: str) -> Iterator[_Record]:
    """Where the tasks did not know how many parts there would be, an empty one says so."""
    for count in counts:
        with sink.open(name := uploading.part_name(count, write)) as out:
            first = writer.write(out, [], write, -1, count + 1)
        yield _Record(first, name, True)


def write(A: Labelled, draft: Draft) -> None:
    source, encoder = exports.encoded(A)
    writer = _Writer(encoder.schema.with_metadata(descriptions.of_matrix(A)), encoder)
    if source.is_resident:
        rows = list(blocks.split_all(filter(len, passes.each_block(source))))
        draft.write_file(lambda stream: writer.write(stream, rows, "", 0, 1))
        return

    def write_parts(folder: str, name: str) -> list[str] | None:
        def run(stream: Stream, work: Any) -> creating.Written:
            where = {"system": draft.system, "folder": folder, "ending": _ENDING}
            return creating.from_tasks(stream, work, writer, name, **where, what="writing Parquet")

        written = run(source.stream(), _write_parts)
        records = sorted(written.records)
        if not any(record.has_count for record in records):
            count = engine.of_parts([len(records)], [1], lambda count: [count], pace=0.0, resident=True).stream()
            records += run(count, _write_closing_part).records
        return None if written.named_by_spark else [record.name for record in records]

    draft.write_parts(write_parts)
