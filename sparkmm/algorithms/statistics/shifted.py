"""A sampled statistic of dense rows that needs no pass of its own for the columns' means and norms.

The rows are centred and scaled by what a pilot shows, which is nearly right. The pass that deflates them also sums each
column and its squares. Those give the true means and norms, by which the estimate and its bounds are then corrected.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from sparkmm.algorithms import costs, planner, product, tolerance
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.statistics.kinds import Kind
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import centring, fetch, memory, passes, pilots
from sparkmm.distributed.source import Shifted, Source, View, remember
from sparkmm.errors import ProductOverflowError
from sparkmm.maths import norms
from sparkmm.maths.blocks import Floats
from sparkmm.maths.moments import Moments

FEWEST_VALUES = 2**23  # for fewer, a pass of its own costs too little to be worth avoiding
_SCALE_HEADROOM = 1.3  # the pilot's scales are a little off, and correcting them widens the bound by about this much
_SAFE = 1e-100, 1e100


def applies(source: Source, asked: Request) -> bool:
    """The rows must all be stored, since an absent one would have to be shifted too."""
    is_plain = asked.rtol is not None and asked.family == "optimal" and asked.method in ("auto", "hybrid", "streamed")
    return is_plain and source.stored == source.count and source.count * source.width >= FEWEST_VALUES


def by_pilot(kind: Kind, source: Source, quick: bool) -> Shifted | None:
    """None if the pilot says too little of some column's scale. See `pilots.rows` for ``quick``."""
    view = View(source)

    @np.errstate(all="ignore")
    def compute() -> Shifted | None:
        rows = pilots.rows(view, view, quick)[0]
        seen = Moments.of_dense(rows, np.empty(rows.shape))
        shift = seen.pivot + seen.offset if kind.is_centred else np.zeros(source.width)
        lengths = seen.spread if kind.is_centred else norms.row_norms(rows.T)
        divisor = np.ones(source.width) if kind.name == "covariance" else lengths
        scales = np.append(divisor, norms.frobenius(lengths))
        return centring.shifted(source, shift, divisor) if np.all((scales > _SAFE[0]) & (scales < _SAFE[1])) else None

    return remember(source.learnt.shifted, (kind.name, quick and pilots.can_glimpse(view, view)), compute)


def for_sizing(kind: Kind, asked: Request) -> Request:
    assert asked.rtol is not None
    return asked if kind.name == "covariance" else dataclasses.replace(asked, rtol=asked.rtol / _SCALE_HEADROOM)


def statistic(kind: Kind, source: Source, asked: Request) -> tuple[Outcome, Floats] | InFull | None:
    """The statistic and the columns' norms, or a verdict, or None if the rows call for two passes."""
    if (shifted := by_pilot(kind, source, quick=asked.method != "hybrid")) is None:
        return None
    aimed = for_sizing(kind, asked)
    name, reason = planner.choose(View(shifted.rows), View(shifted.rows), aimed)
    if name in planner.IN_FULL:
        return InFull(reason, costs.in_full(View(source), View(source), asked)[0])
    if name == "dkm" or (shifted := by_pilot(kind, source, quick=name == "streamed")) is None:
        return None
    rows = View(shifted.rows)
    method = _Corrected(product.METHODS[name](rows, rows, aimed, reason), kind, shifted)
    try:
        found = product.at_least_cost(tolerance.run(method, asked.rtol), View(source), View(source), asked)
    except ProductOverflowError:  # the pilot missed some giant values
        return None
    if isinstance(found, InFull):
        return found
    # A source may know only that it has at most so many rows.
    return (found, method.lengths) if centring.column_sums(shifted.rows)[2, 0] == source.count else None


class _Corrected:
    """A `tolerance.Method`, which judges each of a sampler's attempts by the statistic that it gives."""

    def __init__(self, sampler: tolerance.Method, kind: Kind, shifted: Shifted) -> None:
        self._sampler, self._kind, self._shifted = sampler, kind, shifted
        self.first_size, self.verdict, self.next_size = sampler.first_size, sampler.verdict, sampler.next_size

    @functools.cached_property
    def _excess(self) -> Floats:
        """The Gram matrix of the shifted rows passes that of the centred ones by this vector's outer product."""
        sums = centring.column_sums(self._shifted.rows)[0]
        return sums / math.sqrt(self._kind.observations) if self._kind.is_centred else np.zeros(len(sums))

    @functools.cached_property
    def lengths(self) -> Floats:
        squares = centring.column_sums(self._shifted.rows)[1]
        return self._shifted.divisor * np.sqrt(np.maximum(squares - self._excess**2, 0))

    @functools.cached_property
    def _scales(self) -> Floats:
        return self._shifted.divisor / self._kind.divisor(self.lengths)

    def _factors(self, rough: Outcome) -> tuple[View, View]:
        def corrected(terms: View, sign: int) -> View:
            return fetch.scaled(fetch.extended(terms, sign * self._excess[None, :]).T, self._scales).T

        left, right = rough.factors()
        return corrected(left, 1), corrected(right, -1)

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        with self._sampler.attempt(size, number) as attempt:
            rough, found = attempt.outcome(), attempt.accuracy()
        values = passes.gather(rough.value.source).data - np.outer(self._excess, self._excess)
        values *= np.outer(self._scales, self._scales)
        most, norm = float(self._scales.max()) ** 2, norms.frobenius(values)  # no entry's error grows by more
        final = Accuracy(
            found.estimate * float(np.mean(self._scales**2)), found.bound * most, found.proven * most, norm
        )
        outcome = dataclasses.replace(
            rough, value=memory.view_of(values), factors=lambda: self._factors(rough), accuracy=lambda: final
        )
        # The sampler sizes the next attempt in its own units.
        yield Attempt(lambda: dataclasses.replace(found, norm=norm / most), lambda: outcome)
