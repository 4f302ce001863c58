"""The same seeded products with no fault, then under each that is named. A file tells the tasks which to play."""

import os
import socket
import sys
import time
import uuid
from pathlib import Path

import numpy as np
from pyspark import TaskContext

import sparkmm
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import View
from sparkmm.distributed.transformed import Transformed
from sparkmm.engine.rdd import cache

FOLDER = Path("data/faults").resolve()
sc = sparkmm.session().sparkContext
cache.SLICE_ABOVE_BYTES = 0  # so that the JVM cuts rows out of the cache, as it does for a large one


def first_to(name):
    try:
        (FOLDER / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def play(block):
    task = TaskContext.get()
    fault = None if task is None else (FOLDER / "fault").read_text()
    if fault == "none":
        (FOLDER / "hosts" / socket.gethostname()).touch()
    # The last rows come after a task has done, and perhaps written, part of its work.
    if task is None or block.index[-1] < 39_000:
        return [block]
    if task.attemptNumber():
        (FOLDER / f"{fault} again {uuid.uuid4()}").touch()
    elif fault == "failed tasks":
        raise OSError("A failure that the test asked for.")
    elif fault == "speculation":
        time.sleep(600)
    elif fault == "killed worker" and first_to("chosen"):
        (FOLDER / "naming").write_text(socket.gethostname())
        os.rename(FOLDER / "naming", FOLDER / "kill me")
        time.sleep(600)
    return [block]


def faulty():
    base = sparkmm.read("data/x.npy")._view.source
    return sparkmm.Matrix(Labelled(View(Transformed(base, play, base.packing, nbytes=base.nbytes))))


def products(fault, X):
    (FOLDER / "fault").write_text(fault)
    np.savez(
        FOLDER / fault,
        hybrid=sparkmm.gram(X, method="hybrid", samples=300, repetitions=3, rng=5),
        select=sparkmm.gram(X, method="select", samples=300, rng=5),
        exact=sparkmm.gram(X, method="exact"),
    )


def holders(X):
    """For each partition that is cached, the executors that have it. Spark's counts per executor drift, even to -1."""
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    parts = sc._jsc.sc().statusStore().rdd(X._view.source.cache.held._java.id()).partitions().get()
    return [parts.apply(i).executors().mkString(" ").split() for i in range(parts.size())]


def wait_until(state, wanted):
    deadline = time.monotonic() + 300
    while (found := state()) != wanted:
        assert time.monotonic() < deadline, f"{found}, and not {wanted}"
        time.sleep(0.2)


def lose_an_executor():
    (FOLDER / "fault").write_text("lost executor")
    X = faulty()
    X._view.source.reader = None  # so that every row comes from the cache
    X.cache()
    before = holders(X)
    assert len(before) == 4, before
    (holder,) = min(before, key=len)  # a speculated partition may have a second copy
    assert sc._jsc.sc().killExecutor(holder)
    wait_until(lambda: len(holders(X)), 4 - before.count([holder]))
    products("lost executor", X)
    assert len(holders(X)) == 4, "The lost blocks were not cached again."
    X.unpersist()


(FOLDER / "hosts").mkdir(parents=True)
wait_until(lambda: sc.defaultParallelism, 4)
time.sleep(1)  # sparkmm asks for the number of cores once a second
products("none", faulty())
for fault in sys.argv[1:]:
    if fault == "lost executor":
        lose_an_executor()
        continue
    products(fault, faulty())
    if fault in ("failed tasks", "speculation"):
        sparkmm.prepare(faulty(), FOLDER / f"{fault}.store")
    assert any(FOLDER.glob(f"{fault} again *"))
