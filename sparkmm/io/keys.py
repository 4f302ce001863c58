"""Folders named ``key=value``. A key is a column that can be named, and is never used unless it is."""

from __future__ import annotations

import dataclasses
import re
import urllib.parse
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkmm import text
from sparkmm.engine import Input, Reader
from sparkmm.errors import DataError
from sparkmm.io import trees
from sparkmm.io.entry_tables import ENTRY_NAMES
from sparkmm.io.options import Name, Options, find, find_all
from sparkmm.io.table import Table
from sparkmm.maths.blocks import Block, Ints

_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBERS = ((r"[+-]?[0-9]{1,18}", int), (r"[+-]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]{1,15})([eE][+-]?[0-9]{1,2})?", float))
_ENTRY_ROLES = ("row", "column", "value")


def in_paths(paths: Sequence[str], base: str) -> dict[str, pa.Array]:
    """Each key's value for each file, from the folders under ``base`` and those that ``base`` ends in."""
    start, found = len(trees.above_keys(base)), []
    for path in paths:
        pairs = (name.split("=", 1) for name in path[start:].split("/")[:-1] if trees.is_key_folder(name))
        found.append({urllib.parse.unquote(key): urllib.parse.unquote(value) for key, value in pairs})
    names = dict.fromkeys(name for own in found for name in own)
    return {name: _typed([None if own.get(name) in ("", _NULL) else own.get(name) for own in found]) for name in names}


def _typed(values: list[str | None]) -> pa.Array:
    """Numbers if all the values are, unless two spellings, such as 7 and 007, would then become one."""
    spellings = {value for value in values if value is not None}
    for pattern, number in _NUMBERS if spellings else ():
        if all(re.fullmatch(pattern, value) for value in spellings) and len({*map(number, spellings)}) == len(
            spellings
        ):
            return pa.array([None if value is None else number(value) for value in values])
    return pa.array(values, pa.string())


def unused_note(names: Sequence[str]) -> tuple[str, ...]:
    return (f"folder keys not used: {text.listing(names, 3)}",) if names else ()


def added(table: Table, keys: dict[str, pa.Array], paths: Sequence[str], options: Options) -> tuple[Table, Options]:
    """The table with the keys that ``options`` or its index name, and options that mean the same for that table.

    ``keys`` has a value for each of ``paths``. Where the files have a column of a key's name, that column is meant.
    """
    if keys and options.names is not None:
        table.rename(list(options.names))
    keys = {name: values for name, values in keys.items() if name not in table.names}
    if not keys:
        return table, options
    ordinary = {table.names[i] for i in table.ordinary()}
    undecided = not {*options.given()} & {*_ENTRY_ROLES, "columns", "drop"} and options.layout != "grid"
    spelt = {name.lower(): name for name in (*keys, *ordinary)}
    for row, column, value in ENTRY_NAMES if undecided else ():
        if {name.lower() for name in ordinary} < {row, column, value} <= set(spelt):  # entries, partitioned by one
            options = dataclasses.replace(options, row=spelt[row], column=spelt[column], value=spelt[value])
    if options.layout == "entries" and len(ordinary) == 2 and not {*options.given()} & {*_ENTRY_ROLES}:
        warnings.warn(
            f"{table.origin} has two columns, which were read as ids, so each entry counts 1. To use the folder key "
            f"{next(iter(keys))!r}, name the columns with row=, column= and value=.",
            stacklevel=2,
        )
    chosen = {
        role: _by_name(getattr(options, role), role, table, list(keys)) for role in (*_ENTRY_ROLES, "columns", "drop")
    }
    named = {*table.index_names, *(name for names in chosen.values() for name in names)}
    table.notes += unused_note([name for name in keys if name not in named])
    if not named & set(keys):
        return table, options
    changes: dict[str, Any] = {
        role: names[0] if role in _ENTRY_ROLES else names for role, names in chosen.items() if names
    }
    used = {name: values for name, values in keys.items() if name in named}
    return KeyedTable(table, used, paths), dataclasses.replace(options, **changes)


