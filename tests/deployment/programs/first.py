"""Where the tasks of an application's very first pass run."""

import operator
import socket

import sparkmm
from sparkmm.engine import folding


def host(blocks):
    list(blocks)
    return [socket.gethostname()]


source = sparkmm.read("data/x.npy")._view.source
hosts = folding.fold(source, host, operator.add, nbytes=100, what="naming hosts")
print(f"{len(hosts)} tasks on {len(set(hosts))} hosts")
