"""The check on what programs/faults.py leaves in the shared folder."""

import numpy as np

import sparkmm
from benchmarks.accuracy import on_driver
from tests.support import assert_close


def assert_unchanged(cluster, x, faults):
    """Every worker ran tasks, and with no fault and with each of these, the products are those made in memory."""
    assert {path.name for path in (cluster.data / "faults/hosts").iterdir()} == cluster.workers()
    expected = {
        "hybrid": sparkmm.gram(on_driver(x), method="hybrid", samples=300, repetitions=3, rng=5),
        "select": sparkmm.gram(on_driver(x), method="select", samples=300, rng=5),
        "exact": x.T @ x,
    }
    for fault in ("none", *faults):
        found = np.load(cluster.data / f"faults/{fault}.npz")
        for name, value in expected.items():
            assert_close(found[name], value, 1e-9)
