"""The loop that meets ``rtol``: try a sample, measure its error, and try a larger one if it falls short."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome


@dataclass(frozen=True)
class Attempt:
    accuracy: Callable[[], Accuracy]
    outcome: Callable[[], Outcome]  # forms the product, so it is called only for the attempt that is accepted


class Method(Protocol):
    """A way to estimate one product. A size is a number of terms, or of a sketch's rows, for each repetition."""

    def first_size(self) -> int: ...

    def verdict(self, size: int) -> InFull | None:
        """Whether to give up on an attempt of this size, and compute the exact product instead."""

    def attempt(self, size: int, number: int) -> AbstractContextManager[Attempt]:
        """Attempts are numbered from zero, and each has its own random numbers and its own share of delta."""

    def next_size(self, found: Accuracy, size: int, number: int) -> int:
        """For the next attempt, after one that fell short."""


def run(method: Method, rtol: float | None) -> Outcome | InFull:
    """Without ``rtol``, the first attempt is the last."""
    size = method.first_size()
    for number in itertools.count():
        if verdict := method.verdict(size):
            return verdict
        with method.attempt(size, number) as attempt:
            if rtol is None or attempt.accuracy().relative <= rtol:
                return attempt.outcome()
        size = method.next_size(attempt.accuracy(), size, number)
    raise AssertionError
