"""Each row's nearest rows, and how complete that list is."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms.nearest.finding import Found
from sparkmm.api import display
from sparkmm.distributed import collecting, passes
from sparkmm.errors import UsageError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.nearest import pairs

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import csr_array

    from sparkmm.engine import DataFrame

_SHOWN_ROWS, _SHOWN_RANKS = 6, 5


class Neighbours:
    """The result of `nearest`: pairs of a ``row`` of A and a ``column``, which is a row of B.

    Each pair has its ``value`` under the metric, and its ``rank`` in its row, from 1. ``len`` counts the pairs.
    """

    def __init__(self, found: Found) -> None:
        self._found = found

    @property
    def shape(self) -> tuple[int, int]:
        """That of `to_scipy`: the rows of A, by the rows of B."""
        return self._found.pairs.shape

    @property
    def row_labels(self) -> Any:
        """The names of A's rows, or None where they are just positions or ids."""
        return self._found.pairs.row_labels

    @property
    def column_labels(self) -> Any:
        """The names of B's rows."""
        return self._found.pairs.column_labels

    @property
    def recall(self) -> float:
        """With probability ``1 - delta``, at least this share of the true pairs is here. It is 1 when exact.

        With ``k=None``, that assumes that no row misses more pairs than the most that any row was seen to have.
        """
        return self._found.answer.recall

    @property
    def method(self) -> str:
        """Either "exact" or "sampled"."""
        return self._found.answer.method

    @property
    def reason(self) -> str:
        """Why that method ran, and for a sampled search how much it looked at."""
        return self._found.answer.reason

    @property
    def seed(self) -> int:
        """Pass it as ``rng`` to repeat the result."""
        return self._found.asked.seed

    @property
    def delta(self) -> float:
        return self._found.asked.delta

    @property
    def engine(self) -> str:
        """Where the work ran: "spark", or "local" if all of it stayed in this process."""
        return self._found.engine

    def __len__(self) -> int:
        return int(passes.census(self._found.answer.rankings).entries)

    def _columns(self, ranking: Block) -> dict[str, Any]:
        rows, columns, values = blocks.entries(ranking)
        return {
            "row": rows if self.row_labels is None else self.row_labels[rows],
            "column": columns if self.column_labels is None else self.column_labels[columns],
            "value": values.copy(),
            "rank": pairs.places_in_rows(np.diff(ranking.data.indptr)) + 1,
        }

    def to_pandas(self) -> pandas.DataFrame:
        """A table of ``row, column, value, rank``, in order of row and rank, with labels where there are labels."""
        import pandas

        return pandas.DataFrame(self._columns(collecting.to_block(self._found.pairs.view.source)), copy=False)

    def to_dataframe(self) -> DataFrame:
        """The same table as a Spark DataFrame."""
        from sparkmm.io import exports

        return exports.to_dataframe(self._found.pairs)

    def to_scipy(self) -> csr_array:
        """A sparse array of the values, with each row's entries stored best first. A value of zero is stored too."""
        return collecting.to_sparse(self._found.pairs.view)

    def write(self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False) -> None:
        """Write the pairs, whole or not at all. Parquet, CSV and TSV hold the table; .npz and .mtx the sparse array."""
        from sparkmm.io import writing

        check_format(os.fspath(path), format)
        writing.write(self._found.pairs, os.fspath(path), format, overwrite)

    def __reduce__(self) -> Any:
        raise TypeError("Neighbours cannot be pickled. Use to_pandas() or write().")

    def _about(self) -> str:
        found = self._found
        return f"{found.asked}, for each of {text.count(found.queries, 'row')} among {found.candidates:,}"

    def _verdict(self) -> str:
        if self.method == "exact":
            return "every true pair is here"
        share = math.floor(1000 * self.recall) / 10
        proviso = ", if no row has far more pairs than any that was seen" if self._found.asked.k is None else ""
        return f"at least {share:g}% of the true pairs, with {text.confidence(self.delta)} confidence{proviso}"

    def _first_rows(self) -> list[tuple[str, list[str]]]:
        """The first few rows, each with its first few neighbours. There are none if that would take a job."""
        found = self._found.pairs.view.source
        if not self._found.answer.rankings.is_resident:
            return []
        ids, present = np.arange(min(_SHOWN_ROWS, self._found.queries)), found.present[0]
        first = passes.gather(found, ids if present is None else present.coverage.ids_at(ids))
        shown = []
        for at in range(len(first)):
            row, table = first.index[at], self._columns(first.take(slice(at, at + 1)))
            cells = zip(table["column"][:_SHOWN_RANKS], table["value"], strict=False)
            name = row if self.row_labels is None else self.row_labels[row]
            shown.append((display.short(name), [f"{display.short(column)} ({value:.4g})" for column, value in cells]))
        return shown

    def _repr_html_(self) -> str:
        facts = {
            "pairs": f"{len(self):,}",
            "method": self.method,
            "because": display.because(self.reason),
            "recall": self._verdict(),
            "seed": None if self.method == "exact" else str(self.seed),
            "engine": self.engine,
        }
        rows = self._first_rows()
        ranks = max((len(cells) for _, cells in rows), default=0)
        lines = [cells + [""] * (ranks - len(cells)) for _, cells in rows]
        table = display.grid([name for name, _ in rows], range(1, ranks + 1), lines) if ranks else ""
        return display.page("Neighbours", self._about(), display.facts(facts), table)

    def __repr__(self) -> str:
        recall = "" if self.method == "exact" else f", recall at least {math.floor(1000 * self.recall) / 1000:g}"
        return f"<Neighbours: {text.count(len(self), 'pair')}, {self._found.asked}, {self.method}{recall}>"


def check_format(path: str, format: str | None) -> None:
    from sparkmm.io import writing

    if writing.format_of(path, format)[0] == "npy":
        raise UsageError(
            f"In {path}, a pair that was not found would look like one with the value 0. Write .parquet, .csv or .npz."
        )
