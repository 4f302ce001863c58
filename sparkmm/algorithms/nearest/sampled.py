"""A search that leaves most candidates out, and is then checked against random rows that are solved exactly.

One sample of rows chooses the effort. Fresh ones check the finished result, so the choice cannot flatter the bound.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm import text
from sparkmm.algorithms.nearest import output, routes, sides
from sparkmm.algorithms.nearest.problem import Problem, random_ids
from sparkmm.algorithms.nearest.question import Question
from sparkmm.distributed import passes
from sparkmm.distributed.source import Source
from sparkmm.maths import streams
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.nearest import cells, pairs, recall, search
from sparkmm.maths.nearest.cells import Cells, Probing
from sparkmm.maths.nearest.common_columns import Boldness
from sparkmm.maths.nearest.metrics import Rows
from sparkmm.maths.nearest.sparse_search import SparseSearch

FEWEST_SECONDS = 3.0  # a shorter exact search takes no longer than tuning and checking would
_PROBED_SHARES = (0.5 / 1.15 ** np.arange(31)[::-1]).tolist()
_BOLDNESSES = (1.05 ** np.arange(31, 0, -1)).tolist()
_MOST_SHARE = 0.8  # of the exact search's products. With more, sampling saves too little to pay for its checks.
_MORE_EFFORT = 3  # steps up the list of efforts after a check has failed
_MOST_ATTEMPTS = 3
_MOST_CHECK_ROUNDS = 8
_GUIDE, _CENTRES, _TUNING, _CHECK = range(4)  # the uses of the seed


@dataclass(frozen=True)
class Answer:
    rankings: Source
    method: str
    reason: str
    recall: float = 1.0
    checked: int = 0  # how many rows were solved exactly for the bound


def answer(problem: Problem, asked: Question) -> Answer | str:
    """A result whose recall is at least that asked for, or the reason why the search should be exact."""
    if problem.seconds < FEWEST_SECONDS:
        return "the exact search is too short for sampling to pay"
    if problem.instructions.goal.k is None and asked.threshold is None:
        return "every row is among the nearest"
    if not _are_enough(problem, size := _sample_size(problem, asked, 1)):
        return _too_few(size, asked)
    guide, _ = search.prepared(guide_rows := _guide_rows(problem, asked), problem.instructions.goal)
    if not len(guide):
        return "too few rows have a value under the metric"
    probings = [] if guide_rows.is_sparse else _probings(guide, problem, asked)
    few = routes.FewQueries(_with_effort(problem, probings[0] if probings else Boldness(1, 1)))
    truth = few.ranking(tuning := _random_rows(problem, asked, size), None)
    if (needed := _sample_size(problem, asked, _unevenness(truth, asked))) > 1.2 * size:
        if not _are_enough(problem, size := needed):
            return _too_few(size, asked)
        truth = few.ranking(tuning := _random_rows(problem, asked, size), None)
    efforts = probings or _boldnesses(guide, problem, tuning, truth)
    step = _least_step(few, efforts, tuning, truth, asked)
    for attempt, effort in enumerate(efforts[step::_MORE_EFFORT][:_MOST_ATTEMPTS]):
        found = output.computed(_with_effort(problem, effort))
        bound, checked = _checked(found, few, problem, asked, size, attempt)
        if bound >= asked.recall:
            reason = f"{effort}, and {text.count(checked, 'random row')} were solved exactly as a check"
            return Answer(found, "sampled", reason, bound, checked)
    if step < len(efforts):
        return f"a sampled search fell short of a recall of {asked.recall:g} when it was checked"
    return f"a recall of {asked.recall:g} takes most of the work of the exact search on these rows"


def _sample_size(problem: Problem, asked: Question, unevenness: float) -> int:
    """Enough rows that a search which misses half of what it may would pass the check."""
    needed = 2.5 * unevenness * math.log(12 / asked.delta) / (1 - asked.recall)
    return math.ceil(min(max(needed, np.clip(problem.queries.count / 50, 200, 2000)), 2**62))


def _unevenness(truth: Block, asked: Question) -> float:
    """The most pairs that a row can miss, over the pairs that a row has on average."""
    counts = recall.counts(truth)
    return _most_missed(int(counts.max()), asked) * len(counts) / max(int(counts.sum()), 1)


def _most_missed(most_seen: int, asked: Question) -> int:
    """Without k, no sample can rule out a row with many more pairs than any that was seen. It is assumed away."""
    return asked.k or max(most_seen, 1)


def _are_enough(problem: Problem, size: int) -> bool:
    return problem.queries.count >= 8 * size


def _too_few(size: int, asked: Question) -> str:
    return (
        f"showing a recall of {asked.recall:g} would take solving about {2 * size:,} rows exactly, which saves little"
    )


def _random_rows(problem: Problem, asked: Question, size: int) -> Block:
    return passes.gather(problem.queries, random_ids(problem.queries.count, size, asked.seed, _TUNING))


def _with_effort(problem: Problem, effort: Probing | Boldness) -> Problem:
    return dataclasses.replace(problem, instructions=dataclasses.replace(problem.instructions, effort=effort))


def _guide_rows(problem: Problem, asked: Question) -> Block:
    """Random candidates, from which to learn which of them a search can leave out."""
    candidates, instructions = problem.candidates, problem.instructions
    size = math.ceil(candidates.count * min(1, sides.TILE_BYTES / 2 / max(instructions.bytes_of(candidates), 1)))
    size = min(size, cells.ROWS_FOR_A_CELL * cells.cell_count(candidates.count))
    return instructions.whole(passes.gather(candidates, random_ids(candidates.count, size, asked.seed, _GUIDE)))


def _probings(guide: Rows, problem: Problem, asked: Question) -> list[Probing | Boldness]:
    """The efforts for dense rows, least first."""
    random = streams.stream(asked.seed, streams.Stage.NEAREST, _CENTRES)
    made = Cells(asked.metric, guide, problem.candidates.count, random)
    return [made.effort(share, problem.instructions.goal.k) for share in _PROBED_SHARES]


def _boldnesses(guide: Rows, problem: Problem, tuning: Block, truth: Block) -> list[Probing | Boldness]:
    """The efforts for sparse rows, least first. What each saves depends on the floors that the queries reach."""
    instructions, floors = problem.instructions, np.full(len(truth), problem.instructions.goal.least)
    if instructions.k is not None:
        last = pairs.last_of_full_rows(pairs.of_ranking(truth), instructions.k)
        floors[last.rows] = instructions.goal.metric.sign * last.merits
    queries, positions = search.prepared(instructions.whole(tuning), instructions.goal)
    counter = SparseSearch(guide, dataclasses.replace(instructions.goal, may_compile=False), is_bold=True)
    safely, *boldly = (counter.products(queries, floors[positions], times) for times in (1.0, *_BOLDNESSES))
    return [Boldness(times, made / safely if safely else 1.0) for times, made in zip(_BOLDNESSES, boldly, strict=True)]


def _bound(missed: Ints, pairs_per_row: float, most_seen: int, asked: Question, attempt: int) -> float:
    """Each attempt may fail with half the chance of the one before, so that together they keep to delta."""
    most, delta = _most_missed(most_seen, asked), asked.delta / 2 ** (attempt + 1)
    return recall.at_least(missed, most, pairs_per_row, asked.k is None, delta)


def _least_step(
    few: routes.FewQueries, efforts: list[Probing | Boldness], tuning: Block, truth: Block, asked: Question
) -> int:
    """The first of the efforts with which the tuning rows would themselves pass the check, found by halving."""
    efforts_that_pay = sum(effort.share <= _MOST_SHARE for effort in efforts)
    low, high, most_seen = 0, efforts_that_pay, int(recall.counts(truth).max())
    while low < high:
        found = few.ranking(tuning, efforts[middle := (low + high) // 2])
        bound = _bound(recall.missed(found, truth, asked.metric.sign), found.data.nnz / len(found), most_seen, asked, 0)
        low, high = (low, middle) if bound >= asked.recall else (middle + 1, high)
    return low if low < efforts_that_pay else len(efforts)


def _checked(
    found: Source, few: routes.FewQueries, problem: Problem, asked: Question, size: int, attempt: int
) -> tuple[float, int]:
    """A lower bound on the recall of ``found``, and the rows that it took. It stops once the bound is good enough."""

    def count_pairs(part: Iterator[Block]) -> tuple[int, int]:
        counts = [(ranking.data.nnz, int(recall.counts(ranking).max(initial=0))) for ranking in part]
        return sum(total for total, _ in counts), max((most for _, most in counts), default=0)

    def merge(these: tuple[int, int], those: tuple[int, int]) -> tuple[int, int]:
        return these[0] + those[0], max(these[1], those[1])

    total, most_seen = passes.fold(found, count_pairs, merge, nbytes=16, what="counting the pairs")
    count, missed = problem.queries.count, np.zeros(0, np.int64)
    random = streams.stream(asked.seed, streams.Stage.NEAREST, _CHECK, attempt)
    for _ in range(min(_MOST_CHECK_ROUNDS, count // (3 * size))):
        ids, draws = np.unique(random.integers(count, size=size), return_inverse=True)
        truth = few.ranking(passes.gather(problem.queries, ids), None)
        missed = np.append(missed, recall.missed(passes.gather(found, ids), truth, asked.metric.sign)[draws])
        most_seen = max(most_seen, int(recall.counts(truth).max()))
        if (bound := _bound(missed, total / count, most_seen, asked, attempt)) >= asked.recall:
            break
    return bound, len(missed)
