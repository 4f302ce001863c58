"""How the queries and the candidates meet.

=============== ==================================================================================================
by queries      Each task takes some queries, and reads all the candidates for itself, a tile at a time.
by candidates   Each task takes some candidates, and holds all the queries. The tasks' rankings are merged.
in meetings     Neither can be handed to every task. Each tile of queries meets each tile of candidates through a
                shuffle, and only the rankings travel on.
=============== ==================================================================================================
"""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from sparkmm import engine
from sparkmm.algorithms.nearest import sides
from sparkmm.algorithms.nearest.problem import PAIR_BYTES, Instructions, Problem
from sparkmm.distributed import passes, ranged
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import Source
from sparkmm.engine import Placement, Reader, Stream
from sparkmm.maths import blocks, panels
from sparkmm.maths.blocks import Block
from sparkmm.maths.nearest import compiled, pairs
from sparkmm.maths.nearest.search import Effort, Search

QUICK_SECONDS = 0.2  # a shorter search is done before tasks could start
NOTICEABLE_SECONDS = 2.0
_TASK_SECONDS = 120
_TURNS = 64  # rows are dealt to the tasks in so many turns, so that no task gets all the costly ones
_RANKING_BYTES = 2**25  # the most that a task keeps of the best so far
_BATCH_ROWS = 2**15
_SHUFFLE_SECONDS_PER_BYTE = 5e-9


def _in_tiles(part: Iterable[Block], most_bytes: float) -> Iterator[Block]:
    held: list[Block] = []
    nbytes = 0
    for block in filter(len, part):
        if held and nbytes + block.nbytes > most_bytes:
            tile, held, nbytes = blocks.joined(held), [], 0
            yield tile
        held.append(block)
        nbytes += block.nbytes
    if held:
        tile, held = blocks.joined(held), []
        yield tile


def _against_tiles(queries: Block, candidates: Iterable[Block], instructions: Instructions) -> Block:
    found = [pairs.as_ranking(pairs.joined([]), queries.index, instructions.total)]
    for tile in _in_tiles(instructions.in_form(candidates), sides.TILE_BYTES):
        rankings = instructions.search(tile).rankings(queries, instructions.effort, instructions.pairs_per_row)
        found = [pairs.merged([*found, *engine.stoppable(rankings)], instructions.goal.k)]
    return found[0]


def _is_one_tile(problem: Problem) -> bool:
    return problem.instructions.bytes_of(problem.candidates) <= sides.TILE_BYTES


def _can_be_handed_out(source: Source, placement: Placement) -> bool:
    if isinstance(source, MemorySource):
        return source.nbytes <= sides.TILE_BYTES or engine.resources(placement).is_one_machine
    return ranged.tasks_can_read(source)


def _placement(problem: Problem) -> Placement:
    return max(problem.placement, Placement.RESIDENT if problem.seconds < QUICK_SECONDS else Placement.ANYWHERE)


def _task_count(problem: Problem) -> int:
    effort = problem.instructions.effort
    seconds = problem.seconds * (1 if effort is None else effort.share)
    return engine.engine_for(_placement(problem)).tasks_for(seconds, _TASK_SECONDS)


