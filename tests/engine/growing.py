"""The program of test_cluster_size.py. It needs a Spark of its own, and takes an empty folder."""

import contextlib
import json
import os
import re
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import sparkmm
from sparkmm import engine
from tests.support import QUICK_JVM

ALLOCATION = {"enabled": True, "minExecutors": 1, "maxExecutors": 16, "shuffleTracking.enabled": True}


def executors_of_a_large_pass(folder):
    """Each part claims 128 MiB, and dawdles until a third executor has been seen."""

    def dawdle(part):
        (folder / str(os.getppid())).touch()
        deadline = time.monotonic() + 5
        while len(os.listdir(folder)) < 3 and time.monotonic() < deadline:
            time.sleep(0.1)
        return [part]

    parts = engine.of_parts(range(64), [2**27] * 64, dawdle, pace=1.0).stream()
    engine.fold(parts, list, list.__add__, nbytes=1, what="dawdling")
    return len(os.listdir(folder))


def workers_peak_in_a_large_sum():
    """Its result takes 128 MB, and comes from 16 tasks, though the cluster has only three cores."""
    a, b = (sparkmm.matrix(np.ones((4096, 4000), np.float32), partitions=16) for _ in range(2))
    assert sparkmm.multiply(a.T, b, method="exact").to_numpy().min() == 4096
    return max(map(peak_if_a_worker, psutil.Process().children(recursive=True)))


def peak_if_a_worker(process):
    """Spark's helpers come and go, so a process that was just listed may have ended."""
    with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
        if "pyspark.daemon" in process.cmdline():
            peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            return 1024 * int(peak[1]) if peak else 0
    return 0


if __name__ == "__main__":
    settings = {f"spark.dynamicAllocation.{name}": value for name, value in ALLOCATION.items()}
    settings |= {"spark.executor.cores": 1, "spark.executor.extraJavaOptions": QUICK_JVM, "spark.driver.memory": "4g"}
    sparkmm.session(master="local-cluster[3,1,1024]", **settings)
    executors = executors_of_a_large_pass(Path(sys.argv[1]))
    print(json.dumps({"executors": executors, "peak": workers_peak_in_a_large_sum()}))
