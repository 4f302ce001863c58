"""Run a stream on the engine that suits it. ``what`` describes the work, in progress bars and in errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from sparkmm.engine import choosing, usage
from sparkmm.engine.interface import Partitions, Place
from sparkmm.engine.streams import Placement, Stream

if TYPE_CHECKING:
    from sparkmm.engine.spark_interface import DataFrame

T = TypeVar("T")

_OUTPUT_TASK_BYTES = 2**28
_COLLECTED_TASK_BYTES = 2**27


def fold(
    stream: Stream, summarise: Callable[..., T], merge: Callable[[T, T], T], *shared: Any, nbytes: float, what: str
) -> T:
    """Merge ``summarise(partition, *shared)`` of every partition. One such summary takes about ``nbytes``."""

    def of_partition(partition: Iterator[Any], _: Place, *shared: Any) -> list[T]:
        return [summarise(partition, *shared)]

    engine = choosing.started(stream.placement, what)
    if not stream.is_resident:
        usage.record_trip()
    with engine.job(what):
        items = engine.watch(
            stream.build(engine, engine.tasks_for(stream.nbytes) if stream.nbytes else None), stream.rows
        )
        total = engine.fold(engine.map(items, of_partition, shared), merge, nbytes)
    return summarise(iter(()), *shared) if total is None else total


def collect(stream: Stream, *, what: str, are_rows: bool = False) -> list[Any]:
    """The items on the driver, in no set order. If they ``are_rows`` that take long to make, the bar follows them."""
    engine = choosing.started(stream.placement, what)
    with engine.job(what):
        most_each = min(engine.resources().result_bytes / 4, _COLLECTED_TASK_BYTES)
        items = stream.build(engine, engine.tasks_for(stream.nbytes, most_each))
        return engine.collect(engine.watch(items, stream.rows if are_rows else None), stream.nbytes)


def write(stream: Stream, work: Callable[..., Iterable[T]], *shared: Any, what: str) -> list[T]:
    """Run ``work(partition, place, *shared)`` for its effects, and collect the small records that it yields."""
    engine = choosing.started(stream.placement, what)
    with engine.job(what):
        items = engine.watch(stream.build(engine, engine.tasks_for(stream.nbytes, _OUTPUT_TASK_BYTES)), stream.rows)
        return engine.collect(engine.map(items, work, shared), 0)


def to_frame(batches: Stream, schema: str) -> DataFrame:
    """A lazy Spark DataFrame of a stream of Arrow batches. ``schema`` is in SQL."""
    engine = choosing.spark()

    def build() -> Partitions:
        return batches.build(engine, engine.tasks_for(batches.nbytes, _OUTPUT_TASK_BYTES))

    return engine.to_frame(build, schema)


def visible_to_tasks(exists: Callable[[], bool], what: str = "can open the files") -> bool:
    """Whether ``exists`` holds on the machines that a wave of tasks reaches."""

    def attempt(_: int) -> list[bool]:
        try:
            return [exists()]
        except Exception:
            return [False]

    engine = choosing.engine_for(Placement.ANYWHERE)
    if engine.resources().is_one_machine:
        return True
    with engine.job(f"checking that the executors {what}"):
        return all(engine.collect(engine.scan([[0]] * (2 * engine.resources().cores), attempt, ()), 0))
