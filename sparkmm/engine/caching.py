"""A stream of blocks that is read once and then held, by whichever engine is in use."""

from __future__ import annotations

import gc
import threading

import numpy as np

from sparkmm.engine import choosing, local
from sparkmm.engine.interface import Engine, Held, Partitions
from sparkmm.engine.streams import Placement, Stream
from sparkmm.maths.blocks import Ints
from sparkmm.maths.packing import Packing

_PARTITION_BYTES = 2**27
_WHAT = "caching the matrix"


def _fits_in_process(blocks: Stream) -> bool:
    if blocks.nbytes > local.room_for_caches() and choosing.is_local(blocks.placement):
        gc.collect()  # a matrix that was dropped may be in a cycle with what it has learnt, and so still hold its cache
    return blocks.nbytes <= local.room_for_caches()


def can_cache(blocks: Stream) -> bool:
    """Whether the engine that reads these blocks can also hold them, so that caching them would not start Spark."""
    return not choosing.is_local(blocks.placement) or _fits_in_process(blocks)


class Cache:
    """Filled at once. If Spark is started after the local engine has filled it, its next use moves it there."""

    def __init__(self, blocks: Stream, packing: Packing, kept_ids: Ints | None = None) -> None:
        self._kept_ids = np.zeros(0, np.int64) if kept_ids is None else kept_ids
        fits = _fits_in_process(blocks)
        self._blocks, self._packing = blocks.at_least(Placement.ANYWHERE if fits else Placement.SPILLS), packing
        self._lock = threading.RLock()
        self._engine = choosing.started(self.placement, _WHAT)
        self.held = self._filled(self._engine)

    @property
    def placement(self) -> Placement:
        return self._blocks.placement

    def _filled(self, engine: Engine) -> Held:
        def build() -> Partitions:
            return self._blocks.build(engine, engine.tasks_for(self._blocks.nbytes, _PARTITION_BYTES))

        with engine.job(_WHAT):
            return engine.persist(build, self._packing, self._kept_ids)

    def _held_by(self, engine: Engine) -> Held:
        with self._lock:
            if engine is not self._engine:
                moved = self._filled(engine)
                self.held.release()
                self._engine, self.held = engine, moved
            return self.held

    def stream(self, wanted: Ints | None) -> Stream:
        return Stream(lambda engine, tasks: self._held_by(engine).rows(tasks, wanted), self.placement)

    def pairs_with(self, other: Cache) -> bool:
        """Whether the two hold the same rows in the same places, so that `beside` moves nothing."""
        in_use = choosing.engine_for(max(self.placement, other.placement))
        return self._engine is other._engine is in_use and self.held.signature == other.held.signature

    def beside(self, other: Cache) -> Stream:
        """Pairs of blocks with the same rows."""

        def build(engine: Engine, tasks: int | None) -> Partitions:
            return engine.pair(self._held_by(engine), other._held_by(engine), tasks)

        return Stream(build, max(self.placement, other.placement))
