"""Where Spark looks for a path that has no scheme. Spark is started to find out only if that is not the local disk."""

from __future__ import annotations

import os
from pathlib import Path
from xml.etree import ElementTree

from sparkmm.engine.rdd import jobs, jvm, session
from sparkmm.errors import SparkError

_NAMES = ("fs.defaultFS", "fs.default.name")  # the second is Hadoop's older name for the first


def remote_uri(path: str) -> str | None:
    """The URI that ``path`` means to the session in use. None if it is local, or if no session is in use."""
    if _is_local(_default()):
        return None
    with jobs.asking(f"finding {path}") as sc:
        default = jvm.default_file_system(session.session())
        return None if _is_local(default) else jvm.qualified(sc, default, path)


def _is_local(default: str | None) -> bool:
    return not default or default == "local" or default.startswith(("file:", "/"))


def _default() -> str | None:
    try:
        spark = session.active()
    except SparkError:  # Spark Connect, which is refused when Spark is first needed
        return None
    if spark is not None:
        return jvm.default_file_system(spark)
    if session.is_submitted():
        return jvm.submitted_default_file_system()
    given = session.configured()
    return next((given[key] for name in _NAMES if (key := f"spark.hadoop.{name}") in given), None) or _in_core_site()


def _in_core_site() -> str | None:
    """The setting in the first core-site.xml on the class path that Spark would be started with."""
    folders = filter(None, map(os.environ.get, ("HADOOP_CONF_DIR", "YARN_CONF_DIR")))
    paths = [session.conf_file("core-site.xml"), *(Path(folder, "core-site.xml") for folder in folders)]
    path = next((path for path in paths if path is not None and path.is_file()), None)
    if path is None:
        return None
    try:
        settings = ElementTree.parse(path).iter("property")
    except (ElementTree.ParseError, OSError) as error:
        raise SparkError(f"Cannot read {path}, which says where Spark looks for files: {error}. Mend it.") from None
    found = {item.findtext("name", "").strip(): item.findtext("value", "").strip() for item in settings}
    return next((found[name] for name in _NAMES if name in found), None)
