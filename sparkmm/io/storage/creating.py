"""Make files on any system: one from the driver, or many from tasks."""

from __future__ import annotations

import contextlib
import ctypes
import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from sparkmm import engine
from sparkmm.engine import NewFile, Place, Stream
from sparkmm.io.storage import systems

Fill: TypeAlias = Callable[[Any], object]  # writes a file's content to a stream. It may be sent to a task.


class _Unclosable(io.RawIOBase):
    """A writer that closes its stream after a failure must not complete the upload."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return int(self._stream.write(data))

    def tell(self) -> int:
        return int(self._stream.tell())


@contextlib.contextmanager
def opened(system: Any, path: str) -> Iterator[Any]:
    """A stream to a new file, where this process can open the system. On an object store, a failure leaves nothing."""
    stream = system.open_output_stream(path, compression=None)
    if not systems.is_object_store(system):
        with stream:
            yield stream
        return
    try:
        yield _Unclosable(stream)
    except BaseException:
        # pyarrow cannot abort an upload, and completes it when the stream is dropped. So the stream is never dropped.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(stream))
        raise
    stream.close()


def _fill(stream: Any, fill: Fill, compression: str | None) -> None:
    if compression is None:
        fill(stream)
        return
    with pa.CompressedOutputStream(stream, compression) as packed:
        fill(packed)


def create(system: Any, path: str, fill: Fill, compression: str | None = None) -> None:
    """Write one file, from the driver."""
    if systems.only_spark_reaches(system):
        with tempfile.TemporaryDirectory(prefix="sparkmm-") as folder:
            with pa.OSFile(f"{folder}/content", "wb") as stream:
                _fill(stream, fill, compression)
            system.upload(Path(folder, "content"), path)
        return

    def work() -> None:
        with opened(system, path) as stream:
            _fill(stream, fill, compression)

    systems.beside(system, work)


def create_with(system: Any, path: str, content: bytes) -> None:
    create(system, path, lambda stream: stream.write(content))


@dataclass
class Sink:
    """Where a task puts its files. Without a ``system``, it cannot open the folder, and hands on their bytes."""

    system: Any
    folder: str
    padding: bytes = b""  # to add to each file that is handed on
    _held: list[NewFile] = field(default_factory=list)

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[Any]:
        if self.system is not None:
            with opened(self.system, f"{self.folder}/{name}") as stream:
                yield stream
            return
        buffer = io.BytesIO()
        yield _Unclosable(buffer)
        buffer.write(self.padding)
        self._held.append(NewFile(name, buffer.getvalue()))

    def handed_on(self) -> Iterator[NewFile]:
        while self._held:
            yield self._held.pop()


@dataclass(frozen=True)
class Written:
    records: list[Any]
    named_by_spark: bool


def from_tasks(
    stream: Stream,
    work: Callable[..., Iterable[Any]],
    *shared: Any,
    system: Any,
    folder: str,
    ending: bytes | None,
    what: str,
) -> Written:
    """Run ``work(partition, place, sink, *shared)``, which writes files in the sink and yields small records.

    If Spark has to write the files, it needs them all to have one ``ending``. With None, a line feed is added to each,
    and it goes in a subfolder ``file=NAME``, so that it can be found again.
    """
    is_direct = systems.tasks_can_open(system, stream.placement)
    by_spark = systems.only_spark_reaches(system) and not (stream.is_resident and system.can_rename)
    opened_system, padding = system if is_direct else None, b"\n" if by_spark and ending is None else b""

    def with_files(partition: Iterator[Any], place: Place, *shared: Any) -> Iterator[Any]:
        sink = Sink(opened_system, folder, padding)
        for record in work(partition, place, sink, *shared):
            yield from sink.handed_on()
            yield record

    if is_direct:
        return Written(engine.write(stream, with_files, *shared, what=what), False)
    items = stream.map_places(with_files, *shared)
    if by_spark:
        return Written(
            engine.write_through_spark(items, folder, ending or padding, by_name=not ending, what=what), True
        )
    records: list[Any] = []

    def receive(item: Any) -> None:
        if isinstance(item, NewFile):
            create_with(system, f"{folder}/{item.name}", item.content)
        else:
            records.append(item)

    engine.drain(items, receive, what=what)
    return Written(records, False)
