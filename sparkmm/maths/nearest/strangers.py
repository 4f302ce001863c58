"""Two sparse rows that share no column are *strangers*. Their product is never made, yet they may be nearest.

That happens when a query shares a column with fewer than k candidates, when its merits are negative, or when a short
stranger is less distant than a long acquaintance. The metric says in which order a query prefers strangers, so only
the first few in that order are tried.
"""

from __future__ import annotations

import numpy as np

from sparkmm.maths.blocks import Data, Ints
from sparkmm.maths.nearest import pairs
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.pairs import Goal, Pairs

_MOST_TRIED = 2**20  # pairs at once


def added(found: Pairs, queries: Rows, candidates: Rows, narrow: tuple[Data, Data], goal: Goal) -> Pairs:
    """The ranked pairs ``found``, with the strangers that belong among them.

    ``narrow`` has the queries and the candidates in the same few columns.
    """
    for mask, key in goal.metric.stranger_orders(queries, candidates):
        rows, start = np.flatnonzero(mask), 0
        first = np.zeros(1, np.int64) if key is None else np.argmin(key, keepdims=True)
        if not len(rows := _still_hopeful(found, rows, first, queries, candidates, goal)):
            continue
        order = np.arange(len(candidates)) if key is None else np.argsort(key, kind="stable")
        while len(rows):
            columns = order[start : start + max(start, goal.k or 16)]
            tried = _tried(rows, columns, queries, candidates, narrow, goal)
            found, start = pairs.best(pairs.joined([found, *tried]), goal.k), start + len(columns)
            if start == len(order):
                break
            rows = _still_hopeful(found, rows, order[start : start + 1], queries, candidates, goal)
    return found


def _still_hopeful(found: Pairs, rows: Ints, column: Ints, queries: Rows, candidates: Rows, goal: Goal) -> Ints:
    """Those of ``rows`` that would take this one candidate, if it were a stranger."""
    merits = goal.metric.as_strangers(queries, candidates, rows, column)
    kth_merits, kth_columns = np.full(len(queries), goal.least), np.full(len(queries), len(candidates))
    if goal.k is not None:
        last = pairs.last_of_full_rows(found, goal.k)
        kth_merits[last.rows], kth_columns[last.rows] = last.merits, last.columns
    return rows[(merits > kth_merits[rows]) | ((merits == kth_merits[rows]) & (column < kth_columns[rows]))]


def _tried(
    rows: Ints, columns: Ints, queries: Rows, candidates: Rows, narrow: tuple[Data, Data], goal: Goal
) -> list[Pairs]:
    """Those pairs of these that are strangers, and pass the threshold."""
    right, step, found = narrow[1][columns].T.tocsr(), max(1, _MOST_TRIED // len(columns)), []
    for some in (rows[low : low + step] for low in range(0, len(rows), step)):
        dots = (narrow[0][some] @ right).toarray()
        merits = goal.metric.from_dots(dots, queries, candidates, some[:, None], columns)
        lines, places = np.nonzero((merits >= goal.least) & (dots == 0))
        found.append(Pairs(some[lines], columns[places], merits[lines, places]))
    return found
