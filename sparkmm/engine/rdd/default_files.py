"""Hadoop's settings, and where they make Spark look for a path that has no scheme. Reading them starts no session."""

from __future__ import annotations

import os
from collections.abc import Callable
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
        default = _default()
        return None if default is None or _is_local(default) else jvm.qualified(sc, default, path)


def _is_local(default: str | None) -> bool:
    return not default or default == "local" or default.startswith(("file:", "/"))


def _default() -> str | None:
    return next(filter(None, map(hadoop_settings(), _NAMES)), None)


def hadoop_settings() -> Callable[[str], str | None]:
    """Those of the running session, or those that a new one would have."""
    spark = session.active()
    if spark is not None:
        return jvm.hadoop_settings(spark)
    if session.is_submitted():
        return jvm.submitted_hadoop_settings()
    given, prefix = session.configured(), "spark.hadoop."
    return (_in_core_site() | {key.removeprefix(prefix): given[key] for key in given if key.startswith(prefix)}).get


def _in_core_site() -> dict[str, str]:
    """The settings in the first core-site.xml on the class path that Spark would be started with."""
    folders = filter(None, map(os.environ.get, ("HADOOP_CONF_DIR", "YARN_CONF_DIR")))
    paths = [session.conf_file("core-site.xml"), *(Path(folder, "core-site.xml") for folder in folders)]
    path = next((path for path in paths if path is not None and path.is_file()), None)
    if path is None:
        return {}
    try:
        settings = ElementTree.parse(path).iter("property")
    except (ElementTree.ParseError, OSError) as error:
        raise SparkError(f"Cannot read {path}, which says where Spark looks for files: {error}. Mend it.") from None
    return {item.findtext("name", "").strip(): item.findtext("value", "").strip() for item in settings}
