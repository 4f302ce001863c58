"""On real executors under dynamic allocation: the cluster grows, and a worker takes no more than the manual says."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(sys.platform != "linux", reason="a process's peak is read from /proc")
def test_a_large_pass_makes_the_cluster_grow_and_a_large_sum_stays_within_the_advice(tmp_path):
    """Cut for the cores at the start, the pass of 8 GiB would be two tasks, and could never use a third executor."""
    environment = {"PYSPARK_PYTHON": sys.executable, "SPARKMM_ENGINE": "auto", "SPARK_SCALA_VERSION": "2.13"}
    environment["SPARK_LOCAL_IP"] = "127.0.0.1"
    command = ["env", *map("=".join, environment.items()), sys.executable, "-m", "tests.engine.growing", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[max(0, done.stderr.rfind("Traceback")) :][:3000]
    found = json.loads(done.stdout.splitlines()[-1])
    print(found)
    assert found["executors"] == 3
    advice = re.search(r"Allow each core (\d+) MB and (\d) partial results", (ROOT / "docs/deployment.md").read_text())
    result_bytes = 8 * 4000**2
    assert 2 * result_bytes < found["peak"] <= int(advice[1]) * 1e6 + int(advice[2]) * result_bytes
