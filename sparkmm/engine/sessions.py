"""The Spark session that sparkmm works on, which is a classic one or Spark Connect's."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from sparkmm.engine.connect import session as connect
from sparkmm.engine.rdd import session as classic
from sparkmm.errors import UsageError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_ALIASES = {"master": "spark.master", "app_name": "spark.app.name"}


def session(**conf: Any) -> SparkSession:
    """Return the active SparkSession, or start one.

    A new session is local by default, uses every core and half the memory, and logs only errors.
    Settings from ``spark-submit``, ``spark-defaults.conf`` or ``PYSPARK_SUBMIT_ARGS`` are never
    replaced by those defaults. With SPARK_REMOTE, or a master that begins ``sc://``, it is a session on that
    Spark Connect server. A running session is returned unchanged. While one runs, sparkmm works on Spark,
    and without one it works in this process.

    Parameters
    ----------
    **conf
        ``master``, ``app_name``, or Spark properties, as in ``session(**{"spark.driver.memory": "8g"})``.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.session().range(3).count()
    3
    """
    wanted = {_property(key): str(value).lower() if isinstance(value, bool) else str(value)
              for key, value in conf.items()}  # fmt: skip
    spark = connect.active() or classic.active()
    if spark is None:
        master = wanted.get("spark.master")
        remote = wanted.pop("spark.remote", None) or (master if connect.is_url(master) else None)
        if remote is None and (master is not None or connect.url() is None):
            return classic.session(wanted)
        wanted.pop("spark.master", None)
        with classic.without_pandas_warning():
            return connect.start(remote or connect.url() or "", wanted)
    if connect.is_ours(spark):  # which does not tell its address
        wanted = {key: value for key, value in wanted.items() if key != "spark.remote" and not connect.is_url(value)}
    ignored = [key for key, value in wanted.items() if connect.setting(spark, key) != value]
    if ignored:
        message = f"Spark is already running, so {', '.join(ignored)} was not applied. Stop it first."
        warnings.warn(message, stacklevel=2)
    return spark


def is_on_connect() -> bool:
    """Whether a Spark Connect session is open, or the user has named a server and no classic session runs."""
    return connect.active() is not None or (connect.url() is not None and not classic.is_running())


def _property(key: str) -> str:
    name = _ALIASES.get(key, key)
    if not name.startswith("spark."):
        raise UsageError(f"session() takes master, app_name or properties that begin 'spark.', not {key!r}.")
    return name
