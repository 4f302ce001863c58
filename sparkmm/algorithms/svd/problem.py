"""What every SVD method is given, and what it hands back."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

from sparkmm.algorithms.svd import sweeping
from sparkmm.distributed import centring, shuffle
from sparkmm.distributed.source import Centred, Source, View, remember
from sparkmm.maths import subspace
from sparkmm.maths.blocks import Floats


@dataclass(frozen=True)
class Tall:
    """The matrix whose rows are sampled: ``given``, less its column means if it ``is_centred``.

    If it ``is_scaled`` too, each column is then divided by its standard deviation.

    The means are found when they are first needed, since the pass that sums the Gram matrix finds them for nothing.
    """

    given: View
    is_centred: bool = False
    is_scaled: bool = False

    @functools.cached_property
    def centred(self) -> Centred | None:
        source = self.given.source

        def compute() -> Centred:
            return centring.centred(source, centring.measure(source).deviations if self.is_scaled else None)

        name = "scaled pca" if self.is_scaled else "pca"
        return remember(source.learnt.centred, (name, 0), compute) if self.is_centred else None

    @property
    def view(self) -> View:
        return self.given if self.centred is None else View(self.centred.rows)

    @property
    def uncentred(self) -> Source:
        return shuffle.by_rows(self.given)

    @property
    def cheap(self) -> Source:
        """The rows to multiply by. A centred sparse matrix stays sparse, as its rows still hold a remainder."""
        return self.uncentred if self.centred is None else self.centred.cheap

    @property
    def excess(self) -> Floats | None:
        """The Gram matrix of the `cheap` rows passes the true one by this vector's outer product."""
        return self.centred.centring.excess if self.centred is not None and self.cheap.is_sparse else None

    def sweep(self, basis: Floats, scale: float) -> subspace.Sweep:
        implicit = self.centred.centring if self.centred is not None and self.cheap.is_sparse else None
        return sweeping.sweep(self.cheap, basis, scale, implicit)


@dataclass(frozen=True)
class Found:
    values: Floats
    errors: Floats  # a bound on how far each value is from the true one
    vectors: Callable[[], Floats]  # the right ones, as columns
    method: str
    reason: str
    samples: int
    norm: float  # of the whole matrix
    excess: float  # residual² ≤ best² + (excess · norm)²
    residual: float | None = None  # set where XV/s is orthonormal
