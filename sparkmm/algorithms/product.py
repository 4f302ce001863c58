"""One product from start to end: choose the method, run it, and count what it took."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.algorithms import costs, exact, from_summaries, planner, rounded, tolerance, top_k
from sparkmm.algorithms.dkm import Dkm
from sparkmm.algorithms.hybrid import Hybrid
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.planner import Planned
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.streamed import Streamed
from sparkmm.distributed import first_read, gaps, operands, reads, shuffle, summed_gram
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.operands import Operands
from sparkmm.distributed.source import Comparison, Presence, View, engine_used
from sparkmm.maths.gram_totals import Columns, Recipe
from sparkmm.maths.nearest.metrics import METRICS

METHODS: dict[str, Callable[[View, View, Request, str], tolerance.Method]] = {
    "dkm": Dkm,
    "hybrid": Hybrid,
    "streamed": Streamed,
    **planner.ONE_PASS,
}
# An RDD or a DataFrame of up to this many columns takes longer to read again than to multiply in full.
_MOST_EARLY_COLUMNS = 4096
_FEWEST_ROUNDED_COLUMNS = 256
_EXACT_FLOPS = 2 * 10**9  # a task starts rounding only after this much arithmetic, so that a small matrix is exact


@dataclass(frozen=True)
class Multiplied:
    """``outcome`` and ``truth`` have only the rows and columns that are ``present``."""

    outcome: Outcome
    truth: Callable[[], View]  # computes the exact product
    axes: tuple[Axis, Axis]
    request: Request
    passes: int
    engine: str
    present: Presence = (None, None)
    observations: Observations | None = None


def matched(A: Labelled, B: Labelled, asked: Request) -> Operands:
    both = operands.match(A, B)
    asked.require_terms(max(both.a.shape[0], both.b.shape[0]))
    if asked.family == "uniform":  # which would draw from the gaps between ids too
        a, b = gaps.without_absent_terms(both.a, both.b)
        return dataclasses.replace(both, a=a, b=b)
    return both


def multiply(A: Labelled, B: Labelled, asked: Request, opening_passes: int = 0) -> Multiplied:
    """``opening_passes`` are those that it took to make the operands."""
    both = matched(A, B, asked)
    a, b = both.a, both.b

    def truth() -> View:
        return exact.product(a, b)

    with reads.counting() as seen:
        outcome = completed(estimate(a, b, asked), a, b, asked, truth)
    made = passes(outcome, opening_passes, max(view.source.times_read(seen) for view in (a, b)), a, b)
    used = engine_used(seen, a.source, b.source, outcome.value.source)
    return Multiplied(outcome, truth, both.axes, asked, made, used, both.present)


def largest(A: Labelled, B: Labelled, asked: Request, k: int, diagonal: bool) -> top_k.Searched | None:
    """Each row's largest entries of the exact product, unless it is quicker to form it first."""
    both = matched(A, B, asked)
    a, b = gaps.without_absent_terms(both.a, both.b)
    compared = Comparison(a.T, b.T, METRICS["dot"])
    return top_k.searched(compared, both.axes, both.present, k, diagonal)


def estimate(a: View, b: View, asked: Request) -> Outcome | InFull:
    """The estimate that a sample or a sketch gives, or the verdict that every term should be added."""
    if a == b and (summarised := from_summaries.of(a, None, asked)) is not None:
        return at_least_cost(summarised.run(), a, b, asked)
    name, reason = planner.choose(a, b, asked)
    if name in planner.IN_FULL:
        return InFull(reason, name)
    if name in planner.ONE_PASS:
        a, b = View(shuffle.by_rows(a)), View(shuffle.by_rows(b))
    return at_least_cost(tolerance.run(METHODS[name](a, b, asked, reason), asked.rtol), a, b, asked)


def plan(a: View, b: View, asked: Request) -> Planned:
    summarised = from_summaries.of(a, None, asked) if a == b else None
    return planner.describe(a, b, asked) if summarised is None else summarised.plan()


def at_least_cost(found: Outcome | InFull, a: View, b: View, asked: Request) -> Outcome | InFull:
    """Where a method that "auto" chose has given up, every term is added in the quicker of the two ways."""
    if isinstance(found, InFull) and asked.method == "auto":
        return InFull(found.reason, costs.in_full(a, b, asked)[0])
    return found


def completed(found: Outcome | InFull, a: View, b: View, asked: Request, truth: Callable[[], View]) -> Outcome:
    """Add every term, if that is the verdict."""
    if isinstance(found, InFull) and found.method == rounded.NAME:
        found = rounded.product(a, b, asked, found.reason)
    if isinstance(found, Outcome):
        return found
    return Outcome(truth(), lambda: (a, b), Accuracy, found.method, found.reason, exact.term_count(a, b))


def passes(outcome: Outcome, opening_passes: int, times_read: int, a: View, b: View) -> int:
    """A distributed result reads the operand that it is cut from when it is used, and that is counted too."""
    is_lazy = not outcome.value.source.is_resident
    if outcome.method in planner.ONE_PASS:
        reads_later = False
    elif outcome.method in planner.IN_FULL:
        reads_later = is_lazy and (outcome.method == rounded.NAME or not times_read)
    else:
        reads_later = is_lazy and (a.transposed or b.transposed or not times_read)
    made = opening_passes + times_read + reads_later
    return max(made, 1) if outcome.method in (*planner.ONE_PASS, *planner.IN_FULL) else made


def early_work(asked: Request, columns: Columns = "nothing") -> first_read.Work | None:
    """What a Gram matrix's method can do during the read that finds the shape of an RDD or a DataFrame."""
    if asked.method in planner.ONE_PASS and columns == "nothing":
        return planner.ONE_PASS[asked.method].early_work(asked, engine.spark().resources().summary_bytes)
    if asked.method in planner.IN_FULL or (asked.method == "auto" and asked.samples is None):
        return early_gram(asked.method, columns, asked.seed, rounded.may_meet(asked), needs_ids=False)
    return None


def early_gram(method: str, columns: Columns, seed: int, may_round: bool, needs_ids: bool) -> first_read.Work:
    """The rows' number is not known yet, so the choices rest on their width alone."""
    room = engine.spark().resources().summary_bytes

    def recipe_for(width: int) -> Recipe | None:
        if not width or 8.0 * width**2 > room or (method == "auto" and width > _MOST_EARLY_COLUMNS):
            return None
        if method == rounded.NAME:
            return Recipe(columns, seed)
        if method == "auto" and may_round and width >= _FEWEST_ROUNDED_COLUMNS:
            return Recipe(columns, seed, exact_terms=_EXACT_FLOPS // width**2)
        return Recipe(columns)

    return summed_gram.EarlyGram(recipe_for, needs_ids)
