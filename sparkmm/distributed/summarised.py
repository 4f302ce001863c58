"""A range of a store's rows, as the summaries of its whole sections and the rows at its two ends tell of it.

Rows are known here by their *rank*: their position among those that the store has, whatever their ids.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkmm.engine import Reader
from sparkmm.errors import DataError
from sparkmm.maths import blocks, sampling, sections, weights
from sparkmm.maths.blocks import Data, Floats, Ints
from sparkmm.maths.sections import Fit, Summary


@dataclass(frozen=True, eq=False)
class Sections:
    """Those of one store. Both readers are for the driver."""

    fit: Fit
    totals: Floats  # a row for each section, with its weight under each scaling
    rows: Reader  # by rank
    pages: Reader
    expect: Callable[[int, int], None]  # says that the rows between two ranks will soon be read
    has_drifted: bool  # whether the rows have drifted from the directions that the store found in its first ones

    def read_pages(self, firsts: Ints, count: int) -> Floats:
        """``count`` pages from each of the rising ``firsts``, joined into a row for each."""
        wanted = (firsts[:, None] + np.arange(count)).ravel()
        try:
            found = blocks.joined(list(self.pages.read(0, sections.LAST_PAGE, wanted)) or [blocks.empty(1, False)])
        except DataError as error:
            remedy = (
                "If the store has been changed since, read it again. If not, sparkmm upgrade makes its summaries anew."
            )
            raise DataError(f"{error} {remedy}") from None
        return found.data.reshape(len(firsts), count * sections.PAGE)


@dataclass(frozen=True, eq=False)
class Summarised:
    """The rows from ``start`` to ``stop``. Those are ranks, unless ``ranks_of`` is there to turn them into ranks."""

    sections: Sections
    start: int
    stop: int
    ranks_of: Callable[[Ints], Ints] | None = None
    columns: Ints | None = None  # where only some are wanted
    is_whole_store: bool = True

    def between(self, start: int, stop: int) -> Summarised:
        return dataclasses.replace(self, start=self.start + start, stop=self.start + stop, is_whole_store=False)

    def with_columns(self, columns: Ints) -> Summarised:
        chosen = columns if self.columns is None else self.columns[columns]
        return dataclasses.replace(self, columns=chosen, is_whole_store=False)

    @functools.cached_property
    def ranks(self) -> tuple[int, int]:
        edges = np.array([self.start, self.stop])
        low, high = (edges if self.ranks_of is None else self.ranks_of(edges)).tolist()
        return low, high

    @property
    def whole_sections(self) -> range:
        rows = self.sections.fit.section_rows
        return range(-(-self.ranks[0] // rows), self.ranks[1] // rows)

    @property
    def _end_spans(self) -> list[tuple[int, int]]:
        rows, inside = self.sections.fit.section_rows, self.whole_sections
        return [(self.ranks[0], inside.start * rows), (inside.stop * rows, self.ranks[1])]

    @functools.cached_property
    def _ends(self) -> list[tuple[Summary, Floats]]:
        fit, read, spans = self.sections.fit, self.sections.rows.read, self._end_spans
        return [
            sections.summarised(read(start, stop) if start < stop else (), start, stop, fit) for start, stop in spans
        ]

    @functools.cached_property
    def summary(self) -> Summary:
        """Of the whole range, which must hold a whole section."""
        fit, inside = self.sections.fit, self.whole_sections
        for span in self._end_spans:
            self.sections.expect(*span)
        firsts = np.array(sorted(fit.first_page(*place) for place in sections.covering(inside.start, inside.stop)))
        stored = [Summary.from_pages(pages, fit) for pages in self.sections.read_pages(firsts, fit.summary_pages)]
        return sections.merged([sections.merged(stored, fit), *(end for end, _ in self._ends)], fit)

    def picker(self, scaling: int) -> sampling.Picker:
        """Draws ranks in proportion to their weights: first a section or an end, and then one of its rows."""
        fit, inside = self.sections.fit, self.whole_sections
        head, tail = (found[scaling] for _, found in self._ends)
        totals = np.concatenate([[head.sum()], self.sections.totals[inside.start : inside.stop, scaling], [tail.sum()]])

        def pick(uniforms: Floats) -> tuple[Ints, Floats]:
            order = np.argsort(uniforms)
            places, through = weights.invert(totals, uniforms[order])
            numbers = np.unique(places[(places > 0) & (places <= len(inside))]) + (inside.start - 1)
            firsts = numbers * fit.pages_at(0) + fit.summary_pages + scaling * fit.weight_pages
            stored = iter(self.sections.read_pages(firsts, fit.weight_pages))
            ranks, chances = np.empty(len(order), np.int64), np.empty(len(order))
            for place, draws in blocks.groups(places):
                own = head if place == 0 else tail if place > len(inside) else next(stored)
                first = self.ranks[0] if place == 0 else (inside.start + place - 1) * fit.section_rows
                chosen = weights.invert(own, through[draws])[0]
                ranks[order[draws]], chances[order[draws]] = first + chosen, own[chosen]
            return ranks, chances / totals.sum()

        return pick

    def rows_at(self, ranks: Ints) -> Data:
        return blocks.joined(list(self.sections.rows.read(*self.ranks, ranks))).data
