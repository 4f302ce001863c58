"""Blocks held in the executors' memory, from which the JVM cuts out the rows that a job asks for."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm.engine.on_spark.columns import long_array
from sparkmm.engine.rdd import jvm, leases, session
from sparkmm.errors import SparkError
from sparkmm.maths import blocks, census
from sparkmm.maths.blocks import Block, Ints
from sparkmm.maths.census import Census
from sparkmm.maths.packing import HEADER, Packing

if TYPE_CHECKING:
    from pyspark import RDD, SparkContext
    from pyspark.sql import DataFrame

# Planning a JVM query takes about as long as sending this much to Python and filtering there.
SLICE_ABOVE_BYTES = 2**28
_MOST_SLICED_ROWS = 2**18
_MOST_RUNS = 2**22
_warmed: weakref.WeakSet[SparkContext] = weakref.WeakSet()


@dataclass(frozen=True, eq=False)
class _Contents:
    """One partition. ``runs`` has a row per stretch of indices: first index, length, block, position."""

    census: Census
    signature: int
    runs: Ints | None
    extents: list[tuple[int, int]]
    kept: list[Block]


def _contents(partition: Iterable[Block], most_runs: int, kept_ids: Ints) -> _Contents:
    total, signature, found, seen = Census(), 0, [np.zeros((0, 4), np.int64)], 0
    extents = []
    kept: list[Block] = []
    for block in partition:
        kept += filter(len, [block.keep(kept_ids)])
        extents.append(census.extent(block))
        total += Census.of([block])
        signature = census.signature([block], signature)
        positions, lengths = census.runs(block.index)
        seen += len(positions)
        if seen <= most_runs:
            key = np.full(len(positions), block.index[0])
            found.append(np.column_stack([block.index[positions], lengths, key, positions]))
    return _Contents(total, signature, np.concatenate(found) if seen <= most_runs else None, extents, kept)


def filtered(rdd: RDD[Block], wanted: Ints | None) -> RDD[Block]:
    """The broadcast filter."""
    if wanted is None:
        return rdd
    shared = leases.share(wanted)
    return rdd.map(lambda block: block.keep(shared.value)).filter(len)  # type: ignore[arg-type]


class Cache:
    """Filled at once. It keeps its lineage, so Spark rebuilds what a lost executor held."""

    def __init__(self, build: Callable[[], RDD[Block]], packing: Packing, kept_ids: Ints) -> None:
        self.packing = packing
        self._lease = leases.Lease()
        try:
            with self._lease.collecting():
                sc = self._sc = session.context()
                packed = build().mapPartitions(lambda part: map(packing.pack, blocks.resized(filter(len, part))))
                java = self._java = jvm.unpickled(packed)
                jvm.persist(java, sc)
                self._lease.on_release(lambda: java.unpersist(False))
                most = _MOST_RUNS // max(1, java.getNumPartitions())
                parts = self._blocks(java).mapPartitions(lambda part: [_contents(part, most, kept_ids)]).collect()
        except BaseException:
            self._lease.release()
            raise
        self.census = sum((part.census for part in parts), Census())
        self.kept = blocks.joined([packing.empty(), *(block for part in parts for block in part.kept)])
        self.signature = [part.signature for part in parts]
        self.in_order = census.lie_apart(extent for part in parts for extent in part.extents)
        self._runs: Ints | None = None
        if parts and all(part.runs is not None for part in parts):
            runs = np.concatenate([part.runs for part in parts])  # type: ignore[arg-type]
            self._runs = runs[np.argsort(runs[:, 0])]
            if self.skips_rows and self._sc not in _warmed:
                # A JVM's first SQL query takes seconds to load its classes. Better here than in a product.
                self._sliced(self._partitions(self._sc.defaultParallelism), self._runs[:1, 0]).count()
                _warmed.add(self._sc)

    @property
    def alive(self) -> bool:
        return self._sc._jsc is not None

    @property
    def skips_rows(self) -> bool:
        """Whether a fetch leaves the other rows in the JVM."""
        return self._runs is not None and self.census.nbytes > SLICE_ABOVE_BYTES

    def release(self) -> None:
        """Free the memory now. The lineage lasts while another matrix builds on it."""
        if self.alive:
            self._java.unpersist(True)

    def _partitions(self, tasks: int | None) -> Any:
        leases.current().need(self._lease)
        return self._java.coalesce(tasks) if tasks is not None and tasks < len(self.signature) else self._java

    def _blocks(self, java: Any) -> RDD[Block]:
        return jvm.raw(java, self._sc).map(self.packing.unpack)

    def rows(self, tasks: int | None, wanted: Ints | None) -> RDD[Block]:
        java = self._partitions(tasks)
        if wanted is not None and self.skips_rows and 0 < len(wanted) <= min(_MOST_SLICED_ROWS, self.census.rows // 4):
            return self._sliced(java, wanted)
        return filtered(self._blocks(java), wanted)

    def zip(self, other: Cache, tasks: int | None) -> RDD[tuple[Block, Block]]:
        """Pair the blocks of two caches with the same `signature`."""
        left, right = self.packing, other.packing

        def unpack(pair: tuple[bytes, bytes]) -> tuple[Block, Block]:
            a, b = left.unpack(pair[0]), right.unpack(pair[1])
            if not np.array_equal(a.index, b.index):
                raise _rebuilt_differently()
            return a, b

        return jvm.zipped(self._partitions(None), other._partitions(None), self._sc, tasks).map(unpack)

    def _sliced(self, java: Any, wanted: Ints) -> RDD[Block]:
        from pyspark.sql import functions as F

        assert self._runs is not None
        run = self._runs[np.maximum(np.searchsorted(self._runs[:, 0], wanted, side="right") - 1, 0)]
        offset = wanted - run[:, 0]
        present = (offset >= 0) & (offset < run[:, 1])
        if not present.any():
            return self._sc.emptyRDD()
        places = {"id": wanted, "block": run[:, 2], "at": run[:, 3] + offset}
        lists = [long_array(values[present]).alias(name) for name, values in places.items()]
        row_bytes = self.census.nbytes / self.census.rows
        private = jvm.private_session(session.session(), max(1, int(blocks.BLOCK_BYTES / row_bytes)))
        asked = private.range(0, 1, 1, 1).select(F.inline(F.arrays_zip(*lists)))
        packing = self.packing
        found = _cut(jvm.binary_frame(java, private), asked, packing)
        return jvm.arrow_batches(found).flatMap(lambda batch: _decode(batch, packing))


def _cut(packed: DataFrame, asked: DataFrame, packing: Packing) -> DataFrame:
    """Each asked row's id, the id stored where it should be, and its values and columns as bytes."""
    from pyspark.sql import functions as F

    def piece(start: str, length: str) -> str:
        return f"substring(value, cast({start} + 1 as int), cast({length} as int))"

    def number(start: str) -> str:
        return f"cast(conv(hex({piece(start, '8')}), 16, 10) as long)"

    rows, entries, size = number("8"), number("16"), packing.dtype.itemsize
    body = f"{HEADER.size} + 8 * {rows}"
    if packing.is_sparse:
        low, high = number(f"{body} + 8 * at"), number(f"{body} + 8 * at + 8")
        start, step = f"{body} + 8 * {rows} + 8", packing.column_type.itemsize
        values = piece(f"{start} + {size} * {low}", f"{size} * ({high} - {low})")
        columns = piece(f"{start} + {size} * {entries} + {step} * {low}", f"{step} * ({high} - {low})")
    else:
        values, columns = piece(f"{body} + {size * packing.width}L * at", f"{size * packing.width}"), "X''"
    joined = packed.join(F.broadcast(asked), F.expr(number("0")) == asked["block"])
    return joined.selectExpr("id", piece(f"{HEADER.size} + 8 * at", "8"), values, columns)


