"""What every SVD method is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from sparkmm.algorithms.svd import sweeping
from sparkmm.distributed import shuffle
from sparkmm.distributed.source import Centred, Source, View
from sparkmm.maths import subspace
from sparkmm.maths.blocks import Floats


@dataclass(frozen=True)
class Tall:
    """The matrix whose rows are sampled, and a way to multiply by it that keeps a centred sparse one sparse."""

    view: View
    centred: Centred | None = None

    @property
    def cheap(self) -> Source:
        return shuffle.by_rows(self.view) if self.centred is None else self.centred.cheap

    def sweep(self, basis: Floats, scale: float) -> subspace.Sweep:
        implicit = self.centred is not None and self.centred.cheap.is_sparse
        return sweeping.sweep(self.cheap, basis, scale, self.centred.centring if self.centred and implicit else None)


@dataclass(frozen=True)
class Found:
    values: Floats
    vectors: Callable[[], Floats]  # the right ones, as columns
    method: str
    reason: str
    samples: int
    norm: float  # of the whole matrix
    excess: float  # residual² ≤ best² + (excess · norm)²
    residual: float | None = None  # set where XV/s is orthonormal
