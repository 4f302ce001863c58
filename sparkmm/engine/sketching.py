"""The one pass that sketches a matrix's rows."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

from sparkmm import text
from sparkmm.engine import folding, limits
from sparkmm.engine.source import Source
from sparkmm.errors import TooLargeError
from sparkmm.maths import blocks, kernels, norms
from sparkmm.maths.blocks import Block, Data, Ints
from sparkmm.maths.sketches import Projection


@dataclass(frozen=True, eq=False)
class Sketched:
    block: Block
    norm: float  # of the rows that were sketched
    low: float  # their least and greatest ids
    high: float

    def merge(self, other: Sketched) -> Sketched:
        block, norm = kernels.add(self.block, other.block), math.hypot(self.norm, other.norm)
        return Sketched(block, norm, min(self.low, other.low), max(self.high, other.high))


def size_of(source: Source, projection: Projection) -> float:
    return projection.nbytes(source.stored, source.width, source.is_sparse, source.nbytes)


def sketch(source: Source, projection: Projection, offset: int = 0, keys: Ints | None = None) -> Sketched:
    """Row ``i`` has the id ``keys[i]``, or else ``offset + i``."""
    nbytes, room = size_of(source, projection), limits.summary_bytes(source.near)
    if nbytes > room:
        raise TooLargeError(
            f"A sketch of {text.count(projection.rows, 'row')} and {text.count(source.width, 'column')} would take "
            f"{text.size(nbytes)}, and the limit is {text.size(room)}. Ask for fewer rows or less accuracy."
        )
    shape = source.width, source.is_sparse, source.stored

    def add_up(part: Iterator[Block], keys: Ints | None) -> Sketched:
        return of_blocks(part, projection, shape, offset, keys)

    found: Sketched | None = source.kept().pop(("sketched", projection, offset), None)  # see `first_read`
    if found is None:
        found = folding.fold(source, add_up, Sketched.merge, keys, nbytes=nbytes, what="sketching")
    form = blocks.as_sparse if projection.keeps_sparse(source.is_sparse) else blocks.dense
    return dataclasses.replace(found, block=kernels.finite(Block(found.block.index, form(found.block.data))))


def of_blocks(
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
