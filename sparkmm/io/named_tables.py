"""Tables in Spark's catalogue, by name."""

from __future__ import annotations

import re
from typing import Any

from sparkmm import engine
from sparkmm.distributed.labelled import Labelled
from sparkmm.engine import Placement
from sparkmm.errors import DataError
from sparkmm.io import descriptions, exports, objects, row_ids
from sparkmm.io.options import TABLE_OPTIONS, Options

_PART = r"(\w+|`[^`]+`)"
_NAME = re.compile(rf"{_PART}(\.{_PART}){{0,2}}")


def is_one(location: str) -> bool:
    """For a path at which there is no file. Spark is not started to find out."""
    return bool(_NAME.fullmatch(location)) and not engine.is_local(Placement.ANYWHERE) and engine.has_table(location)


def read(name: str, options: Options) -> Labelled:
    options.allow("a table", *TABLE_OPTIONS)
    if not engine.has_table(name):
        raise DataError(f"Spark's catalogue has no table or view named {name}.")
    frame, description = engine.load_table(name)
    origin = f"The table {name}"
    described = descriptions.matrix_in({} if description is None else {descriptions.MATRIX_KEY: description}, origin)
    if "shape" in described and "values" in frame.columns and _rows_written(described) not in (None, _count(frame)):
        described = {"column_labels": described.get("column_labels")}  # rows have been deleted or added since
    found = objects.from_frame(frame, options, None, origin, described)
    return Labelled(found.view, found.axes, ("table", *found.notes))


def _rows_written(described: dict[str, Any]) -> int | None:
    """Of a dense matrix. None if its ids were too scattered to be saved."""
    ids = described.get("ids", [None])[0]
    return described["shape"][0] if ids is None else None if ids == row_ids.AS_WRITTEN else sum(ids[1]) - sum(ids[0])


def _count(frame: Any) -> int:
    return engine.spark().from_frame(frame).count()


def check(name: str, overwrite: bool) -> None:
    if not overwrite and engine.has_table(name):
        raise DataError(f"The table {name} exists. Replace it with overwrite=True (--overwrite).")


def write(A: Labelled, name: str, overwrite: bool) -> None:
    check(name, overwrite)
    engine.save_table(exports.to_dataframe(A), name, descriptions.of_matrix(A)[descriptions.MATRIX_KEY])