def _by_name(wanted: Sequence[Name] | Name | None, role: str, table: Table, keys: list[str]) -> list[Name]:
    """The columns that an option chooses. Positions, such as -1 and "1:", count only the files' own columns."""
    found: list[Name] = []
    for item in () if wanted is None else [wanted] if isinstance(wanted, str | int) else wanted:
        try:
            own = [find(item, table.names, "")] if role in _ENTRY_ROLES else find_all([item], table.names, "")
        except DataError:
            if re.fullmatch(r"-?\d+", str(item)):
                find(item, table.names, table.origin)
            own = []
            names = [*table.names, *keys]
            found.append(names[find(item, names, table.origin)])
        if item in keys and own:  # a column differs from the key only in letter case
            found.append(item)
        else:
            found += [table.names[i] if table.names.count(table.names[i]) == 1 else i for i in own]
    return found


@dataclass(frozen=True)
class _Adder:
    """Turns a numbered batch of the files' columns into one with keys, which it finds from the rows' positions."""

    ends: Ints  # of each file's rows
    sources: list[int | pa.Array]  # for each column, its place in the batch, or its value for each file

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        owners = np.searchsorted(self.ends, batch.columns[-1].to_numpy(), side="right")
        arrays = [batch.columns[source] if isinstance(source, int) else source.take(owners) for source in self.sources]
        return pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))])


class KeyedTable(Table):
    """A table of files, with keys as its last columns."""

    def __init__(self, table: Table, keys: dict[str, pa.Array], paths: Sequence[str]) -> None:
        rows = table.rows_per_file()
        vars(self).update({name: value for name, value in vars(table).items() if not name.startswith("_")})
        self._table, self._own = table, len(table.names)
        self._ends = np.cumsum([rows[path] for path in paths])
        self._values = list(keys.values())
        self.names, self.types = [*table.names, *keys], [*table.types, *(values.type for values in self._values)]
        self.keys = range(self._own, len(self.names))
        if set(keys) & set(table.index_names):
            self.index = [self.names.index(name) for name in table.index_names if name in self.names]

    def _split(self, columns: Sequence[int], numbered: bool) -> tuple[list[int], _Adder]:
        own = [i for i in columns if i < self._own]
        sources = [own.index(i) if i < self._own else self._values[i - self._own] for i in columns]
        return own, _Adder(self._ends, sources + ([len(own)] if numbered else []))

    def first_row(self, columns: Sequence[int]) -> pa.RecordBatch | None:
        own, add = self._split(columns, False)
        first = self._table.first_row(own or [0])
        if first is None:
            return None
        arrays = [*first.columns[: len(own)], pa.array([0])]
        return add(pa.record_batch(arrays, [f"c{i}" for i in range(len(arrays))]))

    def batches(self, columns: Sequence[int], numbered: bool, batch_rows: int, ids: int | None = None) -> Input:
        own, add = self._split(columns, numbered)
        if len(own) == len(columns):
            return self._table.batches(columns, numbered, batch_rows, ids)
        source = None if ids is None else add.sources[ids]
        return self._table.batches(own, True, batch_rows, source if isinstance(source, int) else None).map(add)

    def may_be_sparse(self, column: int) -> bool:
        return self._table.may_be_sparse(column)

    def as_text(self, column: int) -> bool:
        if column >= self._own or not self._table.as_text(column):
            return False
        self.types[column] = self._table.types[column]
        return True

    def checked_labels(self, labels: pa.Array) -> None:
        self._table.checked_labels(labels)

    def reader(
        self, columns: Sequence[int], batch_rows: int, decode: Callable[[pa.RecordBatch], Iterable[Block]]
    ) -> Reader | None:
        own, add = self._split(columns, True)
        return self._table.reader(own, batch_rows, lambda batch: decode(add(batch)))
