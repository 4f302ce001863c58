"""How many tasks an application's very first pass has, and how many executors had joined when its wait ended."""

import operator

import sparkmm
from sparkmm.distributed import passes
from sparkmm.engine.rdd import jvm, startup

joined, wait = [], startup.await_executors


def recording(sc, interrupted):
    wait(sc, interrupted)
    joined.append(jvm.executors(sc))


def one(blocks):
    list(blocks)
    return 1


startup.await_executors = recording
source = sparkmm.read("data/x.npy")._view.source
tasks = passes.fold(source, one, operator.add, nbytes=100, what="counting tasks")
print(f"{tasks} tasks for {joined[0]} executors")
