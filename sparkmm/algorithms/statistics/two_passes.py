"""A statistic as the Gram matrix of transformed rows, after a pass of its own for the columns' means or norms.

This works for every method, every layout and every scale of values.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from sparkmm.algorithms import costs, exact, planner, product
from sparkmm.algorithms.outcome import InFull, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.statistics import finishing
from sparkmm.algorithms.statistics.kinds import Kind
from sparkmm.distributed import centring, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Centred, View, remember


class TwoPasses:
    """Making one takes the first pass, unless the matrix has kept its result. ``rows`` are the transformed rows."""

    def __init__(self, kind: Kind, view: View, asked: Request) -> None:
        self._kind, self._view, self._asked = kind, view, asked
        self._centred: Centred | None = None
        if not kind.is_centred:
            self.rows = centring.unit_columns(shuffle.by_terms(view, view))
            return
        source = shuffle.by_rows(view)
        divisor = kind.divisor(centring.measure(source).spread)
        self._centred = remember(
            source.learnt.centred, (kind.name, kind.ddof), lambda: centring.centred(source, divisor)
        )
        self.rows = View(self._centred.rows)
        if asked.given is not None and self._centred.rows.count > source.count:  # the rows of zeros, merged into one
            self._asked = dataclasses.replace(asked, given=np.append(asked.given, 1.0))
        if asked.method == "dkm":
            centring.find_norms(self._centred)

    def _sparse_is_quicker(self) -> InFull | None:
        """Sampling works on centred rows, which are dense, while the exact product follows the non-zeros."""
        asked, rows = self._asked, self.rows
        if self._centred is None or not self._centred.cheap.is_sparse or asked.method != "auto" or asked.samples:
            return None
        cheap = View(self._centred.cheap)
        if costs.exact_product(cheap, cheap).seconds > 2 * costs.before_drawing(rows, rows, hybrid=True).seconds:
            return None
        return InFull("sampling cannot win: the exact product of a sparse matrix costs less than centring its rows")

    def plan(self) -> Planned:
        if (verdict := self._sparse_is_quicker()) is None:
            return planner.describe(self.rows, self.rows, self._asked)
        assert self._centred is not None
        cheap = View(self._centred.cheap)
        found = planner.describe(cheap, cheap, dataclasses.replace(self._asked, method="exact"))
        return dataclasses.replace(found, reason=verdict.reason)

    def estimate(self) -> Outcome | InFull:
        return self._sparse_is_quicker() or product.estimate(self.rows, self.rows, self._asked)

    def exact(self) -> View:
        centred = self._centred
        if centred is None or centred.cheap is centred.rows:
            return exact.product(self.rows, self.rows)
        cheap = View(centred.cheap)
        return finishing.less_outer_product(exact.product(cheap, cheap), centred.centring.excess)

    def finished(self, found: Outcome | InFull, A: Labelled) -> Outcome:
        is_sparse = self._centred is not None and self._centred.cheap.is_sparse
        if isinstance(found, InFull) and found.method == "rounded" and is_sparse:
            found = InFull(found.reason)  # the exact product follows the non-zeros
        outcome = product.completed(found, self.rows, self.rows, self._asked, self.exact)
        if isinstance(found, InFull):
            outcome = dataclasses.replace(outcome, samples=self._view.shape[0])
        if self._centred is None:
            is_exact = isinstance(found, InFull) and outcome.method != "rounded"
            return finishing.as_cosines(outcome, self._view, is_exact)
        return finishing.with_lengths(outcome, self._kind, self._centred.centring.spread, A)
