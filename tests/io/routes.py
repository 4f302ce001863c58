"""Force a path to be read by each of the routes that can move its bytes."""

import contextlib
import uuid
from pathlib import Path

import pytest

import sparkmm
from sparkmm import engine, limits
from sparkmm.io import parquet

# arrow: each task opens the files. spark: the executors cannot, so Spark's Parquet reader feeds them.
# mount: only Spark can reach the file system. bytes: the same, with Spark handing whole files to the tasks.
ROUTES = ("arrow", "spark", "mount", "bytes")


def mounted(folder):
    """The URI of a file system that only Spark can reach, whose /data is the local ``folder``."""
    name = f"m{uuid.uuid4().hex}"
    settings = sparkmm.session().sparkContext._jsc.hadoopConfiguration()
    settings.set(f"fs.viewfs.mounttable.{name}.link./data", Path(folder).as_uri())
    return f"viewfs://{name}"


@contextlib.contextmanager
def forcing(route, path):
    """The location to read for ``path``, which may be a glob."""
    assert route in ROUTES
    path = Path(path)
    with pytest.MonkeyPatch.context() as patch:
        if route == "spark":
            patch.setattr(engine, "visible_to_tasks", lambda exists: False)
        if route == "bytes":
            patch.setattr(parquet, "_sql_type", lambda kind: None)
            patch.setattr(limits, "RESIDENT_BYTES", 0)
        top = Path(*path.parts[:2])
        yield f"{mounted(top)}/data/{path.relative_to(top)}" if route in ("mount", "bytes") else str(path)


def read(route, path, **options):
    """The matrix at ``path``, opened by ``route``."""
    with forcing(route, path) as location:
        return sparkmm.read(location, **options)
