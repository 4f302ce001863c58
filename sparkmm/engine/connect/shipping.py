"""Get sparkmm, and the values that its tasks need, to the executors. Spark Connect has no broadcast variables."""

from __future__ import annotations

import hashlib
import pickle
import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkmm import text
from sparkmm.engine.on_spark import failures, package
from sparkmm.errors import SparkError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A query is one message of at most 128 MiB, and may hold several parcels.
MOST_BYTES_IN_A_QUERY = 2**24

_sent: weakref.WeakKeyDictionary[SparkSession, set[str]] = weakref.WeakKeyDictionary()
_lock = threading.RLock()


@dataclass(frozen=True)
class Parcel:
    """A pickled value. It is held here, or if it is large, in a file of that ``name`` that Spark hands to executors."""

    content: bytes | None
    name: str = ""

    def open(self) -> Any:
        if self.content is not None:
            return pickle.loads(self.content)
        from pyspark.core.files import SparkFiles

        with open(SparkFiles.get(self.name), "rb") as file:
            return pickle.load(file)


def pickled(value: object) -> bytes:
    """Plain pickle cannot carry a closure."""
    from pyspark import cloudpickle

    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def parcels(spark: SparkSession, values: Sequence[object]) -> list[Parcel]:
    """The first of them travel in the query, for as long as it has room. sparkmm itself goes ahead of them."""
    ship(spark)
    found, room = [], MOST_BYTES_IN_A_QUERY
    for content in map(pickled, values):
        fits = len(content) <= room
        room -= len(content) * fits
        found.append(Parcel(content) if fits else Parcel(None, _as_file(spark, content)))
    return found


def _as_file(spark: SparkSession, content: bytes) -> str:
    """The server keeps it until the session ends, so the same bytes are sent only once."""
    name = f"sparkmm-{hashlib.sha256(content).hexdigest()[:32]}.parcel"
    with _lock, tempfile.TemporaryDirectory(prefix="sparkmm-") as folder:
        if name not in _sent[spark]:
            Path(folder, name).write_bytes(content)
            if (refusal := _add(spark, Path(folder, name), file=True)) is not None:
                raise SparkError(
                    f"The server did not take {text.size(len(content))} of data from this process ({refusal}). Put "
                    "the matrix in a table or in files that the server reads, or set SPARKMM_ENGINE=local."
                )
            _sent[spark].add(name)
    return name


def _add(spark: SparkSession, path: Path, **kind: bool) -> str | None:
    """Why the server refused the file, if it did."""
    try:
        spark.addArtifacts(path.as_uri(), **kind)
    except Exception as error:
        if not failures.is_sparks(error):
            raise
        return " ".join(str(error).split())[:200]
    return None


def ship(spark: SparkSession) -> None:
    """Where the server refuses it, the executors may have sparkmm installed. If not, the first task says so."""
    with _lock:
        if spark in _sent:
            return
        with tempfile.TemporaryDirectory(prefix="sparkmm-") as folder:
            path = package.own_zip() if package.is_zipped() else Path(folder, f"{Path(folder).name}.zip")
            if not package.is_zipped():
                package.write_zip(path)
            _add(spark, path, pyfile=True)
        _sent[spark] = set()
