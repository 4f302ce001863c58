"""A table with one matrix entry in each of its rows: a ratings table, or an edge list."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.distributed import assembling
from sparkmm.distributed.assembling import Entries
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError, UsageError
from sparkmm.io import columns, labels
from sparkmm.io.options import Options, find
from sparkmm.io.table import Table
from sparkmm.maths import missing
from sparkmm.maths.blocks import Ints

_BATCH = 2**18
ENTRY_NAMES = (["row", "column", "value"], ["row", "col", "value"], ["i", "j", "value"])
_RANKING_NAMES = ["row", "column", "value", "rank"]
_RELABEL = "Number only the ids in use with relabel=True (--relabel)."


@dataclass(frozen=True)
class _Decoder:
    names: list[str]
    labels: list[pa.Array | None]
    dtype: np.dtype[Any]
    symmetric: bool
    base: int
    origin: str
    if_missing: str

    def _positions(self, ids: pa.Array, name: str) -> Ints:
        found = columns.to_ids(ids, name, self.origin)
        if self.base and not found.all():
            raise DataError(f"{self.origin} has the id 0 in {name!r}, so it cannot count from 1. Leave out base=.")
        return found - self.base if self.base else found

    def __call__(self, batch: pa.RecordBatch) -> Entries:
        raw = [columns.plain(column) for column in batch.columns]
        rows, places = (
            self._positions(ids, name) if known is None else labels.positions(ids, known, name, self.origin)
            for ids, known, name in zip(raw, self.labels, self.names, strict=False)
        )
        values = np.ones(len(rows), self.dtype) if len(raw) == 2 else columns.to_numpy(raw[2], self.dtype)
        if len(refused := np.flatnonzero(missing.are_refused(values, self.if_missing))):
            row, column = (repr(ids[refused[0]].as_py()) for ids in raw[:2])
            raise missing.refusal(self.origin, values[refused[0]], row, column, nan_is="a null or NaN")
        found = Entries(rows, places, values)
        return found.mirrored() if self.symmetric else found


def self_named(table: Table) -> list[int]:
    """The columns of row ids, column ids and values, if the table has only these, or is a ranking. Else none."""
    ordinary = table.ordinary()
    names = [table.names[i].lower() for i in ordinary]
    roles = next((roles for roles in (*ENTRY_NAMES, _RANKING_NAMES) if sorted(roles) == sorted(names)), [])
    return [ordinary[names.index(role)] for role in roles[:3]]


def _choose(table: Table, options: Options) -> list[int]:
    """The columns of row ids, column ids and, if there are any, values."""
    named = [
        None if name is None else find(name, table.names, table.origin)
        for name in (options.row, options.column, options.value)
    ]
    if len({i for i in named if i is not None}) < sum(i is not None for i in named):
        raise UsageError("row, column and value must be different columns.")
    spare = [i for i in self_named(table) or table.ordinary() if i not in named]
    # Naming both ids and no value asks for ones, whatever else the table holds.
    if None not in named[:2]:
        return [i for i in named if i is not None]
    chosen = [i if i is not None else spare.pop(0) if spare else None for i in named]
    if None in chosen[:2]:
        raise DataError(
            f"{table.origin} has only the columns {text.listing(table.names)}. Entries need two columns of ids."
        )
    return [i for i in chosen if i is not None]


def _labels(table: Table, ids: list[int], options: Options) -> list[pa.Array | None]:
    is_text = [not columns.is_number(table.types[i]) for i in ids]
    if options.symmetric and (options.relabel or any(is_text)):
        return labels.distinct(table, [ids]) * 2
    found: list[pa.Array | None] = [None, None]
    wanted = []
    for side, known in enumerate(table.declared_labels):
        if known is not None and not options.relabel:
            found[side] = pa.array(known)
        elif options.relabel or is_text[side]:
            wanted.append(side)
    for side, known in zip(wanted, labels.distinct(table, [[ids[s]] for s in wanted]) if wanted else [], strict=True):
        found[side] = known
    return found


def read(table: Table, options: Options) -> Labelled:
    options.refuse("entries", "columns", "drop")
    origin, chosen = table.origin, _choose(table, options)
    if len(chosen) == 3 and not columns.is_number(table.types[chosen[2]]):
        raise DataError(
            f"{origin} has values of type {table.types[chosen[2]]} in {table.names[chosen[2]]!r}, not numbers. Cast "
            "it if it spells numbers, name another with value= (--value), or name just row= and column= to count "
            "each entry as 1."
        )
    for column in chosen[:2]:
        labels.keep_as_written(table, column)
    known, base = _labels(table, chosen[:2], options), options.base or 0
    if base and all(ids is not None for ids in known):
        raise UsageError(f"base shifts ids that are positions, and the ids of {origin} are labels. Leave out base=.")
    dtype = columns.storage_type(table.types[chosen[2]]) if len(chosen) == 3 else np.dtype(np.float64)
    dtype = dtype if len(chosen) == 3 and pa.types.is_floating(table.types[chosen[2]]) else np.dtype(np.float64)
    decoder = _Decoder([table.names[i] for i in chosen], known, dtype, options.symmetric, base, origin, options.missing)
    stream = table.batches(chosen, False, _BATCH)
    seen = assembling.extent(stream, decoder)
    declared = options.shape or (None if options.relabel else table.declared_shape)
    sizes = [seen.shape[side] if ids is None else len(ids) for side, ids in enumerate(known)]
    for side, name in enumerate(("row", "column")):
        if declared is not None and (
            sizes[side] > declared[side] or (known[side] is not None and sizes[side] != declared[side])
        ):
            has = f"{name} {sizes[side] - 1 + base}" if known[side] is None else f"{sizes[side]:,} {name} labels"
            raise DataError(f"{origin} has {has}, which does not fit the shape {text.shape(declared)}.")
    shape = declared or (sizes[0], sizes[1])
    assembling.require_indexable(shape, origin, _RELABEL)
    source = assembling.from_entries(
        stream, decoder, shape=shape, entries=seen.entries, dtype=dtype, if_missing=options.missing
    )
    rows, places = (Axis(None if ids is None else labels.as_numpy(ids), inferred=declared is None) for ids in known)
    unused = [table.names[i] for i in table.ordinary() if i not in chosen]
    notes = [
        f"{text.count(seen.entries, 'entry', 'entries')}{', mirrored' if options.symmetric else ''}",
        f"row {'ids' if known[0] is None else 'labels'} in {decoder.names[0]!r}",
        f"column {'ids' if known[1] is None else 'labels'} in {decoder.names[1]!r}",
        *(["ids count from 1"] if base else []),
        f"values in {decoder.names[2]!r}" if len(chosen) == 3 else "each counts 1",
        *([f"not used: {text.listing(unused, 3)}"] if unused else []),
    ]
    return Labelled(View(source), (rows, places), (*table.notes, *notes))
