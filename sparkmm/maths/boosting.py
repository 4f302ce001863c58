"""The vote that picks one of several independent estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sparkmm.maths.blocks import Floats, Ints


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of the boosting vote.

    Attributes
    ----------
    distances : ndarray, t x t
        The Frobenius distance between each two repetitions.
    votes : ndarray, t
        How many repetitions, itself included, lie within ``radius`` of each.
    winner : int
        The repetition returned: the one that gathers a majority within the least distance.
    radius : float
        That distance.
    """

    distances: Floats
    votes: Ints
    winner: int
    radius: float


def vote(overlaps: Floats, unit: float = 1.0) -> Selection:
    """Choose among estimates, given their inner products with each other in units of ``unit``²."""
    squares = np.diag(overlaps)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - (overlaps + overlaps.T), 0))
    reach = np.sort(distances, axis=1)[:, len(distances) // 2]
    # Ties are common, as two estimates share their distance. Rounding must not break them.
    radius = reach.min() * (1 + 1e-6) + 1e-7 * np.sqrt(squares.max())
    votes = np.sum(distances <= radius, axis=1)
    winner = int(np.argmax(reach <= radius))
    distances *= unit
    distances.flags.writeable = votes.flags.writeable = False
    return Selection(distances, votes, winner, float(radius * unit))


def allowed_failure(repetitions: int, delta: float) -> float:
    """How often each repetition may miss if a majority must hit with probability ``1 - delta``."""
    fatal = (repetitions + 1) // 2
    return float(special.betaincinv(fatal, repetitions - fatal + 1, delta))


def repetitions_for(delta: float) -> int:
    """The fewest repetitions, each right two times in three, whose majority is right at ``1 - delta``."""
    repetitions = 1
    while allowed_failure(repetitions, delta) < 1 / 3:
        repetitions += 2
    return repetitions
