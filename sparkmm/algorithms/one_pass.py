"""How large a sample to take, and when to give up, for the methods that read their operands once.

Their sample ends on the driver. If it misses ``rtol``, a larger one is taken in another pass.
"""

from __future__ import annotations

import abc
import math
from contextlib import AbstractContextManager

from sparkmm import text
from sparkmm.algorithms import exact
from sparkmm.algorithms.outcome import Accuracy, InFull, Outcome
from sparkmm.algorithms.request import Request
from sparkmm.algorithms.tolerance import Attempt
from sparkmm.distributed import fetch, first_read, memory
from sparkmm.distributed.source import View, resources_for
from sparkmm.maths import blocks, bounds
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.bounds import Spread

# Under rtol the size must be chosen before the product's norm is known. It allows for a norm this many
# times under ‖A‖‖B‖, as far as a task can hold the sample.
ALLOWANCE = 3


class OnePass(abc.ABC):
    """A `tolerance.Method`. To run it, both views must be held by terms. ``reason`` says why it was chosen."""

    spread: Spread  # of one draw, in units of ‖A‖‖B‖

    def __init__(self, a: View, b: View, request: Request, reason: str) -> None:
        self.a, self.b, self.request, self.reason = a, b, request, reason
        self.repetitions = self.repetitions_for(request)

    @classmethod
    def repetitions_for(cls, request: Request) -> int:
        return request.repetitions or cls.spread.cheapest_repetitions(request.delta)

    @classmethod
    def wanted_size(cls, request: Request) -> int:
        """The size that the request calls for, whatever the data."""
        if request.samples is not None:
            return request.samples
        error = request.eps if request.rtol is None else request.rtol / ALLOWANCE
        assert error is not None
        return cls.spread.draws_for(error, request.delta, cls.repetitions_for(request))

    @classmethod
    @abc.abstractmethod
    def early_work(cls, request: Request, room: int) -> first_read.Work | None:
        """The first attempt at a Gram matrix, as work for the read that finds an RDD's shape, in ``room`` bytes."""

    @abc.abstractmethod
    def attempt(self, size: int, number: int) -> AbstractContextManager[Attempt]: ...

    @abc.abstractmethod
    def nbytes(self, size: int) -> float:
        """What a task holds for a sample of that size."""

    @abc.abstractmethod
    def is_too_many(self, rows: int) -> bool:
        """Whether so many rows, in all the repetitions, are out of reach whatever the memory."""

    @abc.abstractmethod
    def in_words(self, rows: int) -> str: ...

    @property
    def room(self) -> int:
        return resources_for(self.a.source, self.b.source).summary_bytes

    def delta(self, number: int) -> float:
        """Any attempt may be the one that is accepted, so they share the allowed chance of a miss."""
        return (1.0 if self.request.rtol is None else bounds.share_of_delta(number, trial=False)) * self.request.delta

    def first_size(self) -> int:
        return self.wanted_size(self.request)

    def next_size(self, found: Accuracy, size: int, number: int) -> int:
        rtol = self.request.rtol
        assert rtol is not None
        error = rtol / (1 + rtol) * found.likely_norm
        return max(bounds.squared_ratio(1.1 * found.bound * math.sqrt(size), error), math.ceil(1.5 * size))

    def verdict(self, size: int) -> InFull | None:
        """Only ``rtol`` can be met another way. A size that was asked for is used or refused."""
        rows = size * self.repetitions
        if self.request.rtol is None or not (self.is_too_many(rows) or self.nbytes(size) > self.room):
            return None
        count = exact.term_count(self.a, self.b)
        return InFull(f"this accuracy would take {self.in_words(rows)}, for {text.count(count, 'term')}")


def rows_at(block: Block, ids: Ints) -> View:
    """The rows ``ids``, renumbered from zero."""
    return View(memory.resident(fetch.renumbered(block.keep(ids), ids, None), len(ids)))


def of_zeros(left: Block, right: Block, method: str, size: int) -> Attempt:
    """For a product whose terms are all zero. The blocks give only the operands' widths and storage."""
    a, b = (rows_at(block, block.index[:0]) for block in (left, right))
    value = View(memory.resident(blocks.empty(right.width, left.is_sparse and right.is_sparse), left.width))
    return Attempt(Accuracy, lambda: Outcome(value, lambda: (a, b), Accuracy, method, "every term is zero", size))
