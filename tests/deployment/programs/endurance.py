"""Many calls in one session, from several threads, with what the driver and Spark hold before and after."""

import gc
import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import sparkmm

x = np.load("data/x.npy")[:4000]
truth, values = x.T @ x, np.linalg.svd(x, compute_uv=False)
sc = sparkmm.session().sparkContext
shared = sparkmm.matrix(x, partitions=2).cache()


def call(number):
    """Every fifth call caches a matrix of its own, and leaves it to be collected."""
    X = sparkmm.matrix(x, partitions=2).cache() if number % 5 == 0 else shared
    if number % 20 == 5:
        assert X.to_dataframe().count() == len(x)
    elif number % 7 == 0:
        assert np.allclose(sparkmm.svd(X, 3).s, values[:3])
    else:
        options = {"method": ["exact", "hybrid", "select"][number % 3], "samples": 300, "rng": number}
        found, expected = (sparkmm.gram(A, **options).to_numpy() for A in (X, x))
        assert np.linalg.norm(found - expected) < 1e-9 * np.linalg.norm(truth)


def held():
    for _ in range(4):  # a cache goes after its Python owner, and that after the JVM's last DataFrame on it
        gc.collect()
        sc._jvm.System.gc()
        time.sleep(1)
        sparkmm.gram(shared, method="exact")
    runtime = sc._jvm.Runtime.getRuntime()
    rooms = re.findall(r"\((\d+),(\d+)\)", sc._jsc.sc().getExecutorMemoryStatus().mkString(" "))
    return {
        "cached": len(sc._jsc.getPersistentRDDs()),
        "storage bytes": sum(int(most) - int(free) for most, free in rooms),
        "scratch files": len(os.listdir(sc._temp_dir)),
        "threads": threading.active_count(),
        "python bytes": int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"),
        "heap bytes": (sc._jvm.System.gc(), runtime.totalMemory() - runtime.freeMemory())[1],
    }


found = []
for numbers in (range(30), range(30, 230)):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(call, numbers))
    found.append(held())
Path("data/endurance.json").write_text(json.dumps(found))
