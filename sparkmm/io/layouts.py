"""Decide whether a table is a grid or a list of entries. If it could be either, ask."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Sequence

import pyarrow as pa

from sparkmm import text
from sparkmm.distributed import first_read
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import DataError, UsageError
from sparkmm.io import columns, entry_tables, grids, labels
from sparkmm.io.options import Options, find
from sparkmm.io.table import Table

_SMALL_GRID_ROWS = 32
_NUMBER = re.compile(r"[+-]?(?!0[0-9])([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")  # 007 is an id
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


def _how_to_give_entries(table: Table) -> str:
    names = dict(zip(("row", "column", "value"), (table.names[i] for i in table.ordinary()), strict=False))
    flags = " ".join(f"--{role} {shlex.quote(name)}" for role, name in names.items())
    keywords = ", ".join(f"{role}={name if not table.has_names else repr(name)}" for role, name in names.items())
    return f"For entries, give {flags} ({keywords}), and --relabel to number only the ids in use."


def _ask(table: Table) -> DataError:
    return DataError(
        f"{table.origin} could be a list of entries or a grid of values. {_how_to_give_entries(table)} "
        'For a grid, give --layout grid (layout="grid").'
    )


def _refuse_numbers_held_as_text(table: Table, could_be_entries: bool) -> None:
    """For a table that cannot be read as it is: if its text spells numbers, their type is the cause to name."""
    texts = [i for i in table.ordinary() if columns.is_text(table.types[i])]
    first = table.first_row(texts) if texts else None
    cells = {} if first is None else {i: str(column[0].as_py()) for i, column in zip(texts, first.columns, strict=True)}
    numbers = [i for i, cell in cells.items() if _NUMBER.fullmatch(cell.strip())]
    if not numbers:
        return
    could_be_ids = could_be_entries and set(numbers) <= set(table.ordinary()[:2])
    as_ids = f" They may stay text if they are ids. {_how_to_give_entries(table)}" if could_be_ids else ""
    raise DataError(
        f"{table.origin} holds numbers as text: the type of {text.listing(table.names[i] for i in numbers)} is string, "
        f"with values such as {cells[numbers[0]]!r}. Cast them to numbers first, with cast('double') in Spark or "
        f"astype(float) in pandas.{as_ids}"
    )


def _with_vector_as_columns(table: Table, options: Options) -> Options:
    """A vector column named as the column, or the value, can only mean the column to use."""
    for role in ("column", "value") if options.layout != "entries" else ():
        name = getattr(options, role)
        if name is not None and columns.is_nested(table.types[find(name, table.names, table.origin)]):
            options = dataclasses.replace(options, **{"columns": [name], role: None})  # type: ignore[arg-type]
    return options


def _is_entries(table: Table, options: Options) -> bool:
    for_entries = options.column is not None or options.value is not None or options.symmetric
    if options.layout == "grid" and for_entries:
        raise UsageError("column, value and symmetric apply to entries, not to a grid. Choose columns with columns=.")
    if options.layout == "entries" or for_entries:
        return True
    if any(given is not None for given in (options.layout, options.columns, options.drop, options.row)):
        return False
    if entry_tables.self_named(table):
        return True
    if options.base is not None and len(table.ordinary()) in (2, 3):  # only entries have a base
        return True
    if not table.declared_shape and _could_be_entries(table):
        _refuse_numbers_held_as_text(table, could_be_entries=True)
        raise _ask(table)
    return False


def read(table: Table, options: Options, work: first_read.Work | None = None) -> Labelled:
    """The read that finds a grid's shape also does the ``work``, if it can."""
    if options.names is not None:
        table.rename(list(options.names))
    if options.row is not None:
        labels.keep_as_written(table, find(options.row, table.names, table.origin))
    options = _with_vector_as_columns(table, options)
    if _is_entries(table, options):
        return entry_tables.read(table, options)
    if options.base is not None:
        raise UsageError(
            f"base applies to entries, and {table.origin} is read as a grid. If it lists entries, name their "
            "columns with row=, column= and value=."
        )
    if all(columns.is_text(table.types[i]) for i in table.ordinary()):
        _refuse_numbers_held_as_text(table, could_be_entries=False)
    return grids.read(table, options, work=work)
