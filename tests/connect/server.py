"""A real Spark Connect server for the suite, on loopback, with two executors that are processes of their own."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pyspark

from tests import workers
from tests.support import QUICK_JVM, within

MOUNT = "viewfs://mount"  # a file system that only Spark reaches, whose /data is the server's folder ``mounted``
_OWN_MOUNTS = ["unshare", "--mount", "--map-root-user"]


@dataclass(frozen=True)
class Server:
    url: str
    home: Path  # its working folder
    private: Path | None  # a folder whose files only the server's processes see, if this machine can arrange that

    @property
    def mounted(self):
        return self.home / "mounted"


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _can_hide_files(folder):
    trial = [*_OWN_MOUNTS, "mount", "-t", "tmpfs", "none", folder]
    return shutil.which("unshare") is not None and subprocess.run(trial, capture_output=True).returncode == 0


@contextlib.contextmanager
def running(home, master="local-cluster[2,1,1024]", java_options=QUICK_JVM, **settings):
    port, private, spark_home = _free_port(), home / "private", Path(pyspark.__file__).parent
    for folder in (private, home / "mounted"):
        folder.mkdir()
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.connect.progress.reportInterval": "200ms",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.driver.extraJavaOptions": java_options,
        "spark.executor.extraJavaOptions": java_options,
        "spark.hadoop.fs.viewfs.mounttable.mount.link./data": (home / "mounted").as_uri(),
        "spark.locality.wait": "0",
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
        **settings,
    }
    command = [spark_home / "bin/spark-submit", "--master", master]
    command += [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    if hides := _can_hide_files(private):
        command = [*_OWN_MOUNTS, "sh", "-c", 'mount -t tmpfs none private && exec "$@"', "sh", *command]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SPARKMM")} | {
        "SPARK_HOME": str(spark_home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": str(workers.launcher(home, with_sparkmm=False)),
    }
    with (home / "server.log").open("w") as log:
        process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        within(300, lambda: _is_listening(port) or process.poll() is not None)
        assert _is_listening(port), (home / "server.log").read_text()[-3000:]
        yield Server(f"sc://127.0.0.1:{port}", home, private if hides else None)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
