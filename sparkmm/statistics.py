"""Covariance, correlation and cosine similarity: Gram matrices of centred or scaled columns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparkmm import planning, product, request, text
from sparkmm.engine import centring, costs, folding, jobs, products, shuffle, transformed
from sparkmm.engine.centring import Centred
from sparkmm.engine.source import Source, View, packing_of, remember
from sparkmm.errors import DataError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Centring
from sparkmm.maths.streams import Rng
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
    variances on the diagonal are always exact, from one more pass that the `Matrix` keeps. A missing row
    counts as zeros. A sparse matrix is never made dense, though the result is.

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
        A = unsketched(A, name)
        count = A.shape[0]
        ddof = request.whole_number("ddof", ddof, least=0)
        if name != "cosine" and count <= ddof:
            raise DataError(f"The {name} needs at least {text.count(ddof + 1, 'row')}, and the matrix has {count}.")
        asked.require_terms(count)
        self._name, self._matrix, self._asked, self._ddof = name, A, asked, ddof
        self._centred: Centred | None = None

    def _prepare(self) -> tuple[View, Request]:
        view, asked = self._matrix._view, self._asked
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
        A, view = self._matrix, self._matrix._view
        with jobs.counting_reads() as reads:
            rows, asked = self._prepare()
            found = self._sparse_is_quicker(rows, asked) or product.estimate(rows, rows, asked)
            outcome = product.completed(found, rows, rows, lambda: self._exact(rows))
            if isinstance(found, Exact):
                outcome = dataclasses.replace(outcome, samples=A.shape[0])
            outcome = self._finished(outcome)
        passes = product.passes(outcome, reads.of(view.source), rows, rows)
        return Product(outcome, lambda: self._exact(rows), (A._axes[1], A._axes[1]), asked, passes)

    def _exact(self, rows: View) -> View:
        centred = self._centred
        if centred is None or centred.cheap is centred.rows:
            return products.product(rows, rows)
        less = centred.centring.excess
        return _changed(products.product(View(centred.cheap), View(centred.cheap)), _less_outer, less, dense=True)

    def _finished(self, outcome: Outcome) -> Outcome:
        """Put in what is known exactly: the diagonal and the range. That can only bring an estimate closer."""
        if self._centred is None:
            value = _changed(outcome.value, _as_cosines)
            return dataclasses.replace(outcome, value=value, shown=value)
        known, value = self._centred.centring, outcome.value
        if value.source.stored < value.source.count:
            value = View(transformed.filled(value.source, np.zeros(value.source.width)))
        if self._name == "covariance":
            value = _changed(value, _with_variances, known)
            return dataclasses.replace(outcome, value=value, shown=value)
        value = shown = _changed(value, _as_cosines, known.spread > 0)
        if not known.spread.all():
            constant, labels = np.flatnonzero(known.spread == 0), self._matrix.column_labels
            shown = _changed(value, _with_nan, constant)
            shown.source.undefined = (
                "This correlation has NaN for the constant columns "
                f"{text.listing((constant if labels is None else labels[constant]).tolist())}, so it cannot be an "
                "operand. Drop those columns and compute it again."
            )
        return dataclasses.replace(outcome, value=value, shown=shown)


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
    """Without ``live``, a zero on the diagonal is that of a column of zeros, or of one that no sample met."""
    data = block.data
    if block.is_sparse:
        rows, columns, values = blocks.entries(block)
        data.data[:] = np.where((rows == columns) & (values != 0), 1.0, np.clip(values, -1, 1))
        return block
    diagonal = np.arange(len(block)), block.index
    np.clip(data, -1, 1, out=data)
    data[diagonal] = data[diagonal] != 0 if live is None else live[block.index]
    return block


def _with_nan(block: Block, constant: blocks.Ints) -> Block:
    block.data[:, constant] = block.data[blocks.matches(block.index, constant)[0]] = np.nan
    return block
