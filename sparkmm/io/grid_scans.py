"""The first look at a grid's rows, which finds their ids and their storage, and the source that then reads them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import engine, limits
from sparkmm.distributed import decoding, first_read, gaps, shuffle
from sparkmm.distributed.decoding import Survey
from sparkmm.distributed.first_read import Work
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import Source, View
from sparkmm.engine import Input, Place, Placement, Stream
from sparkmm.errors import DataError
from sparkmm.io import columns, labels
from sparkmm.io.table import Table
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Coverage, Present
from sparkmm.maths.packing import Packing, packing_of

_ID_BATCH = 2**18
_PARTITION_BITS = 36  # a row that has no number yet is known by its partition, and in these bits by its place there


@dataclass(frozen=True)
class Decoder:
    """Turns a batch of value columns, with the row ids last, into a block."""

    names: list[str]
    widths: list[int]
    dtype: np.dtype[Any]
    origin: str
    if_missing: str
    id_name: str = "position"
    labels: pa.Array | None = None

    def ids(self, column: pa.Array) -> Ints:
        if self.labels is None:
            return columns.to_ids(columns.plain(column), self.id_name, self.origin)
        return labels.positions(column, self.labels, self.id_name, self.origin)

    def as_they_come(self, batch: pa.RecordBatch) -> Iterator[Block]:
        """The ids may be out of order, and may repeat."""
        if batch.num_rows:
            ids, known = self.ids(batch.columns[-1]), self.labels
            yield self._block(batch, ids, ids.item if known is None else lambda at: repr(known[ids[at]].as_py()))

    def unnumbered(self, part: Iterator[pa.RecordBatch], place: Place) -> Iterator[Block]:
        """For batches that have no ids. The blocks get distinct ones, which mean nothing."""
        seen = 0
        for batch in filter(len, part):
            ids = (place.number << _PARTITION_BITS) + np.arange(seen, seen + len(batch))
            yield self._block(batch, ids, ids.item)
            seen += len(batch)

    def _block(self, batch: pa.RecordBatch, ids: Ints, row_of: Any) -> Block:
        allows_nulls = self.if_missing != "refuse"
        floats = batch.select(range(len(self.widths)))
        if allows_nulls and floats.num_columns > 1 and set(floats.schema.types) <= {pa.float32(), pa.float64()}:
            data = floats.to_tensor(null_to_nan=True).to_numpy().astype(self.dtype, copy=False)
            return missing.checked(Block(ids, data), self.origin, self.if_missing, row_of=row_of)
        pieces = [
            columns.to_rows(columns.plain(column), width, self.dtype, row_of, name, self.origin, allows_nulls)
            for column, width, name in zip(batch.columns, self.widths, self.names, strict=False)
        ]
        data = blocks.beside(pieces)
        data = blocks.dense(data) if self.if_missing == "unknown" else data  # a sparse vector's zeros are known
        return missing.checked(Block(ids, data), self.origin, self.if_missing, row_of=row_of)

    def __call__(self, batch: pa.RecordBatch) -> Iterator[Block]:
        return (blocks.ordered(block.index, block.data) for block in self.as_they_come(batch))


@dataclass(frozen=True)
class Scan:
    """How to read the rows, and what a first look at them found."""

    stream: Input  # of batches, whose last column holds the rows' ids
    columns: list[int]  # of the table, whose values and ids those are
    decoder: Decoder
    batch_rows: int
    packing: Packing
    coverage: Coverage
    rows: int  # of the table, which has more than ``coverage`` if ids repeat
    nbytes: float
    has_ids: bool  # in a column of the table
    in_place: bool  # whether each row's id is its position in the table
    census: Census | None = None
    rising: bool = False  # whether it is known that each id is above the one before
    came_sorted: bool | None = None  # the same of this one reading, which may have no set order. None if not looked at.
    unnumbered: Stream | None = None  # of blocks, where numbering the rows costs more and has been put off
    work_done: tuple[Work, Any] | None = None


@dataclass(frozen=True)
class _Ids:
    """What a pass over the ids alone has found."""

    coverage: Coverage
    rows: int
    are_positions: bool
    stretches: list[tuple[int, int, int]] | None  # each batch's place in the table, first and last id, if its ids rise

    @staticmethod
    def merge(*seen: _Ids) -> _Ids:
        all_rise = all(each.stretches is not None for each in seen)
        return _Ids(
            Coverage.union([each.coverage for each in seen]),
            sum(each.rows for each in seen),
            all(each.are_positions for each in seen),
            [stretch for each in seen for stretch in each.stretches or ()] if all_rise else None,
        )

    @property
    def are_rising(self) -> bool:
        return self.stretches is not None and all(a[2] < b[1] for a, b in itertools.pairwise(sorted(self.stretches)))


def _ids(table: Table, ids: int | None, decoder: Decoder) -> _Ids:
    if ids is None and table.length is not None:
        return _Ids(Coverage(np.zeros(1, np.int64), np.array([table.length])), table.length, True, None)
    numbered = ids is None or table.length is not None

    def look(part: Iterator[pa.RecordBatch], place: Place) -> Iterator[_Ids]:
        for number, batch in enumerate(filter(len, part), place.number << _PARTITION_BITS):
            found, positions = decoder.ids(batch.column(0)), batch.columns[-1]
            stretch = positions[0].as_py() if numbered else number, int(found[0]), int(found[-1])
            stretches = [stretch] if np.all(found[1:] > found[:-1]) else None
            yield _Ids(Coverage.of(found), len(found), numbered and np.array_equal(found, positions), stretches)

    batches = table.batches([] if ids is None else [ids], numbered, _ID_BATCH).stream()
    if table.is_at_hand and 8 * (table.length or 0) <= limits.RESIDENT_BYTES:
        batches = dataclasses.replace(batches, placement=Placement.RESIDENT)
    return engine.fold(
        batches.map_places(look), lambda part: _Ids.merge(*part), _Ids.merge, nbytes=1000, what="reading the row ids"
    )


def _by_position(count: int) -> Coverage:
    return Coverage(np.zeros(1, np.int64), np.array([count])) if count else Coverage.union([])


def _surveyed(rows: Stream, work: Work | None, origin: str) -> tuple[Survey, tuple[Work, Any] | None]:
    items = Input(lambda _: rows, pace=0.0)
    if work is None:
        return decoding.survey(items, lambda block: [block], origin=origin), None
    found, result = first_read.survey(items, work, origin)
    return found, None if result is None or found.is_sparse else (work, result)


def scan(table: Table, values: list[int], ids: int | None, decoder: Decoder, work: Work | None) -> Scan:
    """Reads only the ids, unless some rows may be sparse or there is ``work`` to do with them."""
    width, dtype, chosen = sum(decoder.widths), decoder.dtype, values + ([] if ids is None else [ids])
    may_be_sparse = any(columns.is_vector(table.types[i]) and table.may_be_sparse(i) for i in values)
    may_be_sparse = may_be_sparse and decoder.if_missing != "unknown"
    batch_rows = blocks.rows_per_block(min(width, 4096) if may_be_sparse else width, dtype.itemsize)
    work = work if work is not None and (ids is not None or not work.needs_ids) else None
    if ids is None and table.can_skip_numbering(will_read=work is not None):
        with contextlib.suppress(DataError):  # only numbered rows can say which one is at fault
            return _scan_unnumbered(table, values, decoder, batch_rows, work, may_be_sparse)
    positions = len(values) if decoder.labels is None else None  # Spark cannot find a row's position from its label
    stream = table.batches(chosen, ids is None, batch_rows, positions)
    how = stream, chosen, decoder, batch_rows
    if may_be_sparse or work is not None:
        rows = stream.stream().flat_map(lambda batch, decoder: decoder.as_they_come(batch), decoder)
        found, work_done = _surveyed(rows, work, table.origin)
        packing, census = packing_of(width, found.is_sparse, dtype), found.census
        size = found.coverage, census.rows, census.nbytes
        return Scan(*how, packing, *size, ids is not None, ids is None, census, work_done=work_done)
    seen = _ids(table, ids, decoder)
    size = seen.coverage, seen.rows, seen.rows * (width * dtype.itemsize + 8)
    in_place = seen.are_positions and decoder.labels is None
    rising = seen.are_rising and (ids is None or table.length is not None)
    packing = packing_of(width, False, dtype)
    return Scan(*how, packing, *size, ids is not None, in_place, rising=rising, came_sorted=seen.are_rising)


def _scan_unnumbered(
    table: Table, values: list[int], decoder: Decoder, batch_rows: int, work: Work | None, may_be_sparse: bool
) -> Scan:
    width, dtype = sum(decoder.widths), decoder.dtype
    rows = table.batches(values, False, batch_rows).stream().map_places(decoder.unnumbered)
    if may_be_sparse or work is not None:
        found, work_done = _surveyed(rows, work, table.origin)
        count, nbytes, census, is_sparse = found.census.rows, found.census.nbytes, found.census, found.is_sparse
    else:
        count, work_done = table.count(), None
        nbytes, census, is_sparse = count * (width * dtype.itemsize + 8), None, False
    how = table.numbered_later(values, batch_rows, count), values, decoder, batch_rows
    packing, size = packing_of(width, is_sparse, dtype), (_by_position(count), count, nbytes)
    unnumbered = None if is_sparse else rows
    return Scan(*how, packing, *size, False, True, census, unnumbered=unnumbered, work_done=work_done)


def source_of(table: Table, scan: Scan, count: int) -> Source:
    packing, decoder, reader = scan.packing, scan.decoder, None
    if scan.in_place:
        values = scan.columns[: len(decoder.widths)]
        reader = table.reader(values, scan.batch_rows, lambda batch: map(packing.conform, decoder(batch)))
    source: Source
    if reader is not None:
        source = Ranged(reader, count, packing, nbytes=scan.nbytes, pace=scan.stream.pace)
    else:
        source = decoding.decoded(
            scan.stream,
            lambda batch, decode: decode(batch),
            decoder,
            count=count,
            packing=packing,
            nbytes=scan.nbytes,
            rising=scan.in_place or scan.rising,
        )
    source.stored = min(scan.coverage.rows, source.stored)
    if scan.coverage.repeated is not None and source.reader is None:
        return shuffle.regrouped(source)
    if packing.is_sparse and source.learnt.census is None and scan.census is not None:
        source.learn_census(scan.census)
    if scan.work_done is not None:
        scan.work_done[0].leave(source, scan.work_done[1])
    source.unnumbered = scan.unnumbered
    if table.reads_columns_apart and not packing.is_sparse and (scan.in_place or scan.rising):
        source.narrowed = functools.partial(_narrowed, table, scan, count)
    if not packing.is_sparse and (first_batches := table.first_rows_of(scan.columns, not scan.has_ids)) is not None:
        source.first_rows = lambda rows: blocks.joined([found for b in first_batches(rows) for found in decoder(b)])
    return source


def _narrowed(table: Table, scan: Scan, count: int, wanted: Ints | None) -> tuple[Source, Ints | None]:
    """`Source.narrowed`, for a table whose ids rise, so that a row's rank among the ids is its position."""
    whole = scan.decoder
    edges = np.cumsum([0, *whole.widths])
    owners = np.arange(len(whole.widths)) if wanted is None else np.searchsorted(edges, wanted, side="right") - 1
    used = np.unique(owners).tolist() or [0]
    widths = [whole.widths[i] for i in used]
    decoder = Decoder([whole.names[i] for i in used], widths, whole.dtype, whole.origin, whole.if_missing)
    packing = packing_of(sum(widths), False, whole.dtype)
    batch_rows = blocks.rows_per_block(packing.width, whole.dtype.itemsize)
    reader = table.reader(
        [scan.columns[i] for i in used], batch_rows, lambda batch: map(packing.conform, decoder(batch))
    )
    assert reader is not None
    nbytes = scan.rows * (packing.width * whole.dtype.itemsize + 8)
    by_position = View(Ranged(reader, scan.rows, packing, nbytes=nbytes, pace=scan.stream.pace))
    source = gaps.opened(by_position, Present.of(scan.coverage, count), None).source
    if wanted is None:
        return source, None
    return source, wanted - edges[owners] + np.cumsum([0, *widths])[np.searchsorted(used, owners)]
