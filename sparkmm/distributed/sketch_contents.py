"""What a sketch holds, and how two are added."""

from __future__ import annotations

import dataclasses
import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkmm import text
from sparkmm.distributed import memory, operands
from sparkmm.distributed.labelled import Axis
from sparkmm.distributed.memory import MemorySource
from sparkmm.errors import DataError
from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Block, Data
from sparkmm.maths.sketches import Projection


@dataclass(frozen=True, eq=False)
class Contents:
    """ΠA, and what must be known of it to add it to another sketch or multiply it with one."""

    projection: Projection
    source: MemorySource
    columns: Axis
    pieces: tuple[tuple[int, int, float], ...]  # each piece's least id, greatest id and norm
    by_text: bool  # whether the ids are hashes of text labels
    unordered: object = None  # see `Axis`
    unplaced: bool = False  # whether some rows were known only by position, and given no offset

    @property
    def block(self) -> Block:
        return self.source.block

    @property
    def norm(self) -> float:
        """At least that of the matrix sketched. Pieces whose ids interleave may share rows, so their norms add."""
        groups, reach = [], -math.inf
        for low, high, norm in sorted(self.pieces):
            groups += [0.0] if low > reach else []
            groups[-1], reach = groups[-1] + norm, max(reach, high)
        return math.hypot(*groups)

    def require_like(self, other: Contents, verb: str) -> None:
        for name in ("seed", "kind", "size"):
            own, theirs = getattr(self.projection, name), getattr(other.projection, name)
            if own != theirs:
                raise DataError(
                    f"Cannot {verb} sketches with different {name}s ({own!r} and {theirs!r}). "
                    "Make both with the same size, kind and rng (--seed)."
                )
        if self.by_text != other.by_text and self.pieces and other.pieces:
            raise DataError(f"Cannot {verb} a sketch of rows with text labels and one of rows with numbers for ids.")

    def plus(self, other: Contents) -> Contents:
        """The sketch of the sum."""
        self.require_like(other, "add")
        if self.unplaced and other.unplaced:
            warnings.warn(
                "Both sketches number their rows from 0, so this sketches the sum of two matrices. To stack them, give "
                "the later one the earlier's number of rows as its offset (--offset). For the sum, give it 0.",
                stacklevel=3,
            )
        columns, values = _same_columns(self, other)
        form = blocks.as_sparse if self.block.is_sparse and other.block.is_sparse else blocks.dense
        parts = (Block(x.block.index, form(data)) for x, data in zip((self, other), values, strict=True))
        return dataclasses.replace(
            self if self.pieces else other,
            source=memory.resident(kernels.finite(kernels.add(*parts)), self.projection.size),
            columns=columns,
            pieces=self.pieces + other.pieces,
            unordered=self.unordered if self.unordered == other.unordered else object(),
            unplaced=self.unplaced or other.unplaced,
        )


def _same_columns(*both: Contents) -> tuple[Axis, list[Data]]:
    """The columns of a sum, and each sketch's values in them. A list of entries may lack some."""
    first, second = (x.columns.labels for x in both)
    inferred = all(x.columns.inferred for x in both)
    if first is None and second is None:
        width = max(x.block.width for x in both)
        if not all(x.block.width == width or x.columns.inferred for x in both):
            raise DataError(f"Cannot add sketches of {both[0].block.width:,} and {both[1].block.width:,} columns.")
        values = [kernels.widened(x.block.data, width) for x in both]
        return dataclasses.replace(both[0].columns, inferred=inferred), values
    if first is None or second is None or first.dtype != second.dtype:
        raise DataError("Cannot add sketches whose columns have different kinds of label. Read both the same way.")
    if np.array_equal(first, second):
        return dataclasses.replace(both[0].columns, inferred=inferred), [x.block.data for x in both]
    labels = np.union1d(first, second) if inferred else second if both[0].columns.inferred else first
    values = []
    for x, own in zip(both, (first, second), strict=True):
        places = operands.find_labels(own, labels)
        if np.any(places < 0) or (len(own) < len(labels) and not x.columns.inferred):
            odd = text.listing(np.setxor1d(first, second).tolist())
            raise DataError(f"Cannot add sketches with different columns: only one has {odd}.")
        moved = sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), places)), (len(own), len(labels)))
        values.append(x.block.data @ moved)
    return Axis(labels, inferred), values
