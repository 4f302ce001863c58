"""What sets the three statistics apart: whether the columns are centred, and what each is then divided by."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparkmm.maths.blocks import Floats
from sparkmm.maths.gram_totals import Columns
from sparkmm.maths.nearest.metrics import METRICS, Covariance, Metric

CORRELATIONS = ("pearson", "spearman")


def columns_for(name: str) -> Columns:
    """What the pass that sums the statistic must learn of the columns."""
    return "norms" if name == "cosine" else "moments"


@dataclass(frozen=True)
class Kind:
    name: str  # "covariance", "correlation" or "cosine"
    observations: int
    ddof: int

    @property
    def is_centred(self) -> bool:
        return self.name != "cosine"

    @property
    def metric(self) -> Metric:
        """What the statistic is of two columns."""
        return Covariance(self.ddof) if self.name == "covariance" else METRICS[self.name]

    def divisor(self, lengths: Floats) -> Floats:
        """For each column, from its norm after any centring."""
        if self.name == "covariance":
            return np.full(len(lengths), math.sqrt(self.observations - self.ddof))
        return np.where(lengths > 0, lengths, 1.0)
