"""Randomness as a pure function of seed and position, so that partitioning and retries cannot change it."""

from __future__ import annotations

import enum
import numbers
import secrets
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparkmm.errors import UsageError

Rng: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None


class Stage(enum.IntEnum):
    """Each use of a seed gets its own stream. Changing a number changes every seeded result."""

    DRAW = 0
    PILOT = 1
    SPECTRAL = 2
    SELECT = 3
    SKETCH = 4
    SUBSPACE = 5
    ROUNDING = 6
    STREAMED = 7
    NEAREST = 8


def seed_from(rng: Rng) -> int:
    """One integer that repeats the run when passed back as ``rng``."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    raise UsageError(f"The seed (rng) must be a non-negative integer or a NumPy Generator, not {rng!r}.")


def stream(seed: int, stage: Stage, *position: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stage, *position))))


def key(seed: int, stage: Stage, *position: int) -> int:
    """What `hashed` and `uniforms` take in place of a stream."""
    return int(np.random.SeedSequence(seed, spawn_key=(stage, *position)).generate_state(1, np.uint64)[0])


def hashed(key: int, ids: Any, counters: Any) -> NDArray[np.uint64]:
    """64 random bits for each id and counter, which are integer arrays that broadcast.

    NumPy's generators cannot start at many places at once. This is SplitMix64, with a stream for each id
    that starts where that id's own output says. Saved sketches depend on it, so it must never change.
    """
    return _splitmix(_splitmix(np.uint64(key), ids), counters)


def _splitmix(start: Any, steps: Any) -> NDArray[np.uint64]:
    bits = start + (np.asarray(steps).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def uniforms(key: int, ids: Any, counters: Any) -> NDArray[np.float64]:
    """As `hashed`, strictly between 0 and 1."""
    return ((hashed(key, ids, counters) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
