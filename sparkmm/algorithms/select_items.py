"""SELECT on things that are not terms: a weighted sample of an RDD's items, or of a matrix's entries."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparkmm import engine
from sparkmm.distributed import passes
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.maths import blocks, streams
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.reservoirs import Selected

_BATCH = 2**12


def _checked(weights: Any, count: int, item: Callable[[int], Any]) -> Floats:
    def refuse(at: int, found: Any) -> DataError:
        shown = " ".join(repr(item(at)).split())[:80]
        return DataError(f"A weight must be a finite number that is not negative, but that of {shown} is {found!r}.")

    values: Any
    try:
        values = np.asarray(weights)
        values = values.astype(np.float64) if values.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is not None and values.shape != (count,) and not isinstance(weights, list):
        raise DataError(
            "For a matrix, weight takes an array of values and must give an array of as many weights, as np.abs does."
        )
    if values is None or values.shape != (count,):
        listed = weights if isinstance(weights, list) else [weights]
        at = next((i for i, x in enumerate(listed) if not isinstance(x, int | float | np.floating | np.integer)), 0)
        raise refuse(at, listed[at])
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise refuse(int(bad[0]), weights[bad[0]] if isinstance(weights, list) else float(values[bad[0]]))
    return values


def items(rdd: Any, size: int, weight: Callable[[Any], float], seed: int) -> Selected:
    """An item's id is its partition and its place there. Column 1 holds the items."""
    key = streams.key(seed, streams.Stage.SELECT)

    def offers(part: Iterator[Any], place: engine.Place) -> Iterator[tuple[Any, ...]]:
        start = place.number << 40
        while batch := list(itertools.islice(part, _BATCH)):
            weights = _checked([weight(item) for item in batch], len(batch), batch.__getitem__)
            yield start + np.arange(len(batch)), weights, np.fromiter(batch, object, len(batch))
            start += len(batch)

    offered = engine.spark().from_rdd(rdd, iter).stream().map_places(offers)
    return engine.fold(offered, Selected.of, Selected.merge, size, key, nbytes=200.0 * size, what="selecting")


def entries(view: View, size: int, weight: Callable[[Floats], Any], seed: int) -> Selected:
    """Columns 1 to 3 hold each entry's row, column and value."""
    key, transposed = streams.key(seed, streams.Stage.SELECT), view.transposed

    def offer(block: Block) -> tuple[Any, ...]:
        rows, columns, values = blocks.entries(block)
        rows, columns = (columns, rows) if transposed else (rows, columns)
        live = values != 0
        rows, columns, values = rows[live], columns[live], values[live].astype(np.float64)
        with np.errstate(over="ignore"):
            weights = _checked(weight(values), len(values), lambda i: (int(rows[i]), int(columns[i]), float(values[i])))
        return streams.hashed(key, rows, columns).view(np.int64), weights, rows, columns, values

    def fill(part: Iterator[Block]) -> Selected:
        return Selected.of(map(offer, blocks.split_all(part)), size, key)

    return passes.fold(view.source, fill, Selected.merge, nbytes=56.0 * size, what="selecting")
