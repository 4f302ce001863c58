"""A method's one pass, made during the read that finds the shape of an RDD or a DataFrame, so that it is read once.

A task does not know the size of the whole, so it may have to give the work up, and rows whose ids repeat spoil it.
The method then finds nothing left for it, and makes a pass of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, Protocol

from sparkmm.distributed import passes
from sparkmm.distributed.decoding import Survey
from sparkmm.distributed.source import Source
from sparkmm.engine import Input
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.census import Census

TYPICAL_BYTES = 2**26  # of a partial result, which decides only how the tree of merges is shaped


class Work(Protocol):
    @property
    def needs_ids(self) -> bool:
        """Whether the result depends on the rows' ids, or will be put together with a later pass that does."""

    def of(self, part: Iterator[Block]) -> Any:
        """The result for some blocks, of which there is at least one. None gives the work up."""

    def merge(self, left: Any, right: Any, seen: Census) -> Any: ...

    def leave(self, source: Source, result: Any) -> None:
        """Put the result where the method will look for it."""


def survey(items: Input, work: Work, origin: str) -> tuple[Survey, Any]:
    """As `decoding.survey`, for a stream of blocks whose rows are in any order. Also the work's result, or None."""

    def look(part: Iterator[Block]) -> tuple[Survey, Any]:
        seen: list[Survey] = []

        def watched() -> Iterator[Block]:
            for block in filter(len, part):
                seen.append(Survey.of(block))
                Survey.merge([seen[0], seen[-1]], origin)  # refuses a row of another length before the work meets it
                yield blocks.ordered(block.index, block.data)

        rows = watched()
        first = next(rows, None)
        result = None if first is None else work.of(itertools.chain([first], rows))
        for _ in rows:  # which were left if the work was given up
            pass
        return Survey.merge(seen, origin), result

    def merge(left: tuple[Survey, Any], right: tuple[Survey, Any]) -> tuple[Survey, Any]:
        both = Survey.merge([left[0], right[0]], origin)
        results = [result for found, result in (left, right) if found.width is not None]
        if not results or any(result is None for result in results):
            return both, None
        return both, results[0] if len(results) == 1 else work.merge(results[0], results[1], both.census)

    return passes.fold(items, look, merge, nbytes=TYPICAL_BYTES, what="reading the rows")