def _decode(message: bytes, packing: Packing) -> Iterator[Block]:
    import pyarrow as pa

    schema = pa.schema({"id": pa.int64(), "held": pa.binary(), "values": pa.binary(), "columns": pa.binary()})
    batch = pa.ipc.read_record_batch(pa.py_buffer(message), schema)

    def contents(name: str, dtype: Any) -> tuple[Any, Any]:
        _, offsets, data = batch[name].buffers()
        ends = np.frombuffer(offsets, np.int32, len(batch) + 1) // np.dtype(dtype).itemsize
        return ends, np.frombuffer(data or b"", dtype, ends[-1])

    if not len(batch):
        return
    ids = batch["id"].to_numpy()
    if not np.array_equal(ids, contents("held", np.int64)[1]):
        raise _rebuilt_differently()
    pointers, values = contents("values", packing.dtype)
    if packing.is_sparse:
        columns = contents("columns", packing.column_type)[1]
        yield blocks.ordered(ids, blocks.csr(values.copy(), columns.copy(), pointers, packing.width))
    else:
        yield blocks.ordered(ids, values.reshape(len(ids), packing.width))


def _rebuilt_differently() -> SparkError:
    return SparkError(
        "Spark rebuilt lost blocks of a cached matrix with their rows in another order. "
        "Call unpersist() and cache() on it again."
    )
