"""What one look at a matrix's blocks can tell: how many rows are present, and how many entries they hold."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sparkmm.maths import kernels
from sparkmm.maths.blocks import Block, Ints


@dataclass(frozen=True)
class Census:
    rows: int = 0
    entries: float = 0.0
    squares: float = 0.0  # Σ (entries in a row)²: the multiply-adds in the Gram matrix
    nbytes: float = 0.0

    @staticmethod
    def of(blocks: Iterable[Block]) -> Census:
        total = Census()
        for block in blocks:
            counts = kernels.row_counts(block.data)
            total += Census(len(block), float(counts.sum()), float(counts @ counts), block.nbytes)
        return total

    def __add__(self, other: Census) -> Census:
        return Census(
            self.rows + other.rows,
            self.entries + other.entries,
            self.squares + other.squares,
            self.nbytes + other.nbytes,
        )


def runs(index: Ints) -> tuple[Ints, Ints]:
    """The position and length of each stretch of consecutive indices."""
    breaks = np.ones(len(index) + 1, bool)
    breaks[1:-1] = index[1:] - index[:-1] != 1
    edges = breaks.nonzero()[0]
    return edges[:-1], edges[1:] - edges[:-1]


def signature(blocks: Iterable[Block], so_far: int = 0) -> int:
    """A checksum of the blocks' indices, and of where one block ends and the next begins."""
    for block in blocks:
        so_far = zlib.crc32(block.index.tobytes() + b"/", so_far)
    return so_far


def extent(block: Block) -> tuple[int, int]:
    """The first and last index of a block that is not empty."""
    return int(block.index[0]), int(block.index[-1])


def lie_apart(extents: Iterable[tuple[int, int]]) -> bool:
    return all(earlier[1] < later[0] for earlier, later in itertools.pairwise(sorted(extents)))
