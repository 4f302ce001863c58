"""One product from start to end: choose the method, run it, and count what it took."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from sparkmm import engine
from sparkmm.algorithms import exact, planner, tolerance
from sparkmm.algorithms.dkm import Dkm
from sparkmm.algorithms.hybrid import Hybrid
from sparkmm.algorithms.outcome import Accuracy, Exact, Outcome
from sparkmm.algorithms.request import Request
from sparkmm.distributed import first_read, gaps, operands, reads, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.operands import Operands
from sparkmm.distributed.source import Presence, View, engine_used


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
        outcome = completed(estimate(a, b, asked), a, b, truth)
    made = passes(outcome, opening_passes, max(view.source.times_read(seen) for view in (a, b)), a, b)
    used = engine_used(seen, a.source, b.source, outcome.value.source)
    return Multiplied(outcome, truth, both.axes, asked, made, used, both.present)


def estimate(a: View, b: View, asked: Request) -> Outcome | Exact:
    name, reason = planner.choose(a, b, asked)
    if name == "exact":
        return Exact(reason)
    if name in planner.ONE_PASS:
        by_terms = View(shuffle.by_rows(a)), View(shuffle.by_rows(b))
        return tolerance.run(planner.ONE_PASS[name](*by_terms, asked, reason), asked.rtol)
    return tolerance.run((Hybrid if name == "hybrid" else Dkm)(a, b, asked, reason), asked.rtol)


def completed(found: Outcome | Exact, a: View, b: View, truth: Callable[[], View]) -> Outcome:
    if isinstance(found, Outcome):
        return found
    return Outcome(truth(), lambda: (a, b), Accuracy, found.method, found.reason, exact.term_count(a, b))


def passes(outcome: Outcome, opening_passes: int, times_read: int, a: View, b: View) -> int:
    """A distributed result reads the operand that it is cut from when it is used, and that is counted too."""
    if outcome.method in planner.ONE_PASS:  # whose pass may have been the one that opened the operand
        return max(opening_passes + times_read, 1)
    if outcome.method == "exact":
        return opening_passes + max(times_read, 1)
    reads_later = not outcome.value.source.is_resident and (a.transposed or b.transposed or not times_read)
    return opening_passes + times_read + reads_later


def early_work(asked: Request) -> first_read.Work | None:
    """What a Gram matrix's method can do during the read that finds an RDD's shape."""
    if asked.method not in planner.ONE_PASS:
        return None
    return planner.ONE_PASS[asked.method].early_work(asked, engine.spark().resources().summary_bytes)
