"""Put into a statistic what is known of it exactly: its diagonal and its range. That can only bring it closer."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms.outcome import Outcome
from sparkmm.algorithms.statistics.kinds import Kind
from sparkmm.distributed import memory, norm_pass, observations, passes, shuffle, transformed
from sparkmm.distributed.difference import difference
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.packing import packing_of


def with_lengths(outcome: Outcome, kind: Kind, lengths: Floats, A: Labelled) -> Outcome:
    """``lengths`` are the norms of A's columns, after any centring."""
    value = outcome.value
    if value.source.stored < value.source.count:
        value = View(transformed.filled(value.source, np.zeros(value.source.width)))
    if kind.name == "covariance":
        value = _changed(value, _with_variances, (lengths / kind.divisor(lengths)) ** 2, lengths == 0)
        return dataclasses.replace(outcome, value=value, shown=value)
    value = shown = _changed(value, _as_cosines, lengths > 0)
    if kind.name == "correlation" and not lengths.all():
        constant = np.flatnonzero(lengths == 0)
        labels = observations.listed(A, rows=False).column_labels
        shown = _changed(value, _with_nan, constant)
        shown.source.undefined = (
            "This correlation has NaN for the constant columns "
            f"{text.listing((constant if labels is None else labels[constant]).tolist())}, so it cannot be an "
            "operand. Drop those columns and compute it again."
        )
    return dataclasses.replace(outcome, value=value, shown=shown)


def as_cosines(outcome: Outcome, view: View, is_exact: bool) -> Outcome:
    """For a product of the unit columns of ``view``, which may be too many for an array of their lengths."""
    value = _changed(outcome.value, _as_cosines) if is_exact else _sampled_cosines(outcome.value, view)
    return dataclasses.replace(outcome, value=value, shown=value)


def _sampled_cosines(value: View, view: View) -> View:
    """The diagonal is 1 for every column that is not all zeros, also where no sampled row met it."""
    lengths = passes.gather(norm_pass.term_norms(shuffle.by_terms(view, view).T))
    live, (count, width) = lengths.index[lengths.data[:, 0] > 0], value.shape
    if value.source.is_sparse:
        less_ones = memory.resident(blocks.from_entries(live, live, np.full(len(live), -1.0), width), count)
        return View(difference(_changed(value, _off_diagonal_cosines), View(less_ones)))
    if value.source.stored < count:
        value = View(transformed.filled(value.source, np.zeros(width)))
    return _changed(value, _as_cosines, np.isin(np.arange(count), live))


def less_outer_product(symmetric: View, vector: Floats) -> View:
    return _changed(symmetric, _less_outer, vector, dense=True)


def _changed(symmetric: View, change: Callable[..., Block], *shared: Any, dense: bool = False) -> View:
    source: Source = symmetric.source
    is_sparse = source.is_sparse and not dense
    if isinstance(source, MemorySource) and source.is_resident and not source.is_sparse:  # which takes one copy
        return View(memory.resident(change(Block(source.block.index, source.block.data.copy()), *shared), source.count))

    def apply(block: Block, *shared: Any) -> Iterator[Block]:
        step = max(1, len(block)) if is_sparse else blocks.rows_per_block(block.width, 8)
        for low in range(0, len(block), step):
            piece = block.take(slice(low, low + step))
            yield change(
                Block(piece.index, piece.data.copy() if is_sparse else np.array(blocks.dense(piece.data))), *shared
            )

    nbytes = source.nbytes if is_sparse else 8.0 * source.count * (source.width + 1)
    changed = passes.mapped(source, apply, *shared, packing=packing_of(source.width, is_sparse), nbytes=nbytes)
    if dense and not changed.is_resident:  # a column of zeros has no row in a sparse product
        changed = transformed.filled(changed, np.zeros(source.width))
    return View(changed)


def _less_outer(block: Block, vector: Floats) -> Block:
    return Block(block.index, block.data - np.outer(vector[block.index], vector))


def _with_variances(block: Block, variances: Floats, constant: Any) -> Block:
    block.data[:, constant] = block.data[constant[block.index]] = 0
    block.data[np.arange(len(block)), block.index] = variances[block.index]
    return block


def _as_cosines(block: Block, live: Any = None) -> Block:
    """Without ``live``, a zero on the diagonal is taken for that of a column of zeros."""
    data = block.data
    if block.is_sparse:
        rows, columns, values = blocks.entries(block)
        data.data[:] = np.where((rows == columns) & (values != 0), 1.0, np.clip(values, -1, 1))
        return block
    diagonal = np.arange(len(block)), block.index
    np.clip(data, -1, 1, out=data)
    data[diagonal] = data[diagonal] != 0 if live is None else live[block.index]
    return block


def _off_diagonal_cosines(block: Block) -> Block:
    rows, columns, values = blocks.entries(block)
    block.data.data[:] = np.where(rows == columns, 0.0, np.clip(values, -1, 1))
    return block


def _with_nan(block: Block, constant: blocks.Ints) -> Block:
    block.data[:, constant] = block.data[blocks.matches(block.index, constant)[0]] = np.nan
    return block
