"""Which of a grid's columns hold its values, and which names its rows."""

from __future__ import annotations

import shlex
import warnings
from dataclasses import dataclass

import pyarrow as pa

from sparkmm import text
from sparkmm.errors import DataError, UsageError
from sparkmm.io import columns
from sparkmm.io.options import Options, find, find_all
from sparkmm.io.table import Table

_ID_NAMES = ("index", "id", "row", "row_id", "row_index")
_OUR_COLUMNS = ["index", "label", "values"]


@dataclass(frozen=True)
class Choice:
    """Positions of columns in the table."""

    values: list[int]
    ids: int | None
    ids_are_guessed: bool  # from the column's name
    ids_are_labels: bool  # and not positions
    index: list[int]  # the levels of a pandas index, which name the rows where no column of ids does
    unused: list[int]  # those that were passed over without being asked to
    is_part: bool  # whether the user picked some of the columns, so that a shape saved with the table is not the grid's


def choose(table: Table, options: Options) -> Choice:
    chosen, dropped = (find_all(names, table.names, table.origin) for names in (options.columns, options.drop))
    ids = _id_column(table, options, chosen + dropped)
    if options.relabel and ids is None:
        raise UsageError(f"relabel needs ids, and {table.origin} is read as a grid with none. Name them with row=.")
    values = _value_columns(table, chosen, dropped + ([] if ids is None else [ids]))
    if not chosen:
        _warn_of_ids_as_values(table, values, "its index" if ids is None else f"the column {table.names[ids]!r}")
        _warn_of_float_ids(table, values)
    are_labels = ids is not None and (
        options.relabel or (table.names, ids) == (_OUR_COLUMNS, 1) or not columns.is_number(table.types[ids])
    )
    return Choice(
        values,
        ids,
        ids_are_guessed=ids is not None and options.row is None,
        ids_are_labels=are_labels,
        index=[i for i in table.index if ids is None and i not in dropped + chosen],
        unused=[] if chosen else [i for i in table.ordinary() if i not in {*values, *dropped, ids}],
        is_part=bool(chosen or dropped),
    )


def _id_column(table: Table, options: Options, excluded: list[int]) -> int | None:
    if options.row is not None:
        return find(options.row, table.names, table.origin)
    has_index = bool(table.index) or table.has_labels
    if table.names == _OUR_COLUMNS and table.declared_labels[0] is None and not has_index:  # from to_dataframe()
        return 1
    usable = [i for i in table.ordinary() if i not in excluded and table.has_names]
    named = [i for name in _ID_NAMES for i in usable if table.names[i].lower() == name]
    found = next((i for i in named if pa.types.is_integer(table.types[i]) or columns.is_text(table.types[i])), None)
    return None if has_index else found


def _warn_of_ids_as_values(table: Table, values: list[int], namer: str) -> None:
    """Filtering a pandas frame, or resetting its index, names its rows anew. Its ids must not silently become data."""
    for i in values:
        if table.has_names and table.names[i].lower() in _ID_NAMES and pa.types.is_integer(table.types[i]):
            name = table.names[i]
            warnings.warn(
                f"{table.origin} has its rows named by {namer}, so the column {name!r} was read as values. If it "
                f"holds ids, leave it out with drop={name!r} (--drop). If not, list it in columns= (--columns).",
                stacklevel=2,
            )


def _warn_of_float_ids(table: Table, values: list[int]) -> None:
    for i in values:
        if table.has_names and table.names[i].lower() in ("id", "row_id") and pa.types.is_floating(table.types[i]):
            name = table.names[i]
            warnings.warn(
                f"{table.origin} has floats in the column {name!r}, so it was read as values. If it holds ids, name it "
                f"with row={name!r} (--row), or leave it out with drop= (--drop).",
                stacklevel=2,
            )


def _value_columns(table: Table, chosen: list[int], excluded: list[int]) -> list[int]:
    left = [i for i in chosen or table.ordinary() if i not in excluded]
    nested = [i for i in left if columns.is_nested(table.types[i])]
    if not chosen and len(nested) > 1:
        raise DataError(
            f"{table.origin} has several vector columns: {text.listing(table.names[i] for i in nested)}. "
            f"Choose with columns= (--columns {table.names[nested[0]]})."
        )
    if not chosen and nested:
        return nested
    for i in left:
        if i not in nested and not columns.is_number(table.types[i]):
            name = shlex.quote(table.names[i])
            raise DataError(
                f"{table.origin} has the column {table.names[i]!r} of type {table.types[i]}, which is not "
                f"numbers. Leave it out with drop= (--drop {name}), or make it the row labels with row= (--row {name})."
            )
    if not left:
        raise DataError(f"{table.origin} has no columns of values.")
    return left
