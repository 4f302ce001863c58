"""One search over all the rows: what it looks for, in which form it multiplies, and about how long that takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sparkmm.algorithms.nearest.question import Question
from sparkmm.distributed import passes
from sparkmm.distributed.source import Source
from sparkmm.engine import Placement
from sparkmm.maths import blocks, streams
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.nearest import common_columns, pairs
from sparkmm.maths.nearest.pairs import Goal
from sparkmm.maths.nearest.search import Effort, Search

# The candidate that each query passes over: none, the one with its own index, or the one that an array names.
Own: TypeAlias = Literal["none", "same"] | Ints

PAIR_BYTES = 12
# Core-seconds on the reference machine. They are not scaled to this one, so that a seed repeats everywhere.
_PAIR_SECONDS, _DENSE_TERM_SECONDS, _SPARSE_TERM_SECONDS, _ROW_SECONDS = 6e-10, 3e-11, 8e-9, 2e-5
COMPILED_SECONDS = 0.4  # a shorter search is done before Numba would have been imported
_SAMPLED_ROWS = 8192
_WIDEST_MADE_DENSE = 2**14


def own_columns(own: Own, rows: Ints) -> Ints | None:
    if isinstance(own, str):
        return rows if own == "same" else None
    return own[rows]


@dataclass(frozen=True, eq=False)
class Instructions:
    """All that a task needs to know, besides the rows."""

    goal: Goal  # with room for a query's own row, which is dropped at the end
    k: int | None
    own: Own
    total: int  # of the candidates
    is_sparse: bool  # the form in which rows are multiplied, whatever they are stored in
    pairs_per_row: float
    effort: Effort = None

    def in_form(self, part: Iterable[Block]) -> Iterator[Block]:
        for block in part:
            if self.is_sparse:
                yield from blocks.split(Block(block.index, blocks.as_sparse(block.data)))
                continue
            step = blocks.rows_per_block(block.width, block.data.dtype.itemsize)
            for piece in (block.take(slice(low, low + step)) for low in range(0, len(block), step)):
                yield Block(piece.index, blocks.dense(piece.data))

    def whole(self, block: Block) -> Block:
        return block if block.is_sparse == self.is_sparse else blocks.joined([*self.in_form([block])] or [block])

    def bytes_of(self, source: Source) -> float:
        """The size of the rows in that form."""
        if self.is_sparse == source.is_sparse:
            return source.nbytes
        return (
            2 * source.nbytes
            if self.is_sparse
            else source.stored * (source.width * source.packing.dtype.itemsize + 8.0)
        )

    def search(self, candidates: Block) -> Search:
        return Search(candidates, self.total, self.goal, self.effort)

    def finished(self, ranking: Block) -> Block:
        """Without each query's own row, and with values in place of merits."""
        if (own := own_columns(self.own, ranking.index)) is not None:
            ranking = pairs.without(ranking, own, self.k)
        data = ranking.data
        return Block(
            ranking.index, blocks.csr(self.goal.metric.sign * data.data + 0.0, data.indices, data.indptr, self.total)
        )


@dataclass(frozen=True, eq=False)
class Problem:
    queries: Source
    candidates: Source
    instructions: Instructions
    seconds: float  # of one core, for the exact search
    placement: Placement  # the least that the user asked for

    @property
    def result_bytes(self) -> float:
        return self.queries.stored * (PAIR_BYTES * self.instructions.pairs_per_row + 16)


def random_ids(count: int, size: int, seed: int, *use: int) -> Ints:
    """Distinct and sorted."""
    random = streams.stream(seed, streams.Stage.NEAREST, *use)
    return np.sort(random.choice(count, min(size, count), replace=False))


def _column_lengths(source: Source, side: int) -> tuple[Ints, Floats]:
    """The columns in use, and about how many entries each has. The sample does not depend on how rows are stored."""
    size = _SAMPLED_ROWS if source.is_sparse else min(_SAMPLED_ROWS, 2**24 // max(source.width, 1) + 16)
    ids = random_ids(source.count, size, 0, side)
    sample = blocks.as_sparse(passes.gather(source, ids).data)
    columns, places = blocks.distinct_with_places(sample.indices.astype(np.int64))
    return columns, np.bincount(places, minlength=len(columns)).astype(np.float64) * source.count / max(len(ids), 1)


def _sparse_work(queries: Source, candidates: Source) -> tuple[float, Ints]:
    """The seconds that multiplying the rows as sparse ones takes at most, and their common columns."""
    (mine, uses), (theirs, lengths) = _column_lengths(queries, 0), _column_lengths(candidates, 1)
    in_mine, in_theirs = blocks.matches(mine, theirs)
    longest = np.argsort(lengths, kind="stable")[-common_columns.MOST_COMMON :]
    common = theirs[longest[lengths[longest] >= common_columns.FEWEST_ENTRIES]]
    return _SPARSE_TERM_SECONDS * float((uses[in_mine] * lengths[in_theirs]).sum()), common


def pose(
    queries: Source, candidates: Source, asked: Question, own: Own, placement: Placement, with_strangers: bool = True
) -> Problem:
    """Sparse rows that are nearly full are made dense, and dense ones are made sparse to meet very sparse ones."""
    width, is_sparse, common = queries.width, False, np.zeros(0, np.int64)
    seconds = float(queries.stored) * candidates.stored * (_PAIR_SECONDS + _DENSE_TERM_SECONDS * width)
    if queries.is_sparse or candidates.is_sparse:
        sparse_seconds, common = _sparse_work(queries, candidates)
        must_stay = queries.is_sparse and candidates.is_sparse and (width > _WIDEST_MADE_DENSE or not with_strangers)
        is_sparse = must_stay or sparse_seconds < seconds
        seconds = sparse_seconds if is_sparse else seconds
    sought = None if asked.k is None else asked.k + (not isinstance(own, str) or own == "same")
    sought = None if sought is None or sought >= candidates.count else sought
    goal = Goal(
        asked.metric, sought, asked.least_merit, with_strangers, common, is_sparse and seconds > COMPILED_SECONDS
    )
    most = float(min(asked.k or candidates.stored, candidates.stored))
    instructions = Instructions(goal, asked.k, own, candidates.count, is_sparse, most)
    return Problem(queries, candidates, instructions, seconds + _ROW_SECONDS * queries.stored, placement)
