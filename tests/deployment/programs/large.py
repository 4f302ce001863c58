"""A matrix larger than the executors' memory ("wide"), or one of 100 million rows ("long")."""

import sys
import threading
import time
from pathlib import Path

import numpy as np

import sparkmm

ROWS, COLUMNS, STEP = {"wide": (2**20, 1024, 2**13), "long": (10**8, 4, 10**6)}[sys.argv[1]]
path, rng = Path("data/large.npy"), np.random.default_rng(0)
mixing = rng.normal(size=(3, COLUMNS)).astype(np.float32)
probes, images = rng.normal(size=(COLUMNS, 4)), np.zeros((COLUMNS, 4))
with path.open("wb") as file:
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (ROWS, COLUMNS)})
    for _ in range(ROWS // STEP):
        rows = rng.standard_normal((STEP, 3), np.float32) @ mixing + rng.random((STEP, COLUMNS), np.float32)
        images += rows.T @ (rows @ probes)
        file.write(rows.data)
del rows
seen = []


def kilobytes(pid, name):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return int(next(line for line in lines if line.startswith(name)).split()[1])


def watch():
    """Pages of the mapped file belong to the system's cache, and are left out."""
    while True:
        seen.append(kilobytes("self", "RssAnon"))
        time.sleep(0.02)


threading.Thread(target=watch, daemon=True).start()
try:
    sc = sparkmm.session().sparkContext
    X = sparkmm.read(path)
    if sys.argv[1] == "wide":
        X.cache()
        (info,) = sc._jsc.sc().getRDDStorageInfo()
        assert info.diskSize() > 4 * info.memSize()
        print(f"{info.diskSize() / 1e9:.1f} GB spilled to disk, and {info.memSize() / 1e9:.1f} GB is in memory")
    exact = sparkmm.gram(X, method="exact").to_numpy()
    assert np.linalg.norm(exact @ probes - images) < 1e-10 * np.linalg.norm(images)
    G = sparkmm.gram(X, method="hybrid", rng=1)
    assert 0 < np.linalg.norm(G.to_numpy() - exact) < G.error_bound < 0.01 * np.linalg.norm(exact)
finally:
    path.unlink()

python, java = max(seen), kilobytes(sc._jvm.ProcessHandle.current().pid(), "VmHWM")
print(f"driver peak {(python + java) // 1000} MB: Python {python // 1000}, Java {java // 1000}")
