"""A small run of the accuracy benchmark."""

import pytest

from benchmarks import workloads
from benchmarks.accuracy import DELTA, Study, on_driver
from tests.support import most_misses

SEEDS = 25


@pytest.fixture(scope="module")
def matrices(shared):
    return workloads.real_matrices()


@pytest.mark.parametrize("name", ["GloVe", "MNIST", "MovieLens", "wiki-Vote", "10x", "bcsstk13"])
def test_hybrid_beats_dkm_and_both_bounds_are_honest(matrices, name):
    x = matrices[name]
    X, truth = on_driver(x), x.T.astype(float) @ x.astype(float)
    dkm, hybrid = (Study(X, truth, SEEDS, method=method, samples=1000) for method in ("dkm", "hybrid"))
    assert hybrid.rms <= dkm.rms / (3 if name in ("GloVe", "MNIST") else 1)
    for study in (dkm, hybrid):
        assert study.misses(study.bounds) <= most_misses(SEEDS, DELTA)
    assert dkm.misses(dkm.bounds / 3) > most_misses(SEEDS, DELTA)
    assert dkm.slack < 2


def test_rtol_on_mnist(matrices):
    x = matrices["MNIST"]
    study = Study(on_driver(x), x.T @ x, SEEDS, method="hybrid", rtol=0.01)
    assert study.sampled == SEEDS
    assert study.misses(0.01) <= most_misses(SEEDS, DELTA) < study.misses(0.003)
