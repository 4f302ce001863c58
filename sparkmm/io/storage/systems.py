"""The kinds of file system, and running code where a file system can be reached."""

from __future__ import annotations

import copyreg
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from pyarrow import fs as arrow_fs

from sparkmm import engine
from sparkmm.engine import Placement, SparkFileSystem
from sparkmm.errors import DataError
from sparkmm.io.storage import carrying
from sparkmm.io.storage.uris import Uri

T = TypeVar("T")


def _file_info(path: str, kind: int, size: int | None, modified: int | None) -> Any:
    return arrow_fs.FileInfo(path, arrow_fs.FileType(kind), size=size, mtime_ns=modified)


# Listings travel from a task to a client, and pyarrow cannot pickle them.
copyreg.pickle(arrow_fs.FileInfo, lambda info: (_file_info, (info.path, int(info.type), info.size, info.mtime_ns)))


@dataclass(frozen=True)
class OnServer:
    """A file system that a Spark Connect server's tasks open with pyarrow. For the client, each call is a job.

    It holds no keys but those of its URI: a task takes those from Spark's settings.
    """

    root: Uri
    type_name: str

    @functools.cached_property
    def _direct(self) -> Any:
        assert engine.is_on_server()
        try:
            return carrying.opened(self.root, engine.hadoop_setting_of_task)[0]
        except carrying.NotCarried as reason:
            raise DataError(f"An executor cannot open {self.root.root}: {reason}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return OnServer, (self.root, self.type_name)

    def get_file_info(self, wanted: Any) -> Any:
        if not isinstance(wanted, arrow_fs.FileSelector):
            return beside(self, lambda: self._direct.get_file_info(wanted))
        chosen = wanted.base_dir, wanted.allow_not_found, wanted.recursive  # a selector cannot be pickled
        return beside(self, lambda: self._direct.get_file_info(arrow_fs.FileSelector(*chosen)))

    def create_dir(self, path: str) -> None:
        beside(self, lambda: self._direct.create_dir(path))

    def move(self, origin: str, target: str) -> None:
        beside(self, lambda: self._direct.move(origin, target))

    def delete_file(self, path: str) -> None:
        beside(self, lambda: self._direct.delete_file(path))

    def delete_dir(self, path: str) -> None:
        beside(self, lambda: self._direct.delete_dir(path))

    def open_input_file(self, path: str) -> Any:
        return self._direct.open_input_file(path)

    def open_output_stream(self, path: str, compression: str | None) -> Any:
        return self._direct.open_output_stream(path, compression=compression)


def is_far(system: Any) -> bool:
    """Whether it takes a job for this process to touch it, though tasks can do so directly."""
    return isinstance(system, OnServer) and not engine.is_on_server()


def beside(system: Any, work: Callable[[], T]) -> T:
    """Run ``work`` where ``system`` can be opened, which is here unless it `is_far`."""
    return engine.in_a_task(work, what="working on the server's files") if is_far(system) else work()


def is_local(system: Any) -> bool:
    """Whether its paths are those of this process's own disk."""
    return system.type_name == "local" and not is_far(system)


def is_object_store(system: Any) -> bool:
    """There, a rename is a copy if it can be done at all, and a file appears only when its upload is complete."""
    return system.type_name in ("s3", "gcs", "abfs")


def only_spark_reaches(system: Any) -> bool:
    return isinstance(system, SparkFileSystem)


def writes_folders(system: Any) -> bool:
    """Whether what is written as one file becomes a folder with one part."""
    return only_spark_reaches(system) and not system.can_rename


def lists_hidden_files(system: Any) -> bool:
    return not only_spark_reaches(system) or bool(system.lists_hidden_files)


def tasks_can_open(system: Any, placement: Placement) -> bool:
    """For the tasks of a stream with that placement. A disk that a cluster does not share is found out by trying."""
    if only_spark_reaches(system):
        return False
    if engine.is_local(placement):
        return not is_far(system)
    return isinstance(system, OnServer) or not engine.spark().hides_storage


def exists(system: Any, path: str) -> bool:
    return bool(system.get_file_info(path).type != arrow_fs.FileType.NotFound)


def files_under(system: Any, folder: str) -> list[Any]:
    found = system.get_file_info(arrow_fs.FileSelector(folder, recursive=True))
    return [item for item in found if item.is_file]


def remove(system: Any, path: str) -> None:
    """A file or a folder, if there is one."""

    def work() -> None:
        info = system.get_file_info(path)
        if info.type != arrow_fs.FileType.NotFound:
            (system.delete_file if info.is_file else system.delete_dir)(path)

    beside(system, work)
