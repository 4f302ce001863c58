"""Randomness as a pure function of seed and position, so that partitioning and retries cannot change it."""

from __future__ import annotations

import enum
import numbers
import secrets
from typing import TypeAlias

import numpy as np

from sparkmm.errors import UsageError

Rng: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None


class Stage(enum.IntEnum):
    """Each use of a seed gets its own stream. Changing a number changes every seeded result."""

    DRAW = 0
    PILOT = 1
    SPECTRAL = 2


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
