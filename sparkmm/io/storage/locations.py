"""Which file system a path is on. pyarrow is used where it can do what Spark would, and Spark itself otherwise."""

from __future__ import annotations

import os
import pickle
import time
import urllib.parse
from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyarrow import fs as arrow_fs

from sparkmm import engine
from sparkmm.engine import Placement
from sparkmm.errors import DataError, SparkError
from sparkmm.io.storage import carrying, systems, uris
from sparkmm.io.storage.carrying import NotCarried
from sparkmm.io.storage.uris import Uri

_FRESH_SECONDS = 60.0  # one call resolves its path several times, and finding the route may take a job
_routes: dict[tuple[Any, ...], tuple[float, tuple[Any, str] | None]] = {}


def on_default(location: str) -> str | None:
    """The URI that Spark takes a path with no scheme for, unless that is on the driver's disk."""
    return None if uris.parse(location) or location.startswith("~") else engine.for_paths().remote_uri(location)


def absolute(location: str) -> str:
    return os.path.abspath(os.path.expanduser(location))


def local_uri(location: str) -> str:
    """``location`` on the driver's disk, whatever Spark's default file system is, unless it has a scheme."""
    return location if uris.parse(location) else "file://" + urllib.parse.quote(absolute(location))


def servers_disk() -> systems.OnServer:
    return systems.OnServer(Uri("file", "", "", ""), "local")


def resolve(location: str) -> tuple[Any, str]:
    """The system that ``location`` is on, and its path there."""
    if not location:
        raise DataError("The path is empty.")
    meant = on_default(location)
    uri = uris.parse(meant or location)
    if uri is None:
        return arrow_fs.LocalFileSystem(), absolute(location)
    if meant is None:
        path = urllib.parse.unquote(uri.path)
    else:  # the user wrote no URI, so nothing in it is an escape or a query
        uri = Uri(uri.scheme, uri.authority, path := uri.path + uri.query, "")
    found = _with_pyarrow(uri, path)
    if found is None:
        return engine.spark().file_system, uri.for_spark
    system, root = found
    return system, (root + path).rstrip("/") or "/"


def _with_pyarrow(uri: Uri, path: str) -> tuple[Any, str] | None:
    """The system and the path of its root, or None if Spark must move the bytes."""
    is_client = engine.for_paths().hides_storage
    if uri.scheme == "file" and uri.authority in ("", "localhost"):
        return servers_disk() if is_client else arrow_fs.LocalFileSystem(), ""
    try:
        return _for_client(uri, path) if is_client else _for_driver(uri, path)
    except NotCarried as reason:
        if (failure := _why_spark_cannot_reach(uri)) is not None:
            raise DataError(f"Cannot open {uri.for_spark} directly ({reason}), or through Spark. {failure}") from None
        return None


def _remembered(key: tuple[Any, ...], find: Callable[[], tuple[Any, str] | None]) -> tuple[Any, str] | None:
    if key not in _routes or time.monotonic() - _routes[key][0] > _FRESH_SECONDS:
        found = find()
        _routes[key] = time.monotonic(), found
    return _routes[key][1]


def _for_driver(uri: Uri, path: str) -> tuple[Any, str] | None:
    settings = engine.for_paths().hadoop_settings()
    found = carrying.opened(uri, settings)
    if engine.is_local(Placement.ANYWHERE):
        return found
    _remembered((uri.root, *carrying.options_for(uri, settings).items()), lambda: _if_all_can_open(found, path))
    return found


def _for_client(uri: Uri, path: str) -> tuple[Any, str] | None:
    root = Uri(uri.scheme, uri.authority, "", uri.query)
    return _remembered((uri.root, id(engine.spark().session())), lambda: _on_server(uri, root, path))


def _try_out(system: Any, path: str) -> None:
    try:
        system.get_file_info(path)
    except (OSError, pa.ArrowException) as error:
        raise NotCarried(f"pyarrow says: {' '.join(str(error).split()).rstrip('.')}") from None


def _if_all_can_open(found: tuple[Any, str], path: str) -> tuple[Any, str]:
    """The driver may be denied, and the executors may lack a library or a role that the driver has."""
    system, full = found[0], found[1] + path.rstrip("/")
    _try_out(system, full)
    if not engine.visible_to_tasks(_Opens(system, full)):
        raise NotCarried("the executors cannot do so with pyarrow")
    return found


class _Opens:
    """Unpickling a file system may itself fail, so that is put off until the task tries it out."""

    def __init__(self, system: Any, path: str) -> None:
        self._pickled, self._path = pickle.dumps(system), path

    def __call__(self) -> bool:
        _try_out(pickle.loads(self._pickled), self._path)
        return True


def _on_server(uri: Uri, root: Uri, path: str) -> tuple[Any, str] | None:
    """A task sees only the settings that begin ``spark.hadoop.``. Any others are for Spark alone to apply."""
    if uri.scheme != "hdfs" and carrying.options_for(uri, engine.spark().hadoop_settings()):
        raise NotCarried("its settings are the session's, which tasks see only if their names begin spark.hadoop.")

    def is_described() -> bool | str:
        try:
            return bool(uri.query or carrying.options_for(uri, engine.hadoop_setting_of_task))
        except NotCarried as reason:
            return str(reason)

    def attempt() -> tuple[str, str] | str:
        try:
            system, start = carrying.opened(root, engine.hadoop_setting_of_task)
            _try_out(system, start + path.rstrip("/"))
        except NotCarried as reason:
            return str(reason)
        return system.type_name, start

    what = f"finding a way to {root.for_spark}"
    # Settings that no task sees may name another endpoint, where pyarrow would find a bucket of the same name.
    if engine.in_a_task(is_described, what=what) is False and _why_spark_cannot_reach(uri) is None:
        return None
    found = engine.in_a_task(attempt, what=what)
    if isinstance(found, str):
        raise NotCarried(found)
    return systems.OnServer(root, found[0]), found[1]


def _why_spark_cannot_reach(uri: Uri) -> str | None:
    if uri.query:
        return "Spark does not take options from a URI."
    try:
        engine.spark().file_system.get_file_info(uri.for_spark)
    except SparkError as error:
        return str(error)
    return None
