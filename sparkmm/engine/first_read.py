"""A one-pass method's work, done during the read that finds an RDD's shape, so that the RDD is read once.

A task does not know the size of the whole, so it may have to give the work up, and rows whose ids repeat spoil it.
The method then finds nothing left for it, and makes a pass of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from sparkmm.engine import folding, selecting, sketching
from sparkmm.engine.parts import Input, Survey
from sparkmm.engine.selecting import Held
from sparkmm.engine.sketching import Sketched
from sparkmm.engine.source import Source
from sparkmm.maths import blocks, streams
from sparkmm.maths.blocks import Block
from sparkmm.maths.census import Census
from sparkmm.maths.reservoirs import Reservoir
from sparkmm.maths.sketches import Projection

_TYPICAL_BYTES = 2**26  # of a partial result, which decides only how the tree of merges is shaped


class Work(Protocol):
    def of(self, part: Iterator[Block]) -> Any:
        """The result for some blocks, of which there is at least one. None gives the work up."""

    def merge(self, left: Any, right: Any, seen: Census) -> Any: ...

    def leave(self, source: Source, result: Any) -> None:
        """Put the result where the method will look for it."""


@dataclass(frozen=True)
class Selecting:
    """Draw ``size`` of a Gram matrix's terms, or fewer once their rows would take well over ``most_bytes``."""

    size: int
    seed: int
    most_bytes: float

    def _fitted(self, held: Held, seen: Census) -> Held:
        if seen.nbytes <= self.most_bytes:
            return held
        each = seen.nbytes / seen.rows
        if 0 < 12 * seen.entries < seen.nbytes:  # the rows are sparse, and sampling favours the longer ones
            each = max(each, 12 * seen.squares / seen.entries)
        return held.first(max(1024, int(1.25 * self.most_bytes / each)))

    def of(self, part: Iterator[Block]) -> Held:
        held, seen, key = Held(Reservoir(self.size)), Census(), streams.key(self.seed, streams.Stage.SELECT, 0)
        for block in part:
            seen += Census.of([block])
            ids, weights, rows = selecting.term_offer((block, block), same=True)
            held = self._fitted(held, seen).offered(ids, weights, key, rows)
        return held.pruned()

    def merge(self, left: Held, right: Held, seen: Census) -> Held:
        size = min(left.reservoir.size, right.reservoir.size)
        return self._fitted(left.first(size).merge(right.first(size)), seen)

    def leave(self, source: Source, result: Held) -> None:
        source.kept()["selected", self.seed] = result


@dataclass(frozen=True)
class Sketching:
    """Sketch the rows, unless the sketch would pass ``most_bytes``."""

    projection: Projection
    offset: int
    most_bytes: float

    def _fits(self, seen: Census, like: Block) -> bool:
        return self.projection.nbytes(seen.rows, like.width, like.is_sparse, seen.nbytes) <= self.most_bytes

    def of(self, part: Iterator[Block]) -> Sketched | None:
        first, seen = next(part), Census()

        def fits(block: Block) -> bool:
            nonlocal seen
            seen += Census.of([block])
            return self._fits(seen, first)

        # A short sketch is summed in a full array. A long one may have far more rows than the matrix.
        is_short = 8.0 * self.projection.rows * first.width <= _TYPICAL_BYTES
        shape = first.width, first.is_sparse, self.projection.size if is_short else 0
        if not self._fits(Census.of([first]), first):
            return None
        form = blocks.as_sparse if first.is_sparse else blocks.dense
        rows = (
            Block(block.index, form(block.data)) for block in itertools.takewhile(fits, itertools.chain([first], part))
        )
        found = sketching.of_blocks(rows, self.projection, shape, self.offset, None)
        return found if self._fits(seen, first) else None

    def merge(self, left: Sketched, right: Sketched, seen: Census) -> Sketched | None:
        return left.merge(right) if self._fits(seen, left.block) else None

    def leave(self, source: Source, result: Sketched) -> None:
        source.kept()["sketched", self.projection, self.offset] = result


def survey(stream: Input, work: Work, origin: str) -> tuple[Survey, Any]:
    """As `parts.survey`, for a stream of blocks whose rows are in any order. Also the work's result, or None."""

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

    return folding.fold(stream, look, merge, nbytes=_TYPICAL_BYTES, what="reading the RDD")
