"""Boosting: make several independent estimates, and let them vote.

If most of them lie within r of the product, then the one that gathers a majority within the least distance lies within
3r of it. So the chance of a miss falls exponentially with the number of repetitions. The distances follow from the
estimates' inner products, which `overlaps` finds, where it can without forming any estimate.
"""

from __future__ import annotations

from sparkmm.algorithms.summing import Sums
from sparkmm.maths import boosting
from sparkmm.maths.boosting import Selection


def vote(sums: Sums) -> Selection | None:
    """None if there is only one repetition."""
    count = sums.drawn.draws.repetitions
    return boosting.vote(sums.overlaps.parts[:count, :count], sums.unit) if count > 1 else None
