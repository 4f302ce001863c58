"""Each operation of the engine interface, on Spark Connect."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from sparkmm.engine.connect import cache, cluster, files, frames, jobs, pipelines, session
from sparkmm.engine.connect.pipelines import Pipeline
from sparkmm.engine.interface import Held, KeptGroups, Place, Rates, Resources, Shared
from sparkmm.engine.spark_interface import SparkFileSystem
from sparkmm.errors import SparkError
from sparkmm.maths.blocks import Ints
from sparkmm.maths.packing import Packing

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")

_SHUFFLE_TASK_BYTES = 2**26
_LIKELY_WAVES = 16  # of a DataFrame's tasks, whose number a client cannot ask for


def _needs_classic(what: str, instead: str) -> SparkError:
    return SparkError(f"{what} needs classic Spark, and this is a Spark Connect session, which has no RDDs. {instead}")


class ConnectEngine:
    name = "spark"
    hides_storage = True
    file_system: SparkFileSystem = files.ServerFiles()

    remote_uri = staticmethod(files.remote_uri)
    from_frame = staticmethod(frames.open_frame)

    def start(self) -> None:
        session.current()

    def session(self) -> SparkSession:
        return session.current()

    def hadoop_settings(self) -> Callable[[str], str | None]:
        return functools.partial(session.setting, session.current())

    def resources(self) -> Resources:
        return cluster.resources()

    def rates(self, may_run_a_job: bool) -> Rates:
        return cluster.rates(may_run_a_job)

    def job(self, what: str) -> AbstractContextManager[Any]:
        return jobs.job(what)

    def tasks_for(self, nbytes: float, most_each: float = 2**32) -> int:
        return cluster.tasks_for(nbytes, most_each)

    def scan(self, shares: Sequence[Sequence[Any]], read: Callable[..., Iterable[Any]], shared: Shared) -> Pipeline:
        return pipelines.of_shares(shares).then(lambda parts, _: (item for p in parts for item in read(p, *shared)))

    def map(self, items: Pipeline, function: Callable[..., Iterable[Any]], shared: Shared) -> Pipeline:
        return items.then(lambda partition, place: function(partition, place, *shared))

    def take(self, blocks: Pipeline, wanted: Ints) -> Pipeline:
        return cache.taken(blocks, wanted)

    def concatenate(self, several: Sequence[Pipeline]) -> Pipeline:
        return pipelines.joined(several)

    def group(
        self,
        keyed: Callable[[], Sequence[Pipeline]],
        combine: Callable[[list[Any]], Iterable[Any]],
        nbytes: float,
        tasks: int | None,
        kept: KeptGroups | None,
    ) -> Pipeline:
        def combined(pairs: Iterator[tuple[int, Any]], _: Place) -> Iterator[Any]:
            for _key, group in itertools.groupby(pairs, key=lambda pair: pair[0]):
                yield from combine([value for _, value in group])

        if kept is None:
            partitions = tasks or self.tasks_for(nbytes, _SHUFFLE_TASK_BYTES)
            return self._shuffled(pipelines.joined(keyed()), partitions).then(combined)
        with kept.lock:
            if not isinstance(kept.state, cache.Kept) or not kept.state.alive:
                partitions = self.tasks_for(nbytes, _SHUFFLE_TASK_BYTES)
                pairs = pipelines.joined(keyed())
                kept.state = cache.Kept(pipelines.shuffled(pairs, partitions), partitions, pairs.checks)
            return kept.state.items(tasks).then(combined)

    def _shuffled(self, pairs: Pipeline, partitions: int) -> Pipeline:
        return pipelines.of_pieces(pipelines.shuffled(pairs, partitions), partitions, checks=pairs.checks)

    def persist(self, rows: Callable[[], Pipeline], packing: Packing, kept_ids: Ints) -> cache.Cache:
        return cache.Cache(rows(), packing, kept_ids)

    def pair(self, left: Held, right: Held, tasks: int | None) -> Pipeline:
        assert left is right  # no two have the same signature
        return left.rows(tasks, None).then(lambda partition, _: ((block, block) for block in partition))

    def watch(self, items: Pipeline, rows: int | None) -> Pipeline:
        """The server reports the tasks that are done, and nothing from inside them."""
        return items

    def fold(self, partials: Pipeline, merge: Callable[[T, T], T], nbytes: float) -> T | None:
        def merged(items: Iterable[T]) -> list[T]:
            total: list[T] = []
            # The caller finds an overflow in the total, and names it.
            with np.errstate(over="ignore", invalid="ignore"):
                for item in items:
                    total = [merge(total.pop(), item) if total else item]
            return total

        found, each = self.resources(), max(nbytes, 1)
        fit = max(1, min(int(found.result_bytes // each), max(8, int(2**28 // each))))
        count = partials.most or _LIKELY_WAVES * found.cores
        while count > fit:
            count = fit if count <= 8 * fit else max(fit, math.isqrt(count))
            keyed = partials.then(functools.partial(_in_groups, count))
            pairs = self._shuffled(keyed, count)
            partials = pairs.then(lambda pairs, _: merged(item for _, item in pairs))
        return next(iter(merged(partials.collected())), None)

    def collect(self, items: Pipeline, nbytes: float) -> Iterator[Any]:
        """In as many queries as ``spark.driver.maxResultSize`` requires."""
        from pyspark.sql import functions as F

        queries = min(math.ceil(2 * nbytes / self.resources().result_bytes), items.most or 2**12)
        if queries <= 1:
            yield from items.collected()
            return
        kept = cache.Kept(items.encoded(), items.most)
        try:
            for query in range(queries):
                yield from pipelines.collected(kept.frame.where(F.spark_partition_id() % queries == query))
        finally:
            kept.release()

    def to_frame(self, batches: Callable[[], Pipeline], schema: str) -> DataFrame:
        with jobs.job("making a DataFrame"):
            return batches().to_frame(schema)

    def from_rdd(self, rdd: Any, gather: Callable[[Iterable[Any]], Iterable[Any]]) -> NoReturn:
        raise _needs_classic("An RDD", "Pass a DataFrame.")

    def from_mllib(self, matrix: Any, kind: str) -> NoReturn:
        raise _needs_classic(f"A {kind}", "Pass a DataFrame.")

    def order_of_mllib(self, row_matrix: Any) -> NoReturn:
        raise _needs_classic("A RowMatrix", "Pass a DataFrame.")

    def to_mllib(self, frame: DataFrame, shape: tuple[int, int], is_sparse: bool) -> NoReturn:
        raise _needs_classic("to_mllib()", "Use to_dataframe().")


def _in_groups(groups: int, items: Iterator[T], place: Place) -> Iterator[tuple[int, T]]:
    return ((place.number % groups, item) for item in items)