def _dealt(source: Source, tasks: int, placement: Placement) -> Stream:
    """The rows in at least so many tasks. Those in memory are dealt out in turns."""
    if not isinstance(source, MemorySource) or not _can_be_handed_out(source, placement):
        return source.stream().at_least(placement).in_at_least(tasks)
    step = max(1, len(source.block) // (tasks * _TURNS))
    edges = [*source.block.index[::step].tolist(), source.count]

    def read(number: int, reader: Reader) -> Iterator[Block]:
        for turn in range(number, len(edges) - 1, tasks):
            yield from reader.read(edges[turn], edges[turn + 1])

    numbers = engine.of_parts(range(tasks), [1] * tasks, lambda number: [number], pace=0, resident=True).stream()
    return (
        numbers.flat_map(read, source.reader).at_least(placement).in_at_least(tasks).sized(source.nbytes, source.stored)
    )


def _by_queries(problem: Problem) -> Stream:
    candidates, is_one_tile = problem.candidates, _is_one_tile(problem)
    row_bytes = problem.instructions.bytes_of(problem.queries) / max(problem.queries.stored, 1)
    fitting_rows = max(1, int(sides.TILE_BYTES / 2 / max(row_bytes, 1)))

    def search(part: Iterator[Block], reader: Reader, instructions: Instructions) -> Iterator[Block]:
        ready: Search | None = None
        most_rows = max(1, int(_RANKING_BYTES / (PAIR_BYTES * instructions.pairs_per_row + 16)))
        # A sampled search of many tiles spends much of its time in making them ready, so it takes all that fit.
        if is_one_tile or instructions.effort is None:
            most_rows = _BATCH_ROWS if is_one_tile else min(most_rows, _BATCH_ROWS)
        groups = map(blocks.joined, panels.grouped(instructions.in_form(part), min(most_rows, fitting_rows)))
        for queries in groups:
            everything = reader.read(0, instructions.total)
            if not is_one_tile:
                yield _against_tiles(queries, everything, instructions)
                continue
            ready = ready or instructions.search(
                instructions.whole(blocks.joined([*everything] or [queries.take(slice(0))]))
            )
            yield from ready.rankings(queries, instructions.effort, instructions.pairs_per_row)

    candidates.note_read()
    queries = _dealt(problem.queries, _task_count(problem), _placement(problem))
    return queries.map_partitions(search, candidates.reader, problem.instructions)


def _by_candidates(problem: Problem, queries: Block) -> Block:
    instructions, tasks = problem.instructions, _task_count(problem)

    def search(part: Iterator[Block], queries: Block, instructions: Instructions) -> Block:
        return _against_tiles(instructions.whole(queries), part, instructions)

    merge = functools.partial(_merged_two, instructions.goal.k)
    candidates = _dealt(problem.candidates, tasks, _placement(problem))
    nbytes = len(queries) * (PAIR_BYTES * instructions.pairs_per_row + 16)
    return engine.fold(candidates, search, merge, queries, instructions, nbytes=nbytes, what="finding nearest rows")


def _merged_two(k: int | None, these: Block, those: Block) -> Block:
    return pairs.merged([these, those], k)


def _in_meetings(problem: Problem) -> Stream:
    queries, candidates, instructions = problem.queries, problem.candidates, problem.instructions
    k, room = instructions.goal.k, sides.TILE_BYTES / 2
    across = max(1, math.ceil(instructions.bytes_of(candidates) / room))
    sent_on = problem.result_bytes * (1 if k is None else across)
    down = math.ceil(max(1, instructions.bytes_of(queries) / room, sent_on / room, _task_count(problem) / across))

    def in_turns(block: Block, count: int, tiles: int) -> Iterator[tuple[int, Block]]:
        homes = block.index // max(1, min(count // (tiles * _TURNS), 4096)) % tiles
        return ((tile, block.take(np.flatnonzero(homes == tile))) for tile in np.unique(homes).tolist())

    def send_queries(block: Block, count: int) -> Iterator[tuple[int, tuple[int | None, Block]]]:
        return ((i * across + j, (i, rows)) for i, rows in in_turns(block, count, down) for j in range(across))

    def send_candidates(block: Block, count: int) -> Iterator[tuple[int, tuple[int | None, Block]]]:
        return ((i * across + j, (None, rows)) for j, rows in in_turns(block, count, across) for i in range(down))

    def meet(meeting: list[tuple[int | None, Block]], instructions: Instructions) -> Iterator[tuple[int, Block]]:
        mine = [(tile, rows) for tile, rows in meeting if tile is not None]
        theirs = [rows for tile, rows in meeting if tile is None]
        meeting.clear()
        if mine:
            tile, some = mine[0][0], instructions.whole(blocks.joined([rows for _, rows in mine]))
            yield tile, _against_tiles(some, theirs, instructions)

    sent = [
        queries.stream().flat_map(send_queries, queries.count),
        candidates.stream().flat_map(send_candidates, candidates.count),
    ]
    meetings = engine.grouped(sent, lambda meeting: [meeting], queries.nbytes * across + candidates.nbytes * down)
    rankings = meetings.at_least(_placement(problem)).in_at_least(down * across).flat_map(meet, instructions)
    return engine.grouped([rankings], lambda several: blocks.split(pairs.merged(several, k)), sent_on)


def route(problem: Problem) -> str:
    queries, candidates = problem.queries, problem.candidates
    are_few = problem.instructions.bytes_of(queries) <= sides.TILE_BYTES and problem.result_bytes <= _RANKING_BYTES
    is_at_hand = isinstance(candidates, MemorySource) and _is_one_tile(problem) and queries.stored >= 1024
    if are_few and not is_at_hand and queries.stored * 4 <= candidates.stored and problem.instructions.effort is None:
        return "by candidates"
    if not _can_be_handed_out(candidates, max(_placement(problem), queries.placement)):
        return "in meetings"
    # On a cluster, rows that stay where they are may lie in too few partitions, and the search outweighs a shuffle.
    is_heavy = problem.seconds > 20 * _SHUFFLE_SECONDS_PER_BYTE * queries.nbytes
    is_cluster = not engine.resources(max(_placement(problem), queries.placement)).is_one_machine
    return "in meetings" if is_cluster and is_heavy and not isinstance(queries, MemorySource) else "by queries"


def _warn_if_not_compiled() -> None:
    on_one_machine = engine.resources(Placement.ANYWHERE).is_one_machine
    if not (
        compiled.is_available() if on_one_machine else engine.visible_to_tasks(compiled.is_available, "have Numba")
    ):
        warnings.warn(
            f"Numba cannot be imported {'here' if on_one_machine else 'on every executor'}, so this search of sparse "
            "rows takes about three times as long. Its answer is the same. Install the package numba.",
            stacklevel=2,
        )


def rankings(problem: Problem) -> Stream:
    """The finished ranking of every query, in blocks. Only the route by candidates starts any work."""
    if problem.instructions.goal.may_compile and problem.seconds > NOTICEABLE_SECONDS:
        _warn_if_not_compiled()
    chosen = route(problem)
    if chosen == "by candidates":
        ranking = _by_candidates(problem, passes.gather(problem.queries))
        found = MemorySource(ranking, problem.queries.count, resident=True).stream()
    else:
        found = _by_queries(problem) if chosen == "by queries" else _in_meetings(problem)
    finished = found.map(lambda ranking, instructions: instructions.finished(ranking), problem.instructions)
    return finished.sized(problem.result_bytes, problem.queries.stored)


class FewQueries:
    """Answers small samples of the queries. Candidates that make one tile are made ready once, on the driver."""

    def __init__(self, problem: Problem) -> None:
        """If any answer is to be sampled, the problem must have an effort, with the cells that all will probe."""
        self._problem = problem

    @functools.cached_property
    def _search(self) -> Search:
        instructions = self._problem.instructions
        return instructions.search(instructions.whole(passes.gather(self._problem.candidates)))

    def ranking(self, queries: Block, effort: Effort) -> Block:
        problem = self._problem
        instructions = dataclasses.replace(problem.instructions, effort=effort)
        if isinstance(problem.candidates, MemorySource) and _is_one_tile(problem):
            found = self._search.ranking(instructions.whole(queries), effort, instructions.pairs_per_row)
        else:
            seconds = max(QUICK_SECONDS, problem.seconds * len(queries) / problem.queries.count)
            found = _by_candidates(dataclasses.replace(problem, instructions=instructions, seconds=seconds), queries)
        return instructions.finished(found)
