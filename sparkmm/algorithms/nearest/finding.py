"""One call of `nearest` from start to end."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.algorithms.nearest import output, problem, sampled, sides
from sparkmm.algorithms.nearest.question import Question
from sparkmm.algorithms.nearest.sampled import Answer
from sparkmm.algorithms.request import ASKED_FOR
from sparkmm.distributed import gaps, operands
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import View
from sparkmm.errors import DataError


@dataclass(frozen=True)
class Found:
    pairs: Labelled  # a row for each of A's, and a column for each of B's rows
    answer: Answer
    asked: Question
    queries: int
    candidates: int
    engine: str


def nearest(A: Labelled, B: Labelled | None, asked: Question) -> Found:
    """Without ``B``, A's rows are their own candidates, and each passes over itself."""
    with engine.recording() as usage:
        placement = sides.least_placement(A.view, (B or A).view)
        if B is None or B.view == A.view:
            queries = candidates = sides.side(A)
        else:
            left, right = operands.in_same_columns(A, B)
            queries = sides.side(left)
            candidates = sides.side(right, queries.rows.count)
        if not queries.rows.count or not candidates.rows.count or not queries.rows.width:
            raise DataError("A matrix with no rows or no columns has no nearest rows.")
        posed = problem.pose(queries.rows, candidates.rows, asked, "same" if B is None else "none", placement)
        posed = output.sized(posed, asked)
        answer = sampled.answer(posed, asked) if asked.recall < 1 else ASKED_FOR
        if isinstance(answer, str):
            answer = Answer(output.computed(posed), "exact", answer)
    opened = gaps.opened(View(answer.rankings), queries.present, candidates.present)
    rows, columns = (dataclasses.replace(M.axes[0], hides_gaps=True) for M in (A, B or A))
    pairs = Labelled(opened, (rows, columns), is_ranking=True, lists_ranks=True)
    return Found(
        pairs, answer, asked, queries.rows.count, candidates.rows.count, "spark" if usage.used_spark else "local"
    )
