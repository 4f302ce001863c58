"""One statistic from start to end. Dense rows take one pass, by `summed` or `shifted`. Others take `two_passes`."""

from __future__ import annotations

import dataclasses
import functools

from sparkmm import text
from sparkmm.algorithms import exact, from_summaries, planner, product, top_k
from sparkmm.algorithms.outcome import InFull, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.product import Multiplied
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.statistics import finishing, ranking, shifted, summed
from sparkmm.algorithms.statistics.kinds import Kind
from sparkmm.algorithms.statistics.two_passes import TwoPasses
from sparkmm.distributed import gaps, reads, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import Comparison, Source, View, engine_used
from sparkmm.errors import DataError


class Statistic:
    """One of the three. ``opening_passes`` are those that it took to make the matrix."""

    def __init__(
        self, name: str, A: Labelled, asked: Request, ddof: int = 1, opening_passes: int = 0, of_ranks: bool = False
    ) -> None:
        self._opening_passes, self._of_ranks = opening_passes, of_ranks
        self.observations = Observations.of(A)
        count, rows = self.observations.count, A.view.present[0]
        if name != "cosine" and count <= ddof:
            raise DataError(f"The {name} needs at least {text.count(ddof + 1, 'row')}, and the matrix has {count}.")
        if rows is not None and asked.given is not None and len(asked.given) == rows.size:  # one for each id
            asked = dataclasses.replace(asked, given=asked.given[rows.coverage.ids()])
        asked.require_terms(count)
        self._kind, self._matrix, self._asked = Kind(name, count, ddof), A, asked

    @functools.cached_property
    def _view(self) -> View:
        view = gaps.observed(self._matrix.view)
        return ranking.ranked(view) if self._of_ranks else view

    @functools.cached_property
    def _two_passes(self) -> TwoPasses:
        return TwoPasses(self._kind, self._view, self._asked)

    @functools.cached_property
    def _dense(self) -> Source | None:
        """The rows, if they are dense and a task can hold their Gram matrix."""
        view = self._view
        view = View(shuffle.by_rows(view)) if self._kind.is_centred else shuffle.by_terms(view, view)
        return view.source if exact.is_dense_gram(view, view) else None

    def _settled_verdict(self, source: Source) -> InFull | None:
        settled = planner.without_reading(View(source), View(source), self._asked)
        return InFull(settled[1], settled[0]) if settled and settled[0] in planner.IN_FULL else None

    def plan(self) -> Planned:
        source, asked = self._dense, self._asked
        if (summarised := from_summaries.of(self._view, self._kind, asked)) is not None:
            return summarised.plan()
        if source is not None and self._settled_verdict(source):
            return planner.describe(View(source), View(source), asked)
        can_shift = source is not None and shifted.applies(source, asked)
        if source and can_shift and (found := shifted.by_pilot(self._kind, source, quick=asked.method != "hybrid")):
            return planner.describe(View(found.rows), View(found.rows), shifted.for_sizing(self._kind, asked))
        return self._two_passes.plan()

    @property
    def _compared(self) -> Comparison:
        return Comparison(self._view.T, self._view.T, self._kind.metric)

    def largest(self, k: int, diagonal: bool) -> top_k.Searched | None:
        """Each row's largest entries of the exact statistic, unless it is quicker to form it first."""
        axis, present = self._matrix.axes[1], self._matrix.view.present[1]
        return top_k.searched(self._compared, (axis, axis), (present, present), k, diagonal)

    def run(self) -> Multiplied:
        A = self._matrix
        with reads.counting() as seen:
            view, outcome = self._view, self._outcome()
        shown = (outcome.shown or outcome.value).source
        if outcome.method == "exact" and not shown.is_resident:
            shown.compared = self._compared
        terms = View(self._dense) if self._dense else view if shown.is_resident else self._two_passes.rows
        made = product.passes(
            outcome, self._opening_passes + self._of_ranks, view.source.times_read(seen), terms, terms
        )
        used = engine_used(seen, view.source, outcome.value.source)
        axes, present = (A.axes[1], A.axes[1]), (A.view.present[1], A.view.present[1])

        def truth() -> View:
            return self._two_passes.exact()

        return Multiplied(outcome, truth, axes, self._asked, made, used, present, self.observations)

    def _outcome(self) -> Outcome:
        source, kind, asked = self._dense, self._kind, self._asked
        found = None
        if (summarised := from_summaries.of(self._view, kind, asked)) is not None:
            found = summarised.run()
            if isinstance(found, Outcome):
                return finishing.with_lengths(found, kind, summarised.lengths, self._matrix)
        found = found or (None if source is None else self._settled_verdict(source))
        if found is None and source is not None and shifted.applies(source, asked):
            sampled = shifted.statistic(kind, source, asked)
            if isinstance(sampled, tuple):
                return finishing.with_lengths(sampled[0], kind, sampled[1], self._matrix)
            found = sampled
        found = found or self._two_passes.estimate()
        if isinstance(found, InFull) and source is not None:
            whole = summed.statistic(kind, source, asked, found, lambda: (self._two_passes.rows,) * 2)
            if whole is not None:
                return finishing.with_lengths(whole[0], kind, whole[1], self._matrix)
        return self._two_passes.finished(found, self._matrix)
