"""This engine's partitions: DataFrames, and the Python functions that are yet to be applied to them.

The functions are put together, so that a pass crosses from the JVM into Python once.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from sparkmm.engine import inside
from sparkmm.engine.connect import framing, session, shipping
from sparkmm.engine.interface import Place

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

Step = Callable[[Iterator[Any], Place], Iterable[Any]]
Check = Callable[[], None]  # made before each query. It raises if the input is no longer what the matrix was made from.


@dataclass(frozen=True)
class Branch:
    """The first step is given a partition of ``frame`` as Arrow batches. A partition with no rows is passed over."""

    frame: DataFrame
    steps: tuple[Step, ...]
    most: int | None  # at most how many partitions it has, if that is known
    is_full: bool = False  # it has exactly so many, each of which is one row that holds its number


@dataclass(frozen=True)
class Pipeline:
    branches: tuple[Branch, ...]
    checks: tuple[Check, ...] = ()

    @property
    def most(self) -> int | None:
        counts = [branch.most for branch in self.branches]
        return None if None in counts else sum(filter(None, counts))

    def then(self, step: Step) -> Pipeline:
        """Each partition gets a number of its own. Their total is known only if none is passed over."""
        total = self.most if all(branch.is_full for branch in self.branches) else None
        starts = itertools.accumulate((branch.most or 0 for branch in self.branches), initial=0)
        found = []
        for i, (branch, start) in enumerate(zip(self.branches, starts, strict=False)):
            numbering = (len(self.branches), i) if total is None else (1, start)
            found.append(replace(branch, steps=(*branch.steps, functools.partial(_placed, step, *numbering, total))))
        return Pipeline(tuple(found), self.checks)

    def to_frame(self, schema: str) -> DataFrame:
        """For a pipeline whose items are Arrow batches of that ``schema``."""
        for check in self.checks:
            check()
        frames = (_applied(branch, schema) for branch in self.branches)
        return functools.reduce(lambda these, those: these.union(those), frames)

    def encoded(self) -> DataFrame:
        """The items in pieces, from which `of_pieces` reads them."""
        return self.then(lambda items, _: framing.encode((0, 0, item) for item in items)).to_frame(framing.SCHEMA)

    def collected(self) -> Iterator[Any]:
        """The items on the client, by one query."""
        return collected(self.encoded())


def collected(pieces: DataFrame) -> Iterator[Any]:
    return framing.decode(pieces.select("piece").toArrow().to_batches())


def _placed(step: Step, stride: int, start: int, total: int | None, items: Iterator[Any], place: Place) -> Any:
    return step(items, Place(start + stride * place.number, total))


def of_shares(shares: Sequence[Sequence[Any]]) -> Pipeline:
    """A partition for each share, whose items are that share's."""
    spark = session.current()
    sent = shipping.parcels(spark, shares)
    numbers = spark.range(0, len(sent), 1, max(1, len(sent)))
    return Pipeline((Branch(numbers, (lambda _, place: sent[place.number].open(),), len(sent), is_full=True),))


def in_its_tasks(frame: DataFrame) -> DataFrame:
    """The same partitions, perhaps in another order.

    On rows from the client, Spark works out columns while it plans, as if there were one partition, and only then
    shares the rows out. This step stops that, so that a partition's number is that of one task.
    """
    return frame.coalesce(2**30)


def of_batches(frame: DataFrame, tasks: int | None, checks: tuple[Check, ...] = ()) -> Pipeline:
    """The rows of a frame as Arrow batches, in at most ``tasks`` partitions."""
    return Pipeline((Branch(frame.coalesce(tasks) if tasks else in_its_tasks(frame), (), tasks),), checks)


def of_pieces(frame: DataFrame, most: int | None, tasks: int | None = None, checks: tuple[Check, ...] = ()) -> Pipeline:
    """The items of a frame that has at most ``most`` partitions, in at most ``tasks``."""
    found = of_batches(frame.select("piece"), tasks if tasks is not None and tasks < (most or tasks + 1) else None)
    branch = found.branches[0]
    return Pipeline((replace(branch, most=branch.most or most),), checks).then(
        lambda batches, _: framing.decode(batches)
    )


def shuffled(keyed: Pipeline, partitions: int) -> DataFrame:
    """The pieces of (key, value) pairs, with those of one key together, so that a task holds one key's at a time."""
    from pyspark.sql import functions as F

    slots = framing.slots(partitions)

    def encode(pairs: Iterator[tuple[int, Any]], _: Place) -> Iterator[pa.RecordBatch]:
        return framing.encode((key, slots[key % partitions], (key, value)) for key, value in pairs)

    pieces = keyed.then(encode).to_frame(framing.SCHEMA).withColumn("mark", F.monotonically_increasing_id())
    return pieces.repartition(partitions, "slot").sortWithinPartitions("key", "mark").select("piece")


def joined(several: Sequence[Pipeline]) -> Pipeline:
    branches = tuple(branch for pipeline in several for branch in pipeline.branches)
    return Pipeline(branches, tuple(check for pipeline in several for check in pipeline.checks))


def _applied(branch: Branch, schema: str) -> DataFrame:
    """A partition's number is a column. A task's own would be wrong under a later union or coalesce."""
    from pyspark.sql import functions as F

    spark = branch.frame.sparkSession
    session.require_open(spark)
    numbered = branch.frame if branch.is_full else branch.frame.withColumn("partition", F.spark_partition_id())
    # PySpark pickles the function for each query. A cache is found again only if that gives the same bytes.
    (steps,) = shipping.parcels(spark, [branch.steps])
    return numbered.mapInArrow(functools.partial(_run, steps), schema)  # type: ignore[arg-type]


def _run(steps: shipping.Parcel, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    inside.enter_task()
    batches = filter(len, batches)
    first = next(batches, None)
    if first is None:
        return
    place = Place(first.columns[-1][0].as_py(), None)
    items: Any = (batch.select(range(batch.num_columns - 1)) for batch in itertools.chain([first], batches))
    del first
    for step in steps.open():
        items = iter(step(items, place))
    yield from items
    for _ in batches:  # Spark reuses a worker only if it has read all its input
        pass
