"""Covariance, correlation and cosine similarity: Gram matrices of centred or scaled columns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparkmm import observations, planning, product, request, text
from sparkmm.engine import algebra, centring, costs, folding, gaps, jobs, normpass, products, shuffle, transformed
from sparkmm.engine.centring import Centred
from sparkmm.engine.local import Local
from sparkmm.engine.source import Source, View, packing_of, remember
from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring
from sparkmm.maths.streams import Rng
from sparkmm.observations import Observations
from sparkmm.outcomes import Exact, Outcome
from sparkmm.planning import Plan
from sparkmm.request import Probabilities, Repetitions, Request
from sparkmm.results import Product
from sparkmm.sketches import unsketched


def covariance(
    A: Any,
    *,
    ddof: int = 1,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """The covariance of A's columns, as ``numpy.cov(A, rowvar=False, ddof=ddof)``.

    The options are those of `multiply`, and the accuracy is that of the matrix returned. The means and the
    variances on the diagonal are always exact, from one more pass that the `Matrix` keeps. A grid's
    observations are the rows that it has, whatever their ids. In a matrix of entries, or under a declared shape,
    a missing row counts as zeros. A sparse matrix is never made dense, though the result is.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.covariance([[1, 5], [2, 3], [3, 1]]).to_numpy().round(12)
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    asked = request.of_call(locals())
    return Statistic("covariance", A, asked, ddof).run()


def correlation(
    A: Any,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """Pearson's correlation of A's columns, as ``numpy.corrcoef(A, rowvar=False)``. See `covariance`.

    As in NumPy, a constant column gives a row and a column of NaN, which the error bars leave out.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.correlation([[1, 5, 7], [2, 3, 7], [3, 1, 7]]).to_numpy().round(12)
    array([[ 1., -1., nan],
           [-1.,  1., nan],
           [nan, nan, nan]])
    """
    asked = request.of_call(locals())
    return Statistic("correlation", A, asked).run()


def cosine_similarity(
    A: Any,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """The cosines between A's columns; for its rows, pass ``A.T``. A column of zeros gives zeros.

    The options are those of `multiply`, and the accuracy is that of the matrix returned. The columns' norms
    are exact, from one more pass that the `Matrix` keeps. A sparse matrix gives a sparse result.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.cosine_similarity([[3, 1], [4, 0]]).to_numpy().round(12)
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    asked = request.of_call(locals())
    return Statistic("cosine", A, asked).run()


class Statistic:
    """One of the three, as the Gram matrix of transformed rows."""

    def __init__(self, name: str, A: Any, asked: Request, ddof: int = 1) -> None:
        A, self._opening_passes = unsketched(A, name)
        self._observations = Observations.of(A)
        count, rows = self._observations.count, A._view.present[0]
        ddof = request.whole_number("ddof", ddof, least=0)
        if name != "cosine" and count <= ddof:
            raise DataError(f"The {name} needs at least {text.count(ddof + 1, 'row')}, and the matrix has {count}.")
        if rows is not None and asked.given is not None and len(asked.given) == rows.size:  # one for each id
            asked = dataclasses.replace(asked, given=asked.given[rows.coverage.ids()])
        asked.require_terms(count)
        self._view = gaps.observed(A._view)
        self._name, self._matrix, self._asked, self._ddof = name, A, asked, ddof
        self._centred: Centred | None = None

    def _prepare(self) -> tuple[View, Request]:
        view, asked = self._view, self._asked
        if self._name == "cosine":
            return centring.unit_columns(products.by_terms(view, view)), asked
        source = shuffle.by_rows(view)
        spread = centring.measure(source).spread
        divisor = np.where(spread > 0, spread, 1.0)
        if self._name == "covariance":
            divisor = np.full(len(spread), math.sqrt(source.count - self._ddof))
        self._centred = remember(source.kept(), (self._name, self._ddof), lambda: Centred(source, divisor))
        rows = self._centred.rows
        if asked.given is not None and rows.count > source.count:  # the rows of zeros, merged into one more
            asked = dataclasses.replace(asked, given=np.append(asked.given, 1.0))
        if asked.method == "dkm":
            self._centred.find_norms()
        return View(rows), asked

    def _sparse_is_quicker(self, rows: View, asked: Request) -> Exact | None:
        """Sampling works on centred rows, which are dense, while the exact product follows the non-zeros."""
        if self._centred is None or not self._centred.cheap.is_sparse or asked.method != "auto" or asked.samples:
            return None
        cheap = View(self._centred.cheap)
        if costs.exact(cheap, cheap).seconds > 2 * costs.before_drawing(rows, rows, hybrid=True).seconds:
            return None
        return Exact("sampling cannot win: the exact product of a sparse matrix costs less than centring its rows")

    def plan(self) -> Plan:
        rows, asked = self._prepare()
        if (verdict := self._sparse_is_quicker(rows, asked)) is None:
            return planning.describe(rows, rows, asked)
        assert self._centred is not None
        cheap = View(self._centred.cheap)
        found = planning.describe(cheap, cheap, dataclasses.replace(asked, method="exact"))
        return dataclasses.replace(found, reason=verdict.reason)

    def run(self) -> Product:
        A, view = self._matrix, self._view
        with jobs.counting_reads() as reads:
            rows, asked = self._prepare()
            found = self._sparse_is_quicker(rows, asked) or product.estimate(rows, rows, asked)
            outcome = product.completed(found, rows, rows, lambda: self._exact(rows))
            if isinstance(found, Exact):
                outcome = dataclasses.replace(outcome, samples=view.shape[0])
            outcome = self._finished(outcome, is_exact=isinstance(found, Exact))
        passes = product.passes(outcome, self._opening_passes, reads.of(view.source), rows, rows)
        axes, present = (A._axes[1], A._axes[1]), (A._view.present[1], A._view.present[1])
        return Product(outcome, lambda: self._exact(rows), axes, asked, passes, present, self._observations)

    def _exact(self, rows: View) -> View:
        centred = self._centred
        if centred is None or centred.cheap is centred.rows:
            return products.product(rows, rows)
        less = centred.centring.excess
        return _changed(products.product(View(centred.cheap), View(centred.cheap)), _less_outer, less, dense=True)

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
        lengths = folding.gather(normpass.term_norms(products.by_terms(self._view, self._view).T))
        live, (count, width) = lengths.index[lengths.data[:, 0] > 0], value.shape
        if value.source.is_sparse:
            less_ones = Local(blocks.from_entries(live, live, np.full(len(live), -1.0), width), count, near=True)
            return View(algebra.difference(_changed(value, _off_diagonal_cosines), View(less_ones)))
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
    changed = folding.mapped(source, apply, *shared, packing=packing_of(source.width, is_sparse), nbytes=nbytes)
    if dense and not changed.near:  # a column of zeros has no row in a sparse product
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
