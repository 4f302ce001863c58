"""Decide whether a table is a grid or a list of entries. If it could be either, ask."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Sequence

import pyarrow as pa

from sparkmm.errors import DataError, UsageError
from sparkmm.io import columns, entry_tables, grids
from sparkmm.io.options import Options, find
from sparkmm.io.table import Table
from sparkmm.matrices import Matrix

_SMALL_GRID_ROWS = 32
_ENTRY_NAMES = (["row", "column", "value"], ["row", "col", "value"], ["i", "j", "value"])
_ID_WORDS = "id index row col column user item movie film product doc document term node src dst source target from to"


def sound_like_ids(names: Sequence[str], strictly: bool = False) -> bool:
    """Whether a name is one that ids have, or, unless ``strictly``, holds such a word."""
    words = [name if strictly else re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]", " ", name) for name in names]
    found = {word for name in words for word in name.lower().split()}
    return bool(found & {*_ID_WORDS.split()}) if not strictly else bool(found & {"id", "index"})


def _could_be_entries(table: Table) -> bool:
    ordinary = table.ordinary()
    if not 2 <= len(ordinary) <= 6 or any(columns.is_nested(table.types[i]) for i in ordinary):
        return False
    ids = [table.types[i] for i in ordinary[:2]]
    if any(pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_boolean(kind) for kind in ids):
        return False
    if table.has_names and all(sound_like_ids([table.names[i]]) for i in ordinary[:2]):
        return True
    if table.index or table.has_labels or len(ordinary) > 4:
        return False
    hinted = table.has_names and sound_like_ids([table.names[i] for i in ordinary[:2]])
    return hinted or not columns.is_number(ids[1]) or table.first_rows > _SMALL_GRID_ROWS


def _ask(table: Table) -> DataError:
    names = dict(zip(("row", "column", "value"), (table.names[i] for i in table.ordinary()), strict=False))
    flags = " ".join(f"--{role} {shlex.quote(name)}" for role, name in names.items())
    keywords = ", ".join(f"{role}={name if not table.has_names else repr(name)}" for role, name in names.items())
    return DataError(
        f"{table.origin} could be a list of entries or a grid of values. For entries, give {flags} ({keywords}), "
        'and --relabel to number only the ids in use. For a grid, give --layout grid (layout="grid").'
    )


def read(table: Table, options: Options) -> Matrix:
    if options.names is not None:
        table.rename(list(options.names))
    # A vector column named as the column, or the value, can only mean the column to use.
    for role in ("column", "value"):
        name = getattr(options, role)
        if (
            name is not None
            and options.layout != "entries"
            and columns.is_nested(table.types[find(name, table.names, table.origin)])
        ):
            options = dataclasses.replace(options, **{"columns": [name], role: None})  # type: ignore[arg-type]
    for_entries = options.column is not None or options.value is not None or options.symmetric
    if options.layout == "grid" and for_entries:
        raise UsageError("column, value and symmetric apply to entries, not to a grid. Choose columns with columns=.")
    undecided = options.layout is None and options.columns is None and options.drop is None and options.row is None
    self_named = [table.names[i].lower() for i in table.ordinary()] in _ENTRY_NAMES
    if options.layout == "entries" or for_entries or (undecided and self_named):
        return entry_tables.read(table, options)
    if undecided and not table.declared_shape and _could_be_entries(table):
        raise _ask(table)
    return grids.read(table, options)
