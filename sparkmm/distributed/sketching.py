"""The one pass that sketches a matrix's rows."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from sparkmm import text
from sparkmm.distributed import first_read, passes
from sparkmm.distributed.source import Source, resources_for
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.sketches import Projection, Sketched


def size_of(source: Source, projection: Projection) -> float:
    return projection.nbytes(source.stored, source.width, source.is_sparse, source.nbytes)


def sketch(source: Source, projection: Projection, offset: int = 0, keys: Ints | None = None) -> Sketched:
    """Row ``i`` has the id ``keys[i]``, or else ``offset + i``."""
    nbytes, room = size_of(source, projection), resources_for(source).summary_bytes
    if nbytes > room:
        raise TooLargeError(
            f"A sketch of {text.count(projection.rows, 'row')} and {text.count(source.width, 'column')} would take "
            f"{text.size(nbytes)}, and the limit is {text.size(room)}. Ask for fewer rows or less accuracy."
        )
    shape = source.width, source.is_sparse, source.stored

    def add_up(part: Iterator[Block], keys: Ints | None) -> Sketched:
        return _of_blocks(part, projection, shape, offset, keys)

    found = source.learnt.sketched.pop((projection, offset), None)  # see `first_read`
    if found is None:
        found = passes.fold(source, add_up, Sketched.merge, keys, nbytes=nbytes, what="sketching")
    form = blocks.as_sparse if projection.keeps_sparse(source.is_sparse) else blocks.dense
    return dataclasses.replace(found, block=kernels.finite(Block(found.block.index, form(found.block.data))))


def _of_blocks(
    part: Iterator[Block], projection: Projection, shape: tuple[int, bool, int], offset: int, keys: Ints | None
) -> Sketched:
    """``shape`` is the matrix's width, whether it is sparse, and how many rows it stores."""
    norm, low, high = 0.0, math.inf, -math.inf

    def rows() -> Iterator[tuple[Ints, Data]]:
        nonlocal norm, low, high
        for block in blocks.split_all(filter(len, part)):
            ids = block.index + offset if keys is None else keys[block.index]
            norm = math.hypot(norm, norms.frobenius(block.data))
            low, high = min(low, int(ids.min())), max(high, int(ids.max()))
            yield ids, block.data

    block = projection.apply(rows(), *shape)
    return Sketched(block, norm, low, high)


@dataclass(frozen=True)
class EarlySketch:
    """Sketch the rows, unless the sketch would pass ``most_bytes``."""

    projection: Projection
    offset: int
    most_bytes: float
    needs_ids = True

    def _fits(self, seen: Census, like: Block) -> bool:
        return self.projection.nbytes(seen.rows, like.width, like.is_sparse, seen.nbytes) <= self.most_bytes

    def of(self, part: Iterator[Block]) -> Sketched | None:
        first, seen = next(part), Census()

        def fits(block: Block) -> bool:
            nonlocal seen
            seen += Census.of([block])
            return self._fits(seen, first)

        # A short sketch is summed in a full array. A long one may have far more rows than the matrix.
        is_short = 8.0 * self.projection.rows * first.width <= first_read.TYPICAL_BYTES
        shape = first.width, first.is_sparse, self.projection.size if is_short else 0
        if not self._fits(Census.of([first]), first):
            return None
        form = blocks.as_sparse if first.is_sparse else blocks.dense
        rows = (
            Block(block.index, form(block.data)) for block in itertools.takewhile(fits, itertools.chain([first], part))
        )
        found = _of_blocks(rows, self.projection, shape, self.offset, None)
        return found if self._fits(seen, first) else None

    def merge(self, left: Sketched, right: Sketched, seen: Census) -> Sketched | None:
        return left.merge(right) if self._fits(seen, left.block) else None

    def leave(self, source: Source, result: Sketched) -> None:
        source.learnt.sketched[self.projection, self.offset] = result
