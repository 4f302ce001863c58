"""Find the user's Spark Connect session, or open one."""

from __future__ import annotations

import contextlib
import os
import socket
import sys
import urllib.parse
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sparkmm.engine.on_spark import failures
from sparkmm.errors import SparkError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_DEFAULT_PORT = 15002
_PATIENCE = 10.0  # seconds for a server to answer. PySpark would go on trying for over ten minutes.
_FOR_A_LOCAL_SERVER = {
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}
_given_by_flag: str | None = None
_of_last_frame: SparkSession | None = None


def is_url(master: str | None) -> bool:
    return master is not None and master.startswith("sc://")


def is_ours(thing: object) -> bool:
    """Whether a session or a DataFrame is Spark Connect's."""
    return type(thing).__module__.startswith("pyspark.sql.connect")


@contextlib.contextmanager
def for_command(master: str | None) -> Iterator[None]:
    """``--master`` comes before SPARK_REMOTE, which PySpark would refuse beside it."""
    global _given_by_flag
    _given_by_flag = master if is_url(master) else None
    hidden = None if master is None else os.environ.pop("SPARK_REMOTE", None)
    try:
        yield
    finally:
        _given_by_flag = None
        if hidden is not None:
            os.environ["SPARK_REMOTE"] = hidden


def url() -> str | None:
    """The server that the user has named."""
    return _given_by_flag or os.environ.get("SPARK_REMOTE") or None


def is_stopped(spark: Any) -> bool:
    return bool(spark.is_stopped)


def active() -> SparkSession | None:
    """The session that is open, if any. Opens nothing."""
    module = sys.modules.get("pyspark.sql.connect.session")
    found = [_of_last_frame]
    if hasattr(module, "SparkSession"):
        with contextlib.suppress(RuntimeError, module.PySparkRuntimeError):  # type: ignore[union-attr]
            found.append(module.SparkSession.active())  # type: ignore[union-attr]
    return next((spark for spark in found if spark is not None and not is_stopped(spark)), None)


def adopt(spark: SparkSession) -> None:
    """A client may have several sessions. Work goes to the one whose DataFrame was last given to sparkmm."""
    global _of_last_frame
    require_open(spark)
    _of_last_frame = spark


def require_open(spark: SparkSession) -> None:
    if is_stopped(spark):
        raise SparkError("This matrix was made from a Spark session that has since stopped. Make it again.")


def current() -> SparkSession:
    return active() or start(url() or "", {})


def start(remote: str, settings: dict[str, str]) -> SparkSession:
    """``remote`` is a server's URL, or a local master, for which PySpark starts a server."""
    if is_url(remote):
        _require_answer(remote)
    else:
        settings = _FOR_A_LOCAL_SERVER | settings
    try:
        import grpc  # noqa: F401
        from pyspark.sql import SparkSession
        from pyspark.sql.connect import session as _  # noqa: F401
    except ImportError as error:
        raise SparkError(
            f"Spark Connect needs more packages ({error}). Run `pip install 'pyspark[connect]'`, or use pyspark-client."
        ) from None
    with failures.explained(f"connecting to {remote}"), warnings.catch_warnings():
        if not is_url(remote):  # PySpark starts the server with the settings, and then tries to set them again
            warnings.filterwarnings("ignore", "Failed to set")
        builder = SparkSession.builder.remote(remote)
        for name, value in settings.items():
            builder = builder.config(name, value)
        return builder.getOrCreate()


def _require_answer(remote: str) -> None:
    if any(os.environ.get(name) for name in ("grpc_proxy", "https_proxy", "http_proxy")):
        return  # the server may be reachable only through that
    try:
        address = urllib.parse.urlsplit(remote.partition(";")[0])
        socket.create_connection((address.hostname or "", address.port or _DEFAULT_PORT), _PATIENCE).close()
    except (OSError, ValueError) as error:
        raise SparkError(
            f"No Spark Connect server answers at {remote}: {getattr(error, 'strerror', None) or error}. Check the "
            "address in --master or SPARK_REMOTE, and that the server is running."
        ) from None


def setting(spark: SparkSession, name: str) -> str | None:
    """None if it is not set, or if the server will not tell."""
    try:
        return spark.conf.get(name, None)
    except Exception as error:
        if not failures.is_sparks(error):
            raise
        return None
