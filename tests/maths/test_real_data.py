"""A small run of the accuracy benchmark, and the other results on the same data."""

import pytest

import sparkmm
from benchmarks.accuracy import DELTA, Study, on_driver
from tests.maths.test_statistics import REFERENCES, assert_same
from tests.support import assert_svd, best_residual, most_misses

SEEDS = 25


@pytest.mark.parametrize("name", ["GloVe", "MNIST", "MovieLens", "wiki-Vote", "10x", "bcsstk13"])
def test_hybrid_beats_dkm_and_both_bounds_are_honest(real_matrices, name):
    x = real_matrices[name]
    X, truth = on_driver(x), x.T.astype(float) @ x.astype(float)
    seeds = 6 if name == "wiki-Vote" else SEEDS  # its estimates are slow to compare
    dkm, hybrid = (Study(X, truth, seeds, method=method, samples=1000) for method in ("dkm", "hybrid"))
    assert hybrid.rms <= dkm.rms / (3 if name in ("GloVe", "MNIST") else 1)
    for study in (dkm, hybrid):
        assert study.misses(study.bounds) <= most_misses(seeds, DELTA)
    assert dkm.misses(dkm.bounds / 3) > most_misses(seeds, DELTA)
    assert dkm.slack < 2


def test_rtol_on_mnist(real_matrices):
    x = real_matrices["MNIST"]
    study = Study(on_driver(x), x.T @ x, SEEDS, method="hybrid", rtol=0.01)
    assert study.sampled == SEEDS
    assert study.misses(0.01) <= most_misses(SEEDS, DELTA) < study.misses(0.003)


@pytest.mark.parametrize("name", ["MNIST", "MovieLens", "bcsstk13"])
def test_svd_and_statistics(real_matrices, name):
    x = real_matrices[name]
    X = on_driver(x)
    best = best_residual(x, 10)
    for method in ("auto", "randomized"):
        assert_svd(sparkmm.svd(X, 10, method=method, rng=0), x, 10, best)
    for statistic, reference in REFERENCES.items():
        assert_same(getattr(sparkmm, statistic)(X, method="exact"), reference(x))
