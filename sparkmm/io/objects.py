"""Recognise another library's object by its class's name, so that the library need not be imported."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from sparkmm.distributed import first_read
from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import UsageError
from sparkmm.io import dataframes, footers, layouts, memory, mllib, pandas_frames, rdds, row_ids, scanned
from sparkmm.io.options import TABLE_OPTIONS, Options


def read(x: Any, options: Options, work: Callable[[], first_read.Work | None] = lambda: None) -> Labelled:
    """``work`` gives what the read that finds the shape of an RDD or a DataFrame is to do besides."""
    kinds = {(kind.__module__.split(".")[0], kind.__name__) for kind in type(x).__mro__}
    module = type(x).__module__
    if kinds & {("pandas", "DataFrame"), ("pandas", "Series")}:
        options.allow("a DataFrame", *TABLE_OPTIONS)
        return pandas_frames.read(x, options)
    if ("pyspark", "DataFrame") in kinds:
        options.allow("a DataFrame", *TABLE_OPTIONS)
        return from_frame(x.to_spark() if module.startswith("pyspark.pandas") else x, options, work())
    if ("pyspark", "RDD") in kinds:
        return rdds.read(x, options, work())
    for name in mllib.KINDS:
        if ("pyspark", name) in kinds:
            return mllib.read(x, name, options)
    if hasattr(x, "__array__") or hasattr(x, "toArray"):
        return memory.from_dense(x.toArray() if hasattr(x, "toArray") else x, options)
    raise UsageError(
        f"Cannot make a matrix from {type(x).__name__}. Pass a NumPy, SciPy, pandas, Spark or MLlib object."
    )


def from_frame(
    frame: Any,
    options: Options,
    work: first_read.Work | None,
    origin: str = "The DataFrame",
    described: dict[str, Any] | None = None,
) -> Labelled:
    """``described`` is what sparkmm saved with a table."""
    table = dataframes.FrameTable(frame, origin)
    footers.describe_frame(table, table.frame)
    if described:
        footers.declare(table, described)
    if (in_files := scanned.as_files(table)) is not None:
        with contextlib.suppress(scanned.NeedsSpark):
            return row_ids.restore(layouts.read(in_files, options), in_files, options)
    return row_ids.restore(layouts.read(table, options, work), table, options)
