"""A source of indexed blocks of rows, a view of one that may be transposed, and what is learnt about a source."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias, TypeVar

import numpy as np

from sparkmm import engine
from sparkmm.distributed import reads
from sparkmm.distributed.summarised import Summarised
from sparkmm.engine import MemoryReader, Placement, Reader, Stream
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.coverage import Present
from sparkmm.maths.deflation import Deflation, Study
from sparkmm.maths.gram_totals import GramTotal
from sparkmm.maths.moments import Centring
from sparkmm.maths.nearest.metrics import Metric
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
    first_rows : set when the driver can quickly read about so many rows from places all over the matrix
    unnumbered : set when the same rows cost less to read without their indices, which are then arbitrary
    compared : set when each entry compares a row of one matrix with a row of another, as in an exact product
    sums_columns : whether a pass that deflates it should also leave `Learnt.column_sums`
    narrowed : set when the files can give some columns, or a range of rows, without the rest. Given columns, or None
        for all, it returns a source of the same rows that has at least those, and their places in it.
    cut_from : set when it is some columns of another source, to that source and the function that cuts them out
    summarised : set when it is a range of a store's rows, whose sections have summaries
    """

    reader: Reader | None = None
    undefined: str | None = None
    present: Presence = None, None
    first_rows: Callable[[int], Block] | None = None
    unnumbered: Stream | None = None
    compared: Comparison | None = None
    sums_columns = False
    narrowed: Callable[[Ints | None], tuple[Source, Ints | None]] | None = None
    cut_from: tuple[Source, Callable[[Block], list[Block]]] | None = None
    summarised: Summarised | None = None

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
        cache, kept = self.cache, self.learnt.kept_rows
        if wanted is not None and kept is not None and np.array_equal(wanted, kept[0]):
            found = engine.of_memory(MemoryReader(kept[1]), self.count, None, None)
        else:
            found = self._stream(wanted) if cache is None else cache.stream(wanted)
        return self._counted(found)

    def _counted(self, stream: Stream) -> Stream:
        return stream.sized(self.nbytes, self.stored).noting(functools.partial(reads.record, self))

    def in_any_order(self) -> Stream | None:
        """The rows under arbitrary indices, if they are quicker to read that way."""
        return self._counted(self.unnumbered) if self.unnumbered is not None and self.cache is None else None

    @property
    def can_glimpse(self) -> bool:
        return self.first_rows is not None

    def glimpse(self, rows: int) -> Block:
        """About that many rows, for a source that `can_glimpse`. They are too few for this to count as a pass."""
        first_rows = self.first_rows
        assert first_rows is not None
        return remember(self.learnt.glimpses, rows, lambda: first_rows(rows))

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

    @property
    def skips_rows(self) -> bool:
        """Whether fetching a few rows costs much less than a pass."""
        cache = self.holder.cache
        return self.random_access or (cache is not None and cache.held.skips_rows)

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

    def persist(self, kept_ids: Ints | None = None) -> None:
        """The same pass brings the rows ``kept_ids`` to the driver, where a later fetch of just those finds them."""
        with self.lock:
            if not self.is_resident and self.cache is None:
                rows = self._stream(None).sized(self.nbytes, self.stored)
                self._cache = engine.Cache(rows, self.packing, kept_ids)
                reads.record(self)
                self.learn_census(self._cache.held.census)
                if kept_ids is not None:
                    self.learnt.kept_rows = kept_ids, self._cache.held.kept

    def persist_if_it_fits(self) -> None:
        """For a cache that only saves time, which is no reason to start Spark."""
        if not self.is_resident and engine.can_cache(self.stream()):
            self.persist()

    def unpersist(self) -> None:
        with self.lock:
            cache, self._cache, self.learnt.kept_rows = self._cache, None, None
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

    @property
    def compared(self) -> Comparison | None:
        found = self.source.compared
        return replace(found, left=found.right, right=found.left) if found and self.transposed else found


@dataclass(frozen=True)
class Comparison:
    """Entry (i, j) of a matrix is the ``metric`` of row i of ``left`` and row j of ``right``."""

    left: View
    right: View
    metric: Metric

    @property
    def is_sparse(self) -> bool:
        """Whether that matrix is sparse, so that its zeros are not entries."""
        return self.left.source.is_sparse and self.right.source.is_sparse and not self.metric.is_centred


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


@dataclass(frozen=True, eq=False)
class Shifted:
    """The ``rows`` of a matrix less ``shift`` and over ``divisor``, both of which come from a pilot."""

    rows: Source
    shift: Floats
    divisor: Floats


@dataclass(eq=False)
class LearntOfProduct:
    """What is known of the product ``aᵀb`` of two views."""

    studies: dict[bool, Study] = field(default_factory=dict)  # of a pilot, by whether that was a glimpse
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
    kept_rows: tuple[Ints, Block] | None = None  # the ids of the uniform pilot, and the rows that have them
    glimpses: dict[int, Block] = field(default_factory=dict)  # by the number of rows that was asked for
    column_sums: Floats | None = None  # for each column, the sums of its values, of their squares, and of ones
    shifted: dict[tuple[str, bool], Shifted | None] = field(default_factory=dict)  # by statistic and kind of pilot
    transpose: Source | None = None
    closed: dict[Presence, Source] = field(default_factory=dict)
    opened_from: Source | None = None
    square: dict[bool, View] = field(default_factory=dict)
    unit_columns: dict[bool, View] = field(default_factory=dict)
    centred: dict[tuple[str, int], Centred] = field(default_factory=dict)  # by statistic and ddof
    # What was done during the read that found the shape of an RDD or a DataFrame. See `first_read`.
    early_gram: dict[str, GramTotal] = field(default_factory=dict)  # by what was learnt of the columns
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
