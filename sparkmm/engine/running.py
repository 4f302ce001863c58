"""Run a stream on the engine that suits it. ``what`` describes the work, in progress bars and in errors."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from sparkmm.engine import choosing, usage
from sparkmm.engine.interface import Partitions, Place
from sparkmm.engine.on_spark import file_writing
from sparkmm.engine.streams import Placement, Stream
from sparkmm.errors import SparkMMError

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
    found: list[Any] = []
    drain(stream, found.append, what=what, are_rows=are_rows)
    return found


def drain(stream: Stream, receive: Callable[[Any], object], *, what: str, are_rows: bool = False) -> None:
    """As `collect`, but each item is handed to ``receive``. On Spark, the driver then need not hold them all."""
    engine = choosing.started(stream.placement, what)
    with engine.job(what):
        most_each = min(engine.resources().result_bytes / 4, _COLLECTED_TASK_BYTES)
        items = stream.build(engine, engine.tasks_for(stream.nbytes, most_each))
        for item in engine.collect(engine.watch(items, stream.rows if are_rows else None), stream.nbytes):
            receive(item)


def write(stream: Stream, work: Callable[..., Iterable[T]], *shared: Any, what: str) -> list[T]:
    """Run ``work(partition, place, *shared)`` for its effects, and collect the small records that it yields."""
    engine = choosing.started(stream.placement, what)
    with engine.job(what):
        items = engine.watch(stream.build(engine, engine.tasks_for(stream.nbytes, _OUTPUT_TASK_BYTES)), stream.rows)
        return list(engine.collect(engine.map(items, work, shared), 0))


def write_through_spark(items: Stream, folder: str, ending: bytes, *, by_name: bool, what: str) -> list[Any]:
    """Have Spark write each `NewFile` among the items, all of which have that ``ending``, and collect the other items.

    Spark names the files. They lie in ``folder``, or if ``by_name``, each in its subfolder ``file=NAME``.
    """
    with choosing.spark().job(what):
        rows = to_frame(items.map(file_writing.as_row, ending), file_writing.SCHEMA)
        return list(map(pickle.loads, file_writing.write_and_record(rows, folder, ending, by_name)))


def in_a_task(work: Callable[[], T], *, what: str) -> T:
    """Run ``work`` on an executor. Its warnings and its error are raised here, as if it had run on the driver."""

    def attempt(_: int) -> list[tuple[Any, Exception | None, list[Warning]]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result, error = work(), None
            except (SparkMMError, OSError) as failure:
                result, error = None, failure
        return [(result, error, [item.message for item in caught if item.category is UserWarning])]  # type: ignore[misc]

    engine = choosing.spark()
    with engine.job(what):
        ((result, error, said),) = engine.collect(engine.scan([[0]], attempt, ()), 0)
    for warning in said:
        warnings.warn(warning, stacklevel=2)
    if error is not None:
        raise error
    return result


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
        return all(list(engine.collect(engine.scan([[0]] * (2 * engine.resources().cores), attempt, ()), 0)))
