"""A statistic of dense rows from every term, in one pass that also finds the columns' means or norms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparkmm.algorithms import rounded
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.statistics.kinds import Kind, columns_for
from sparkmm.distributed import memory, summed_gram
from sparkmm.distributed.source import Source, View
from sparkmm.errors import ProductOverflowError
from sparkmm.maths import norms, rounding
from sparkmm.maths.blocks import Floats
from sparkmm.maths.gram_totals import Recipe
from sparkmm.maths.rounding import Measured

_SAFE = 1e-140, 1e140  # a column whose norm lies outside must be scaled before it is multiplied
_FAINTEST = 1e-9  # in float32, a column with less than this share of the matrix's norm may underflow


def statistic(
    kind: Kind, source: Source, asked: Request, verdict: InFull, factors: Callable[[], tuple[View, View]]
) -> tuple[Outcome, Floats] | None:
    """The statistic and the columns' norms, or None if the scale of the values calls for two passes."""
    seed = asked.seed if verdict.method == rounded.NAME else None
    try:
        summed = summed_gram.summed(source, Recipe(columns_for(kind.name), seed))
    except ProductOverflowError:
        return None
    lengths = summed.lengths
    assert lengths is not None
    if not np.all((lengths == 0) | ((lengths > _SAFE[0]) & (lengths < _SAFE[1]))):
        return None
    divisor, values = kind.divisor(lengths), summed.gram
    values /= divisor
    values /= divisor[:, None]
    name, accuracy = verdict.method if seed is None else "exact", Accuracy()
    if summed.error is not None:
        name, accuracy = rounded.NAME, _accuracy(summed.error, values, lengths, divisor, asked)
        if not rounded.meets(accuracy, asked, norms.frobenius(lengths / divisor) ** 2):
            return statistic(kind, source, asked, rounded.TOO_COARSE, factors)
    return Outcome(memory.view_of(values), factors, lambda: accuracy, name, verdict.reason, source.count), lengths


def _accuracy(error: Measured, values: Floats, lengths: Floats, divisor: Floats, asked: Request) -> Accuracy:
    """``error`` is that of the Gram matrix before its rows and columns were divided."""
    live, before, after = lengths > 0, norms.frobenius(lengths), norms.frobenius(lengths / divisor)
    if not live.any():
        return Accuracy()
    bound = error.bound(rounded.delta_of(asked)) / float(divisor[live].min()) ** 2
    if lengths[live].min() >= _FAINTEST * before:  # then each entry's error is in proportion to its own two columns
        bound = min(bound, rounding.worst_case(rounding.WINDOW) * after**2)
    estimate = min(bound, error.estimate * (after / before) ** 2)
    return Accuracy(estimate, bound, bound, norms.frobenius(values))
