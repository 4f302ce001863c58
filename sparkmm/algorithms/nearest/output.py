"""How many pairs a search will give, and where they are kept."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from sparkmm import engine, limits, text
from sparkmm.algorithms.nearest import routes
from sparkmm.algorithms.nearest.problem import PAIR_BYTES, Problem, random_ids
from sparkmm.algorithms.nearest.question import Question
from sparkmm.distributed import memory, passes
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import Source
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of

_ALWAYS_ALLOWED = 1000  # pairs for each query, however many queries there are
_SAMPLES = 8, 64, 512  # rows. Each is tried only if those before it showed that its pairs will fit.
_REMEDY = "Ask for a stricter threshold or a smaller k, or raise the limit (SPARKMM_DRIVER_BYTES)."


def _most_bytes(problem: Problem) -> float:
    return max(limits.driver_bytes(), float(problem.queries.stored) * _ALWAYS_ALLOWED * PAIR_BYTES)


def _refusal(problem: Problem, asked: Question, sampled_rows: int | None = None) -> TooLargeError:
    pairs = problem.queries.stored * problem.instructions.pairs_per_row
    start = "Listing" if sampled_rows is None else f"By a sample of {text.count(sampled_rows, 'row')}, listing"
    return TooLargeError(
        f"{start} {asked} would give about {pairs:,.0f} pairs, which take {text.size(problem.result_bytes)}. "
        f"The limit is {text.size(_most_bytes(problem))}. {_REMEDY}"
    )


def _expecting(problem: Problem, pairs_per_row: float) -> Problem:
    return dataclasses.replace(
        problem, instructions=dataclasses.replace(problem.instructions, pairs_per_row=pairs_per_row)
    )


def sized(problem: Problem, asked: Question) -> Problem:
    """The problem with its likely number of pairs. Where a threshold leaves that open, a sample of rows tells."""
    if asked.threshold is None or problem.result_bytes <= limits.computed_bytes() / 4:
        if problem.result_bytes > _most_bytes(problem):
            raise _refusal(problem, asked)
        return problem
    few, queries = routes.FewQueries(problem), problem.queries
    for size in _SAMPLES:
        sample = passes.gather(queries, random_ids(queries.count, size, 0, size))
        likely = _expecting(problem, few.ranking(sample, None).data.nnz / len(sample))
        if likely.result_bytes > _most_bytes(problem) * _SAMPLES[-1] / size:
            break
    if likely.result_bytes > _most_bytes(problem):
        raise _refusal(likely, asked, len(sample))
    return _expecting(problem, min(problem.instructions.pairs_per_row, 1.5 * likely.instructions.pairs_per_row + 1))


def _within(part: Iterator[Block], most_bytes: float) -> Iterator[Block]:
    """The pairs may be in a few rows, which the sample missed."""
    nbytes = 0
    for ranking in part:
        nbytes += PAIR_BYTES * ranking.data.nnz
        if nbytes > most_bytes:
            raise TooLargeError(f"The search has found more than {text.size(most_bytes)} of pairs. {_REMEDY}")
        yield ranking


def lazily(problem: Problem) -> Source:
    """Each pass over the result searches again."""
    rankings, queries = routes.rankings(problem), problem.queries
    packing = packing_of(problem.candidates.count, True)
    return Derived(rankings.take, queries.count, packing, nbytes=problem.result_bytes, pace=5.0, stored=queries.stored)


def computed(problem: Problem) -> Source:
    """Search now. The result is on the driver, unless it is so large that the engine has to hold it."""
    if problem.result_bytes > limits.computed_bytes():
        found = lazily(problem)
        found.persist()
        return found
    rankings = routes.rankings(problem).map_partitions(_within, _most_bytes(problem))
    found_blocks = engine.collect(rankings, what="finding nearest rows", are_rows=True)
    nothing = blocks.empty(problem.candidates.count, True)
    return memory.resident(blocks.joined(found_blocks or [nothing]), problem.queries.count)
