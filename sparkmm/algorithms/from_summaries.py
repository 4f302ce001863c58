"""The Gram matrix, or a statistic, of a range of a store's rows, in a time that does not follow their number."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sparkmm import engine, text
from sparkmm.algorithms import costs, tolerance
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.range_sample import Estimated, Range, RangeSample
from sparkmm.algorithms.request import ASKED_FOR, Request
from sparkmm.algorithms.sampler import FEWEST_SAMPLES, TYPICAL_BOUND, Sampler, unless_a_trial_pays
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import centring, memory
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, bounds
from sparkmm.maths.blocks import Floats
from sparkmm.maths.bounds import Spread

EXACT = "the store's summaries hold the whole answer, apart from the rows at the range's two ends"
SAMPLED = "the store's summaries hold the strong directions, so that only a sample and the range's two ends are read"


class Kind(Protocol):
    """A statistic: see `statistics.kinds`."""

    @property
    def is_centred(self) -> bool: ...
    def divisor(self, lengths: Floats) -> Floats: ...


def of(view: View, kind: Kind | None, asked: Request) -> FromSummaries | None:
    """None where another method must serve, or is better. A ``kind`` of None stands for the Gram matrix."""
    source, summarised = view.source, view.source.summarised
    if summarised is None or asked.family != "optimal" or asked.repetitions != 1:
        return None
    is_whole = summarised.sections.fit.is_whole
    if asked.method not in ("auto", "hybrid", *(["exact"] if is_whole and kind is not None else [])):
        return None
    if kind is None and summarised.is_whole_store and not summarised.sections.has_drifted:
        if not is_whole or asked.method == "hybrid" or asked.samples is not None:
            return None  # the store's own index serves, and gives the sample that the matrix gives in any other form
    elif source.is_sparse and kind is not None and not kind.is_centred:
        return None
    if (rows := Range.of(view)) is None:
        return None
    found = FromSummaries(rows, kind, asked)
    return found if found.sampler is None or found.sampler.is_hopeful else None


class FromSummaries:
    def __init__(self, rows: Range, kind: Kind | None, asked: Request) -> None:
        self._rows, self._asked, self._is_centred = rows, asked, kind is not None and kind.is_centred
        self.lengths = rows.lengths(self._is_centred)
        self._divisor = np.ones(len(self.lengths)) if kind is None else kind.divisor(self.lengths)
        self.sampler = (
            None if rows.fit.is_whole else _Sampler(RangeSample(rows, self._is_centred, self._divisor), asked)
        )

    def _reason(self, by_default: str) -> str:
        return by_default if self._asked.method == "auto" else ASKED_FOR

    def plan(self) -> Planned:
        source = self._rows.source
        view, fit = View(source), self._rows.fit
        samples = 0 if self.sampler is None else self.sampler.first_size()
        cost = costs.from_summaries(source, fit.section_rows, fit.directions.shape[1], samples)
        method, reason = ("hybrid", SAMPLED) if samples else ("exact", EXACT)
        used = engine.engine_for(engine.Placement.RESIDENT).name
        how = method, self._reason(reason), (source.width,) * 2, samples or source.count, "driver"
        return Planned(*how, cost, costs.exact_product(view, view), used)

    def run(self) -> Outcome | InFull:
        if self.sampler is not None:
            self.sampler.reason = self._reason(SAMPLED)
            return tolerance.run(self.sampler, self._asked.rtol)
        source = self._rows.source
        values = self._rows.exactly(self._is_centred) / np.outer(self._divisor, self._divisor)
        name = "exact" if self._asked.method == "auto" else self._asked.method
        factors = functools.partial(self._operands, source)
        return Outcome(memory.view_of(values), factors, Accuracy, name, self._reason(EXACT), source.count)

    def _operands(self, source: Source) -> tuple[View, View]:
        if self._is_centred:
            source = centring.centred(source, self._divisor).rows
        elif np.any(self._divisor != 1):
            source = centring.unit_columns(View(source)).source
        return View(source), View(source)


class _Sampler(Sampler):
    name = "hybrid"

    def __init__(self, sample: RangeSample, asked: Request) -> None:
        view = View(sample.rows.source)
        super().__init__(view, view, asked, SAMPLED)
        self._sample = sample

    @property
    def spread(self) -> Spread:
        return Spread(self._sample.draw_size, self._sample.draw_size)

    def size_for(self, error: float, per_unit: float) -> int:
        return bounds.squared_ratio(per_unit * self._sample.draw_size, error)

    @functools.cached_property
    def forecast(self) -> int | None:
        if (rtol := self.request.rtol) is None:
            return None
        size = max(FEWEST_SAMPLES, self.size_for(rtol / (1 + rtol) * self._sample.least_norm, TYPICAL_BOUND))
        return unless_a_trial_pays(size, self._sample.draw_size, self._sample.least_norm)

    def first_size(self) -> int:
        if (eps := self.request.eps) is None:
            return super().first_size()
        return self.spread.draws_for(eps * float(self._sample.diagonal.sum()), self.request.delta)

    @property
    def is_hopeful(self) -> bool:
        return not self.is_zero and self.verdict(self.first_size()) is None

    def verdict(self, size: int) -> InFull | None:
        is_chosen = self.request.method == "auto" and self.request.samples is None
        if size <= (self._sample.most_worthwhile if is_chosen else min(self._sample.most_held, self.count - 1)):
            return None
        reason = f"sampling cannot win: this accuracy would take {text.count(size, 'draw')}"
        return InFull(reason, "exact" if self.request.method == "auto" else self.name)

    @contextlib.contextmanager
    def attempt(self, size: int, number: int) -> Iterator[Attempt]:
        found = self._sample.estimate(size, self.request.seed, number, self.delta(number))
        yield Attempt(lambda: found.accuracy, lambda: self._outcome(found, size))

    def _outcome(self, found: Estimated, size: int) -> Outcome:
        sample, values = self._sample, found.values
        constant = sample.diagonal == 0
        values[constant] = values[:, constant] = 0

        def factors() -> tuple[View, View]:
            left, right = (blocks.stacked([found.sample, terms]) for terms in sample.exact_terms)
            return memory.view_of(sample.in_result_units(left)), memory.view_of(sample.in_result_units(right))

        stays_sparse = self.a.source.is_sparse and not len(sample.exact_terms[0])
        value = memory.view_of(blocks.as_sparse(values) if stays_sparse else values)
        return Outcome(value, factors, lambda: found.accuracy, self.name, self.reason, size)
