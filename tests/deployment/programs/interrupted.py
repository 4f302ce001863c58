"""Write three outputs, then start to replace each and never finish. The test kills this driver."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from pyspark import TaskContext

import sparkmm
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import View
from sparkmm.distributed.transformed import Transformed

FOLDER = Path("data/interrupted").resolve()


def stall(block):
    if TaskContext.get() is not None and block.index[-1] == 39_999:
        (FOLDER / f"stuck-{uuid.uuid4()}").touch()
        time.sleep(600)
    return [block]


def write(X, name):
    (sparkmm.prepare if name == "out.store" else sparkmm.Matrix.write)(X, FOLDER / name, overwrite=True)


names = ["out.parquet", "out.npy", "out.store"]
for name in names:
    write(sparkmm.matrix(np.load("data/x.npy")[:100]), name)
base = sparkmm.read("data/x.npy")._view.source
X = sparkmm.Matrix(Labelled(View(Transformed(base, stall, base.packing, nbytes=base.nbytes))))
with ThreadPoolExecutor(3) as pool:
    list(pool.map(write, [X] * 3, names))
