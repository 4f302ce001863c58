"""One-pass weighted samples of an RDD's items, a matrix's entries, and a product's terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine import folding, jobs, parts
from sparkmm.engine.pairing import Pair, Pairs
from sparkmm.engine.source import Source, View, nothing
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels, norms, streams
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.reservoirs import Reservoir

if TYPE_CHECKING:
    from pyspark import RDD

_BATCH = 2**12


@dataclass(frozen=True, eq=False)
class Held:
    """A reservoir, and what its ids stand for: batches of ids, each with columns that can be indexed like it."""

    reservoir: Reservoir
    batches: tuple[tuple[Any, ...], ...] = ()

    def offered(self, ids: Ints, weights: Floats, key: int, *columns: Any) -> Held:
        reservoir = self.reservoir.offered(ids, weights, key)
        if reservoir.ids is self.reservoir.ids:
            return Held(reservoir, self.batches)
        held = Held(reservoir, self.batches + Held(reservoir, ((ids, *columns),)).pruned().batches)
        return held.pruned() if sum(len(batch[0]) for batch in held.batches) > 1.5 * reservoir.size else held

    def pruned(self) -> Held:
        wanted = np.unique(self.reservoir.ids)

        def cut(batch: tuple[Any, ...]) -> tuple[Any, ...]:
            places = np.flatnonzero(wanted[np.searchsorted(wanted, batch[0]) % len(wanted)] == batch[0])
            return tuple(column[places] for column in batch)

        return Held(self.reservoir, tuple(batch for batch in map(cut, self.batches) if len(batch[0])))

    def first(self, size: int) -> Held:
        """What a reservoir of at most ``size`` would hold."""
        held = self.reservoir
        if size >= held.size:
            return self
        fewer = Reservoir(size, held.total, held.times[:size], held.ids[:size], held.weights[:size])
        return Held(fewer, self.batches).pruned()

    def merge(self, other: Held) -> Held:
        return Held(self.reservoir.merge(other.reservoir), self.batches + other.batches).pruned()

    def drawn(self, column: int) -> Any:
        """One column's value for each draw."""
        ids, values = (np.concatenate([batch[i] for batch in self.batches]) for i in (0, column))
        order = np.argsort(ids)
        return values[order[np.searchsorted(ids, self.reservoir.ids, sorter=order)]]


def _filled(offers: Iterable[tuple[Any, ...]], size: int, key: int) -> Held:
    held = Held(Reservoir(size))
    for ids, weights, *columns in offers:
        held = held.offered(ids, weights, key, *columns)
    return held.pruned()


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


def items(rdd: RDD[Any], size: int, weight: Callable[[Any], float], seed: int) -> Held:
    """An item's id is its partition and its place there. Column 1 holds the items."""
    key = streams.key(seed, streams.Stage.SELECT)

    def offers(number: int, part: Iterator[Any]) -> Iterator[tuple[Any, ...]]:
        start = number << 40
        while batch := list(itertools.islice(part, _BATCH)):
            weights = _checked([weight(item) for item in batch], len(batch), batch.__getitem__)
            yield start + np.arange(len(batch)), weights, np.fromiter(batch, object, len(batch))
            start += len(batch)

    parts.require_running(rdd.context)
    with jobs.job("selecting"):
        partials = rdd.mapPartitionsWithIndex(lambda number, part: [_filled(offers(number, iter(part)), size, key)])
        return folding.tree_merge(partials, Held.merge, 200.0 * size) or Held(Reservoir(size))


def entries(view: View, size: int, weight: Callable[[Floats], Any], seed: int) -> Held:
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

    def fill(part: Iterator[Block]) -> Held:
        return _filled(map(offer, blocks.split_all(part)), size, key)

    return folding.fold(view.source, fill, Held.merge, nbytes=56.0 * size, what="selecting")


def terms_bytes(a: Source, b: Source, size: int) -> float:
    return 24.0 * size + sum(folding.size_of_rows(source, size) for source in {a, b})


def term_offer(pair: Pair, same: bool) -> tuple[Any, ...]:
    """The terms' ids and weights, and the rows behind them."""
    left = norms.row_norms(pair[0].data)
    with np.errstate(over="ignore"):
        weights = left * (left if same else norms.row_norms(pair[1].data))
    if not np.isfinite(weights).all():
        raise kernels.overflow()
    return pair[0].index, weights, pair[0].data, *([] if same else [pair[1].data])


def terms(a: Source, b: Source, size: int, seed: int, attempt: int) -> tuple[Reservoir, Block, Block]:
    """Terms of ``aᵀb`` in proportion to their weight, and each operand's rows for them."""
    key, same = streams.key(seed, streams.Stage.SELECT, attempt), a is b

    def fill(part: Iterator[Pair]) -> Held:
        return _filled((term_offer(pair, same) for pair in part), size, key)

    early: Held | None = a.kept().pop(("selected", seed), None)  # see `first_read`
    if early is not None and same and not attempt and early.reservoir.size >= size:
        held = early.first(size)
    else:
        held = folding.fold(Pairs(a, b), fill, Held.merge, nbytes=terms_bytes(a, b, size), what="selecting terms")
    if not math.isfinite(held.reservoir.total):
        raise kernels.overflow()

    def rows(source: Source, column: int) -> Block:
        found = [source.packing.conform(Block(batch[0], batch[column])) for batch in held.batches]
        return blocks.joined(found or [nothing(source.packing)])

    left = rows(a, 1)
    return held.reservoir, left, left if same else rows(b, 2)
