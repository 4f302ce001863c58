"""Covariance, correlation and cosine similarity: Gram matrices of centred or scaled columns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparkmm import checks, text
from sparkmm.algorithms import costs, exact, planner, product
from sparkmm.algorithms.outcome import Exact, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.product import Multiplied
from sparkmm.algorithms.request import Request
from sparkmm.distributed import centring, gaps, memory, norm_pass, observations, passes, reads, shuffle, transformed
from sparkmm.distributed.difference import difference
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import Centred, Source, View, engine_used, remember
from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring
from sparkmm.maths.packing import packing_of


class Statistic:
    """One of the three, as the Gram matrix of transformed rows."""

    def __init__(self, name: str, A: Labelled, asked: Request, ddof: int = 1, opening_passes: int = 0) -> None:
        self._opening_passes = opening_passes
        self._observations = Observations.of(A)
        count, rows = self._observations.count, A.view.present[0]
        ddof = checks.whole_number("ddof", ddof, least=0)
        if name != "cosine" and count <= ddof:
            raise DataError(f"The {name} needs at least {text.count(ddof + 1, 'row')}, and the matrix has {count}.")
        if rows is not None and asked.given is not None and len(asked.given) == rows.size:  # one for each id
            asked = dataclasses.replace(asked, given=asked.given[rows.coverage.ids()])
        asked.require_terms(count)
        self.view = gaps.observed(A.view)
        self._name, self._matrix, self._asked, self._ddof = name, A, asked, ddof
        self._centred: Centred | None = None

    def _prepare(self) -> tuple[View, Request]:
        view, asked = self.view, self._asked
        if self._name == "cosine":
            return centring.unit_columns(shuffle.by_terms(view, view)), asked
        source = shuffle.by_rows(view)
        spread = centring.measure(source).spread
        divisor = np.where(spread > 0, spread, 1.0)
        if self._name == "covariance":
            divisor = np.full(len(spread), math.sqrt(source.count - self._ddof))
        self._centred = remember(
            source.learnt.centred, (self._name, self._ddof), lambda: centring.centred(source, divisor)
        )
        rows = self._centred.rows
        if asked.given is not None and rows.count > source.count:  # the rows of zeros, merged into one more
            asked = dataclasses.replace(asked, given=np.append(asked.given, 1.0))
        if asked.method == "dkm":
            centring.find_norms(self._centred)
        return View(rows), asked

    def _sparse_is_quicker(self, rows: View, asked: Request) -> Exact | None:
        """Sampling works on centred rows, which are dense, while the exact product follows the non-zeros."""
        if self._centred is None or not self._centred.cheap.is_sparse or asked.method != "auto" or asked.samples:
            return None
        cheap = View(self._centred.cheap)
        if costs.exact_product(cheap, cheap).seconds > 2 * costs.before_drawing(rows, rows, hybrid=True).seconds:
            return None
        return Exact("sampling cannot win: the exact product of a sparse matrix costs less than centring its rows")

    def plan(self) -> Planned:
        rows, asked = self._prepare()
        if (verdict := self._sparse_is_quicker(rows, asked)) is None:
            return planner.describe(rows, rows, asked)
        assert self._centred is not None
        cheap = View(self._centred.cheap)
        found = planner.describe(cheap, cheap, dataclasses.replace(asked, method="exact"))
        return dataclasses.replace(found, reason=verdict.reason)

    def run(self) -> Multiplied:
        A, view = self._matrix, self.view
        with reads.counting() as seen:
            rows, asked = self._prepare()
            found = self._sparse_is_quicker(rows, asked) or product.estimate(rows, rows, asked)
            outcome = product.completed(found, rows, rows, lambda: self._exact(rows))
            if isinstance(found, Exact):
                outcome = dataclasses.replace(outcome, samples=view.shape[0])
            outcome = self._finished(outcome, is_exact=isinstance(found, Exact))
        made = product.passes(outcome, self._opening_passes, view.source.times_read(seen), rows, rows)
        used = engine_used(seen, view.source, outcome.value.source)
        axes, present = (A.axes[1], A.axes[1]), (A.view.present[1], A.view.present[1])
        return Multiplied(outcome, lambda: self._exact(rows), axes, asked, made, used, present, self._observations)

    def _exact(self, rows: View) -> View:
        centred = self._centred
        if centred is None or centred.cheap is centred.rows:
            return exact.product(rows, rows)
        less = centred.centring.excess
        return _changed(exact.product(View(centred.cheap), View(centred.cheap)), _less_outer, less, dense=True)

    def _finished(self, outcome: Outcome, is_exact: bool) -> Outcome:
        """Put in what is known exactly: the diagonal and the range. That can only bring an estimate closer."""
        if self._centred is None:
            value = _changed(outcome.value, _as_cosines) if is_exact else self._sampled_cosines(outcome.value)
            return dataclasses.replace(outcome, value=value, shown=value)
        known, value = self._centred.centring, outcome.value
        if value.source.stored < value.source.count:
            value = View(transformed.filled(value.source, np.zeros(value.source.width)))
        if self._name == "covariance":
            value = _changed(value, _with_variances, known)
            return dataclasses.replace(outcome, value=value, shown=value)
        value = shown = _changed(value, _as_cosines, known.spread > 0)
        if not known.spread.all():
            constant = np.flatnonzero(known.spread == 0)
            labels = observations.listed(self._matrix, rows=False).column_labels
            shown = _changed(value, _with_nan, constant)
            shown.source.undefined = (
                "This correlation has NaN for the constant columns "
                f"{text.listing((constant if labels is None else labels[constant]).tolist())}, so it cannot be an "
                "operand. Drop those columns and compute it again."
            )
        return dataclasses.replace(outcome, value=value, shown=shown)

    def _sampled_cosines(self, value: View) -> View:
        """The diagonal is 1 for every column that is not all zeros, also where no sampled row met it."""
        lengths = passes.gather(norm_pass.term_norms(shuffle.by_terms(self.view, self.view).T))
        live, (count, width) = lengths.index[lengths.data[:, 0] > 0], value.shape
        if value.source.is_sparse:
            less_ones = memory.resident(blocks.from_entries(live, live, np.full(len(live), -1.0), width), count)
            return View(difference(_changed(value, _off_diagonal_cosines), View(less_ones)))
        if value.source.stored < count:
            value = View(transformed.filled(value.source, np.zeros(width)))
        return _changed(value, _as_cosines, np.isin(np.arange(count), live))


def _changed(symmetric: View, change: Callable[..., Block], *shared: Any, dense: bool = False) -> View:
    source: Source = symmetric.source
    is_sparse = source.is_sparse and not dense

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


def _with_variances(block: Block, known: Centring) -> Block:
    assert known.divisor is not None
    constant = known.spread == 0
    block.data[:, constant] = block.data[constant[block.index]] = 0
    block.data[np.arange(len(block)), block.index] = (known.spread[block.index] / known.divisor[block.index]) ** 2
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
