"""The SVD in one pass, from a pilot's subspace, with a bound proven by a sample of what that left out."""

import numpy as np
import pytest

import sparkmm
from benchmarks.accuracy import on_driver
from sparkmm.algorithms.svd import auto, sweeping
from sparkmm.maths import subspace
from sparkmm.maths.subspace import Sweep
from tests.support import assert_close, assert_svd, best_residual, most_misses


@pytest.fixture(autouse=True)
def sweeps(monkeypatch):
    """Take the route of a large cached matrix, and count the passes over all 8,000 rows."""
    monkeypatch.setattr(auto, "_gram_is_quicker", lambda tall, k, asked: False)
    monkeypatch.setattr(auto, "_pilot_size", lambda source, k, asked: 1000)
    made, of = [], Sweep.of

    def counted(pieces, *rest):
        pieces = list(pieces)
        made.extend([1] if sum(map(len, pieces)) == 8000 else [])
        return of(pieces, *rest)

    monkeypatch.setattr(Sweep, "of", counted)
    return made


@pytest.fixture
def x(rng):
    return rng.normal(size=(8000, 100)) * np.arange(1, 101) ** -0.7


@pytest.mark.parametrize("scale", [1, 1e-90, 1e90])
def test_one_pass_does_for_a_falling_spectrum(x, sweeps, scale):
    found = sparkmm.svd(on_driver(scale * x), 4, rtol=0.01, rng=0)
    assert (len(sweeps), found.samples) == (1, 1000)
    assert 0 < (found.residual / scale) ** 2 - best_residual(x, 4) ** 2 <= (found.excess_bound / scale) ** 2
    assert_svd(found, scale * x, 4)


def test_directions_that_the_pilot_misses_are_found(monkeypatch, x, sweeps):
    x[:, -4:] = x[:4] = 0
    x[:4, -4:] = 70 * np.eye(4)
    for seed in range(5):
        sweeps.clear()
        assert_svd(sparkmm.svd(on_driver(x), 4, rng=seed), x, 4)
        assert len(sweeps) > 1
    monkeypatch.setattr(sweeping, "largest_share", lambda *_: 0.0)  # the control: nothing looks outside
    assert sparkmm.svd(on_driver(x), 4, rng=0).residual > 1.05 * best_residual(x, 4)


def test_a_flat_spectrum_is_not_tried_in_one_pass(monkeypatch, rng):
    monkeypatch.delattr(sweeping, "sweep_and_draw")
    x = rng.normal(size=(8000, 400))
    assert_svd(sparkmm.svd(on_driver(x), 10, rtol=0.005, rng=0), x, 10)


def test_a_tighter_request_iterates(x):
    assert sparkmm.svd(on_driver(x), 4, rtol=1e-9, rng=0).residual <= (1 + 1e-9) * best_residual(x, 4)


@pytest.mark.parametrize("case", ["low rank", "one row", "one giant row", "tiny"])
def test_a_pilot_that_says_little(x, case):
    scale = {"one giant row": 1e200, "tiny": 1e-200}.get(case, 1)
    if case == "low rank":
        x[:, 2:] = 0
    elif case == "one row":
        x[1:] = 0
    elif case == "one giant row":
        x[1:] /= scale
    found = sparkmm.svd(on_driver(scale * x), 4, rng=0)
    assert_close(found.s / scale, np.linalg.svd(x, compute_uv=False)[:4], 1e-3)


@pytest.mark.parametrize("share", [0.002, 0.02, 0.3])
def test_the_ceiling_misses_no_more_than_delta(rng, share):
    """A direction that some rows hold wholly, and the others not at all, is the hardest to see."""
    trials, draws, delta = 4000, 1000, 0.05
    seen = rng.binomial(draws, share, trials) / draws
    most = most_misses(trials, delta)
    assert sum(subspace.share_ceiling(value, draws, delta) < share for value in seen) <= most
    assert np.sum(seen < share) > most  # the control: the sample's own share is no ceiling
