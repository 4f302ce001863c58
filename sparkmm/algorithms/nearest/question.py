"""What the caller of `nearest` asked for, checked before any job runs."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from sparkmm import checks
from sparkmm.errors import UsageError
from sparkmm.maths import streams
from sparkmm.maths.nearest.metrics import METRICS, Metric

_THRESHOLD_SLACK = 2.0**-50  # so that a value which equals the threshold but for its last digit passes


@dataclass(frozen=True)
class Question:
    metric: Metric
    k: int | None
    threshold: float | None = None
    recall: float = 1.0
    delta: float = 0.01
    seed: int = 0

    @property
    def least_merit(self) -> float:
        if self.threshold is None:
            return -math.inf
        return self.metric.sign * self.threshold - _THRESHOLD_SLACK * abs(self.threshold)

    def __str__(self) -> str:
        which = "every row" if self.k is None else f"the best {self.k:,}"
        limit = "at least" if self.metric.sign > 0 else "at most"
        return f"{which} by {self.metric.name}" + ("" if self.threshold is None else f" of {limit} {self.threshold:g}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def parse(*, k: int | None, threshold: float | None, metric: str, recall: float, delta: float, rng: Any) -> Question:
    chosen = METRICS[checks.one_of("metric", metric, list(METRICS))]
    if k is None and threshold is None:
        raise UsageError("Give k, a threshold or both. With neither, every pair of rows would be listed.")
    if threshold is not None:
        if not _is_number(threshold):
            raise UsageError(f"threshold must be a finite number, not {threshold!r}.")
        low, high = chosen.values
        if not low <= threshold <= high:
            possible = f"is at least {low:g}" if high == math.inf else f"lies from {low:g} to {high:g}"
            raise UsageError(f"A value of the metric {metric!r} {possible}, so the threshold cannot be {threshold!r}.")
    if not _is_number(recall) or not 0 < recall <= 1:
        raise UsageError(f"recall must be a fraction above 0 and at most 1, not {recall!r}.")
    return Question(
        chosen,
        None if k is None else checks.whole_number("k", k),
        None if threshold is None else float(threshold),
        float(recall),
        checks.positive("delta", delta, 1),
        streams.seed_from(rng),
    )
