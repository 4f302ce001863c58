"""A source of indexed blocks of rows, a view of one that may be transposed, and what is learnt about a source."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from sparkmm import engine
from sparkmm.distributed import reads
from sparkmm.engine import Placement, Reader, Stream
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Present
from sparkmm.maths.deflation import Deflation, Pilot
from sparkmm.maths.moments import Centring
from sparkmm.maths.packing import Packing
from sparkmm.maths.reservoirs import Selected
from sparkmm.maths.sketches import Projection, Sketched
from sparkmm.maths.weights import WeightIndex

K = TypeVar("K")
T = TypeVar("T")

Presence: TypeAlias = tuple[Present | None, Present | None]  # for the rows and for the columns, the ids a grid has


class Source:
    """A ``count`` x ``width`` matrix held by rows. No index is in two blocks, and an absent row is zeros.

    Attributes
    ----------
    nbytes : an estimate of the size, on the high side
    stored : at most this many rows are present
    pace : core-seconds to bring a gigabyte into a task
    reader : set when rows can be read by index range, in order
    undefined : set when it holds NaN, to the reason why it cannot be an operand
    present : the ids that a grid has. None for the rows, or the columns, where every position counts.
    """

    reader: Reader | None = None
    undefined: str | None = None
    present: Presence = None, None

    def __init__(self, count: int, packing: Packing, *, nbytes: float, pace: float, stored: int | None = None):
        self.count = count
        self.packing = packing
        self.width = packing.width
        self.is_sparse = packing.is_sparse
        self.nbytes = nbytes
        self.stored = count if stored is None else stored
        self.pace = pace
        self.learnt = Learnt()
        self.lock = threading.RLock()
        self._cache: engine.Cache | None = None

    def learn_census(self, census: Census) -> None:
        self.learnt.census, self.stored, self.nbytes = census, census.rows, census.nbytes

    def stream(self, wanted: Ints | None = None) -> Stream:
        """The blocks, or only the rows in the sorted array ``wanted``."""
        cache = self.cache
        found = self._stream(wanted) if cache is None else cache.stream(wanted)
        return found.sized(self.nbytes, self.stored).noting(functools.partial(reads.record, self))

    def _stream(self, wanted: Ints | None) -> Stream:
        """A cache keeps this stream, so it must not refer to ``self``, or dropping the source would not free that."""
        raise NotImplementedError

    @functools.cached_property
    def is_resident(self) -> bool:
        """Whether it is small and at hand, so that its passes stay in this process even when Spark is running."""
        return self.stream().is_resident

    @property
    def placement(self) -> Placement:
        return Placement.RESIDENT if self.is_resident else self.stream().placement

    @property
    def in_order(self) -> bool:
        """Whether it is known that no block has a row that lies between two rows of another."""
        cache = self.cache
        return self._is_made_in_order() if cache is None else cache.held.in_order

    def _is_made_in_order(self) -> bool:
        return False

    @property
    def random_access(self) -> bool:
        """Whether the driver can read a few rows by itself, at the cost of only those rows."""
        return self.reader is not None and self.reader.random_access

    def read(self, wanted: Ints | None = None) -> Iterator[Block]:
        """The blocks of a source that has a reader, on the driver."""
        assert self.reader is not None
        self.note_read()
        return self.reader.read(0, self.count, wanted)

    def note_read(self) -> None:
        """Count a read that goes through ``reader``."""
        reads.record(self)

    def times_read(self, seen: reads.Reads) -> int:
        """A copy held the other way round stands in for its source, after the one read that made it."""
        own, transpose = seen.counts.get(self, 0), self.learnt.transpose
        return own if transpose is None or transpose not in seen.counts else max(own - 1, 0) + seen.counts[transpose]

    @property
    def cache(self) -> engine.Cache | None:
        cache = self._cache
        return cache if cache is not None and cache.held.alive else None

    @property
    def holder(self) -> Source:
        """The source whose storage a pass over this one reads."""
        return self

    def persist(self) -> None:
        with self.lock:
            if not self.is_resident and self.cache is None:
                self._cache = engine.Cache(self._stream(None).sized(self.nbytes, self.stored), self.packing)
                reads.record(self)
                self.learn_census(self._cache.held.census)

    def persist_if_it_fits(self) -> None:
        """For a cache that only saves time, which is no reason to start Spark."""
        if not self.is_resident and engine.can_cache(self.stream()):
            self.persist()

    def unpersist(self) -> None:
        with self.lock:
            cache, self._cache = self._cache, None
        if cache is not None:
            cache.held.release()


@dataclass(frozen=True)
class View:
    source: Source
    transposed: bool = False

    @property
    def T(self) -> View:
        return View(self.source, not self.transposed)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.source.count, self.source.width
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def present(self) -> Presence:
        rows, columns = self.source.present
        return (columns, rows) if self.transposed else (rows, columns)


@dataclass(frozen=True, eq=False)
class Distribution:
    """What terms are drawn from. ``masses`` has a number for each term, in proportion to its probability."""

    masses: Source
    index: WeightIndex
    deflation: Deflation | None = None  # the exact part, where the terms are what is left of the product without it


@dataclass(frozen=True, eq=False)
class Centred:
    """``source`` less its column means. Its rows of zeros are merged into one, which keeps its Gram matrix."""

    source: Source
    centring: Centring
    rows: Source  # the centred rows, which are dense
    cheap: Source  # ``rows`` for a dense source. For a sparse one, sparse rows that still hold ``centring.remainder``.


@dataclass(eq=False)
class LearntOfProduct:
    """What is known of the product ``aᵀb`` of two views."""

    pilot: Pilot | None = None
    optimal: Distribution | None = None
    hybrid: Distribution | None = None
    renumbered: View | None = None  # ``a``, with its rows moved to where ``b`` has their labels


@dataclass(eq=False)
class Learnt:
    """What passes have found out about a source, and what has been made from it, so that neither is done twice.

    A key of type bool is a view's ``transposed``. Threads that race may both compute a value. It is a function of the
    data, so either will do.
    """

    census: Census | None = None
    frobenius: float | None = None
    centring: Centring | None = None
    norms: dict[bool, Source] = field(default_factory=dict)  # of each row of the view
    one_sided: dict[bool, Distribution] = field(default_factory=dict)
    products: weakref.WeakKeyDictionary[Source, dict[tuple[bool, bool], LearntOfProduct]] = field(
        default_factory=weakref.WeakKeyDictionary
    )
    transpose: Source | None = None
    closed: dict[Presence, Source] = field(default_factory=dict)
    opened_from: Source | None = None
    square: dict[bool, View] = field(default_factory=dict)
    unit_columns: dict[bool, View] = field(default_factory=dict)
    centred: dict[tuple[str, int], Centred] = field(default_factory=dict)  # by statistic and ddof
    # What a one-pass method did during the read that found an RDD's shape. See `first_read`.
    selected: dict[int, Selected] = field(default_factory=dict)  # by seed
    sketched: dict[tuple[Projection, int], Sketched] = field(default_factory=dict)  # by projection and offset


def learnt_of(a: View, b: View) -> LearntOfProduct:
    return remember(a.source.learnt.products.setdefault(b.source, {}), (a.transposed, b.transposed), LearntOfProduct)


def remember(known: MutableMapping[K, T], key: K, compute: Callable[[], T]) -> T:
    if key not in known:
        known.setdefault(key, compute())
    return known[key]


def resources_for(*sources: Source) -> engine.Resources:
    """Those of the engine that would run a pass over all of these."""
    return engine.resources(max(source.placement for source in sources))


def engine_used(seen: reads.Reads, *sources: Source) -> str:
    """The name "spark" if a call has run a job there, or if reading one of its sources takes one. Otherwise "local"."""
    needed = {engine.engine_for(source.placement).name for source in sources if not source.random_access}
    return "spark" if seen.usage.used_spark or "spark" in needed else "local"
