"""Join the user's Spark session, or start a local one."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from sparkmm import machine
from sparkmm.engine.rdd import jvm, shipping
from sparkmm.errors import SparkError

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_lock = threading.RLock()
_command: dict[str, str] | None = None  # settings for a session that a command starts, if it comes to need one


def session(wanted: dict[str, str] | None = None) -> SparkSession:
    """The running session. If there is none, one is started with the ``wanted`` settings."""
    with _lock:
        spark = active()
        if spark is not None:
            return spark
        with without_pandas_warning():
            return _start((_command or {}) | (wanted or {}))


@contextlib.contextmanager
def for_command(master: str | None) -> Iterator[None]:
    """Spark starts only if the command needs it, and then on ``master``."""
    global _command
    _command = {} if master is None else {"spark.master": master}
    try:
        yield
    finally:
        _command = None


def context() -> SparkContext:
    """The running context, with sparkmm importable on its executors."""
    sc = _running_context() or session().sparkContext
    with _lock:
        shipping.ship(sc)
    return sc


def would_start_default() -> bool:
    """Whether Spark is not running, and nothing would make it other than the default local session."""
    return _running_context() is None and not (_command or is_submitted() or configured())


def is_running() -> bool:
    return _running_context() is not None


def is_expected() -> bool:
    """Whether Spark is running, or the user has said where it is to run."""
    return is_running() or "spark.master" in configured()


def require_running(sc: SparkContext) -> None:
    if sc is not context():
        raise SparkError("This matrix was made from a Spark session that has since stopped. Make it again.")


def print_to_stderr(line: str) -> None:
    """spark-submit merges Python's standard error into its standard output, so there the JVM's own is used."""
    if is_submitted():
        with contextlib.suppress(Exception):
            return jvm.print_to_stderr(line)
    print(line, file=sys.stderr)


def is_submitted() -> bool:
    """Whether spark-submit started this program, so that the JVM came first."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def default_heap_bytes() -> int:
    return max(2**30, machine.memory() // 2)


def default_result_bytes() -> int:
    return default_heap_bytes() // 4


def is_local(sc: SparkContext) -> bool:
    """Whether tasks run in the driver's own JVM, and so see its disk."""
    return str(sc.master).partition("[")[0] == "local"


def _running_context() -> SparkContext | None:
    """Unlike `active`, this makes no call to the JVM."""
    return getattr(getattr(sys.modules.get("pyspark"), "SparkContext", None), "_active_spark_context", None)


def active() -> SparkSession | None:
    """The session that is running, if any. Starts nothing."""
    sc = _running_context()
    if sc is None:
        return None
    from pyspark.sql import SparkSession

    return SparkSession.getActiveSession() or SparkSession._instantiatedSession or SparkSession(sc)


@contextlib.contextmanager
def without_pandas_warning() -> Iterator[None]:
    """PySpark warns about pandas 3 on paths of ours that never use pandas."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        yield


def _start(wanted: dict[str, str]) -> SparkSession:
    _find_pyspark()
    try:
        from pyspark import SparkConf, SparkContext
    except ImportError:
        raise SparkError(
            "This PySpark is only a client, and cannot start Spark. Name a Spark Connect server with --master "
            "sc://HOST or SPARK_REMOTE, or install pyspark in place of pyspark-client."
        ) from None
    from pyspark.sql import SparkSession

    submitted = is_submitted()
    try:
        if submitted:
            SparkContext._ensure_initialized()
        if SparkContext._jvm is None:
            _require_java()
        given = dict(SparkConf().getAll()) if submitted else configured()
        master = wanted.get("spark.master", given.get("spark.master", f"local[{machine.cores()}]"))
        defaults = {} if submitted else _defaults(master)
        if submitted and _command is not None and not _has_own_logging(given):
            defaults["spark.log.level"] = "ERROR"  # Spark's own default would bury the report
        builder = SparkSession.builder
        for key, value in ({k: v for k, v in defaults.items() if k not in given} | wanted).items():
            builder = builder.config(key, value)
        spark = builder.getOrCreate()
    except SparkError:
        raise
    except Exception as error:
        reason = next((line for line in str(error).splitlines() if line.startswith(": ")), str(error))
        raise SparkError(f"Spark did not start: {reason.strip(': ').splitlines()[0]}") from None
    if master.startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        spark.sparkContext.pythonExec = sys.executable  # not whichever python3 is first on PATH
    return spark


def _defaults(master: str) -> dict[str, str]:
    """Settings for a JVM that we launch. conf/spark-defaults.conf gives the reason for each."""
    settings = {
        "spark.master": master,
        "spark.app.name": "sparkmm",
        "spark.driver.memory": f"{default_heap_bytes() >> 20}m",
        "spark.driver.maxResultSize": f"{default_result_bytes() >> 20}m",
        "spark.ui.showConsoleProgress": "false",
        "spark.executorEnv.VECLIB_MAXIMUM_THREADS": os.environ.get("VECLIB_MAXIMUM_THREADS", "1"),
    }
    if not conf_file("log4j2.properties"):
        logging = Path(__file__).with_name("log4j2.properties").as_uri()
        settings["spark.driver.defaultJavaOptions"] = f"-Dlog4j2.configurationFile={logging}"
    if master.startswith("local"):
        settings |= {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": str(2 * machine.cores()),
        }
        # Spark 4.1 and later. A socket's path must be short, and only a command never sits idle.
        if _command is not None and os.name == "posix" and len(tempfile.gettempdir()) < 50:
            settings["spark.python.unix.domain.socket.enabled"] = "true"
            settings["spark.python.unix.domain.socket.dir"] = tempfile.gettempdir()
    return settings


def conf_file(name: str) -> Path | None:
    home = os.environ.get("SPARK_HOME")
    folder = os.environ.get("SPARK_CONF_DIR") or (home and os.path.join(home, "conf"))
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def _has_own_logging(given: dict[str, str]) -> bool:
    return conf_file("log4j2.properties") is not None or any("log4j" in value for value in given.values())


def configured() -> dict[str, str]:
    """The properties that the user has set for a JVM not yet launched."""
    words = shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", ""))
    flags = [(flag, value) for flag, value in zip(words, words[1:], strict=False)]  # noqa: RUF007
    flags += [(word.split("=", 1)[0], word.split("=", 1)[1]) for word in words if re.match("--.*=", word)]
    path = dict(flags).get("--properties-file") or conf_file("spark-defaults.conf")
    lines = Path(path).read_text().splitlines() if path else []
    lines += [value for flag, value in flags if flag in ("--conf", "-c")]
    given = {m[1]: m[2] for line in lines if (m := re.match(r"\s*(spark\.[^\s=:]+)[\s=:]*(.*?)\s*$", line))}
    names = {"--master": "spark.master", "--driver-memory": "spark.driver.memory", "--name": "spark.app.name"}
    return given | {names[flag]: value for flag, value in flags if flag in names}


def _find_pyspark() -> None:
    if importlib.util.find_spec("pyspark") is not None:
        return
    try:
        import findspark

        findspark.init()
    except Exception:
        raise SparkError(
            "PySpark was not found. Run `pip install pyspark`, or set SPARK_HOME to a Spark installation."
        ) from None


def _require_java() -> None:
    import pyspark

    needed = 17 if int(pyspark.__version__.split(".")[0]) >= 4 else 8
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    output = subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    found = re.search(r'version "(?:1\.)?(\d+)', output)
    if found is None or int(found[1]) < needed:
        have = f"Java {found[1]}" if found else "no Java"
        raise SparkError(
            f"Spark {pyspark.__version__} needs Java {needed} or later, and {'JAVA_HOME' if home else 'PATH'} "
            f"has {have}. Install it (Debian and Ubuntu: `sudo apt-get install default-jre-headless`; "
            "macOS: `brew install --cask temurin@21`), or point JAVA_HOME at it."
        )
