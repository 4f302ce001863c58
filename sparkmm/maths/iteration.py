"""The SVD's iteration: one pass at a time, each with a bound on how far the result is from the best."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.maths import probes, subspace
from sparkmm.maths.blocks import Floats
from sparkmm.maths.krylov import Ceiling, Gains, Ritz
from sparkmm.maths.subspace import Sweep

WORK_BLOCKS = 5  # held during a pass, besides those that are kept
_FEWEST_BLOCKS = 4
_ENOUGH_BLOCKS, _ENOUGH_COLUMNS = 8, 768  # past both, the driver's arithmetic outweighs the passes that it saves


@dataclass(frozen=True, eq=False)
class Start:
    """Orthonormal columns to start from, which may be none.

    A finite ``ceiling`` is sure to be above G's eigenvalues outside them. Without one they are only a guess.
    """

    vectors: Floats
    ceiling: float = math.inf


def blocks_to_keep(width: int, k: int, room: float) -> int:
    """How many blocks a round may keep, in ``room`` bytes."""
    columns = sum(subspace.sizes(k))
    fitting = int(room // (8 * width * columns)) - WORK_BLOCKS
    return max(_FEWEST_BLOCKS, min(fitting, max(_ENOUGH_BLOCKS, _ENOUGH_COLUMNS // columns)))


@dataclass(frozen=True)
class Iteration:
    """``sweep`` makes a pass over a matrix of unit norm, and reports what lies outside to within ``doubt``."""

    sweep: Callable[[Floats], Sweep]
    k: int
    most_blocks: int
    doubt: float

    def passes(self, start: Start, delta: float, random: np.random.Generator) -> Iterator[tuple[Ritz, Gains]]:
        """After each pass, the result and bounds on what it lacks.

        The bounds all hold together with probability ``1 - delta``. A round keeps every block. It ends when it
        has no room for more or rounding would spoil it, and the next starts from its best vectors.
        """
        vectors, known, blur = start.vectors, start.ceiling, start.ceiling == math.inf
        excess = math.inf  # the residual never grows, so a bound stays true
        for rounds in itertools.count(1):
            vectors, carried = probes.first_block(vectors, self.k, random, blur)
            found = Ritz(vectors, self.sweep(vectors), self.k, self.doubt)
            while True:
                count, ceiling = len(found.blocks), Ceiling(known)
                if found.is_blurred:
                    yield found, Gains(np.full(self.k, math.inf), math.inf)
                    break
                # One block of random columns can pass on a flat spectrum, but its values are far too low.
                if found.most_outside and (count > 1 or not found.frontier.size):
                    share = 1 / (rounds * (rounds + 1) * count * (count + 1))  # these add up to 1
                    ceiling = min(ceiling, carried.ceiling(found, share * delta), key=lambda each: each.level)
                gains = found.gains_under(ceiling).at_most(excess)
                excess = gains.excess
                yield found, gains
                if count == self.most_blocks or not found.frontier.size or found.will_blur:
                    break
                carried.follow(found)
                found.extend(self.sweep(found.frontier))
            vectors, known, blur = found.improved(probes.leading_count(self.k)), math.inf, False
            found.release()
