"""Jobs under a real spark-submit, with the project's conf/."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyspark
import pytest

import sparkmm
from tests.io.test_files import write_folder
from tests.support import QUICK_JVM, assert_close, distance, skewed

ROOT = Path(__file__).parents[2]


def submit(folder, master, *arguments, **streams):
    home = Path(pyspark.__file__).parent
    environment = os.environ | {"SPARK_HOME": str(home), "SPARK_CONF_DIR": str(ROOT / "conf"), "TERM": "xterm"}
    environment |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_WORKER_DIR": str(folder)}
    command = [home / "bin/spark-submit", "--master", master, "--driver-memory", "1g"]
    for setting in ("executor.memory=1g", "ui.enabled=false", f"executor.extraJavaOptions={QUICK_JVM}"):
        command += ["--conf", f"spark.{setting}"]
    return subprocess.Popen([*command, *arguments], cwd=folder, env=environment, **streams)


def piped(*arguments):
    with submit(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        try:
            out, err = job.communicate(timeout=240)
        finally:
            job.kill()
    assert job.returncode == 0, out + err
    return json.loads(out), err


def test_on_real_executors(tmp_path, rng):
    """Two executor processes, and a result limit that five partial sums would pass."""
    a, b = skewed(rng, 3000, 300), skewed(rng, 3000, 300)
    b[:, :150] = a[:, :150]
    write_folder(tmp_path / "a", a, [1000], rows_per_group=500)
    write_folder(tmp_path / "b", b, [400, 2500], rows_per_group=500)
    job = ["--conf", "spark.driver.maxResultSize=3m", ROOT / "jobs/multiply.py"]
    job += "a b --transpose-a --method hybrid --samples 500 --seed 3 --check --json -o p.npy".split()
    facts, _ = piped(tmp_path, "local-cluster[2,1,1024]", *job)
    found = np.load(tmp_path / "p.npy")
    assert facts["engine"] == "spark"
    assert facts["true_error"] == pytest.approx(distance(found, a.T @ b))
    assert 0 < facts["true_error"] < facts["error_bound"]
    assert_close(found, sparkmm.multiply(a.T, b, method="hybrid", samples=500, rng=3))


def test_a_warning_stays_out_of_the_json(tmp_path):
    (tmp_path / "x.csv").write_text("name,a,b\nx,1,2\ny,3,4\nTotal,4,6\n")
    facts, err = piped(tmp_path, "local", ROOT / "jobs/gram.py", "x.csv", "--row", "name", "--json")
    assert facts["shape"] == [2, 2]
    assert re.search("^sparkmm: .*remove it", err, re.MULTILINE)


def test_the_bar_shows_at_a_terminal_though_python_has_only_a_pipe(tmp_path):
    (tmp_path / "job.py").write_text(
        "import numpy, sparkmm\n"
        "sparkmm.engine.progress.DELAY = 0\n"
        "sparkmm.gram(sparkmm.matrix(numpy.ones((4, 2)), partitions=2), method='exact')\n"
    )
    screen, terminal = pty.openpty()
    streams, written = dict.fromkeys(["stdin", "stdout", "stderr"], terminal), b""
    with submit(tmp_path, "local", "job.py", **streams) as job, open(screen, "rb", 0) as shown:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux's end of file
            while more := shown.read(4096):
                written += more
    assert job.returncode == 0, written
    assert re.search(rb"\rsumming terms \[[#.]{20}\]", written)
