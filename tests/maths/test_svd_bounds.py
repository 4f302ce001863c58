"""The SVD's accuracy and `excess_bound` on awkward matrices. benchmarks/svd_coverage.py has the full search."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from benchmarks.svd_coverage import Case, drawn_case, misses, one_hot
from sparkmm.maths import blocks, probes
from sparkmm.maths.krylov import Ceiling, Ritz
from sparkmm.maths.probes import Probes
from sparkmm.maths.subspace import Sweep
from tests.support import most_misses


def diagonal(values):
    return sparse.diags_array(np.asarray(values, float)).tocsr()


def assume_nothing_stronger_is_outside(monkeypatch):
    """The control: take the k-th value found for a ceiling."""
    monkeypatch.setattr(Probes, "ceiling", lambda self, found, delta: Ceiling(found.values[found.k - 1] ** 2))


@pytest.mark.parametrize("method", ["auto", "randomized"])
def test_fifty_frequent_categories_among_two_thousand(method):
    x, best = one_hot(np.where(np.arange(2000) < 50, 21, 10)), 1950 * 10
    found = sparkmm.svd(x, 50, method=method, rng=0)
    assert found.method == "randomized"
    assert found.s == pytest.approx(np.full(50, 21**0.5))
    assert found.residual**2 <= min(1.01**2 * best, (1 + 1e-12) * best + found.excess_bound**2)


@pytest.mark.parametrize("centred", [False, True])
def test_a_step_among_uneven_categories(rng, centred):
    counts = rng.poisson(np.where(np.arange(400) < 5, 24, 8)) + 1
    case = Case("uneven", one_hot(counts), 5, centred, rtol=0.01)
    assert misses(case.trials("auto, iterating", 0.01, range(8))) <= most_misses(8, 0.01)


@pytest.mark.parametrize(
    ("route", "family", "number"),
    [
        ("auto, iterating", "sorted rows", 3),
        ("auto, piloted", "heavy tails", 11),
        ("randomized", "sorted rows", 10),
        ("exact", "a giant column", 2),
    ],
)
def test_the_worst_cases_of_the_search(route, family, number):
    assert misses(drawn_case(family, number).trials(route, 0.001, range(5))) <= most_misses(5, 0.001)


def test_spikes_just_above_a_background(monkeypatch, rng):
    case = Case("spikes", diagonal(np.append(np.full(3, 1.2), rng.uniform(0.7, 1, 600))), 3, rtol=0.01)
    for delta in (0.1, 0.001):
        assert misses(case.trials("auto, iterating", delta, range(15))) <= most_misses(15, delta)
    assume_nothing_stronger_is_outside(monkeypatch)
    assert misses(case.trials("auto, iterating", 0.1, range(15))) > most_misses(15, 0.1)


def test_the_ceiling_misses_no_more_than_delta():
    """One spike over a narrow background is the hardest to see, since only its part in the probes shows it."""
    squares = np.append(1.03, np.linspace(0.97, 1, 1999))
    x, runs, missed = diagonal(np.sqrt(squares / squares.sum())), 60, {0.1: 0, 1 - 1e-15: 0}
    for seed in range(runs):
        basis, carried = probes.first_block(np.zeros((2000, 0)), 1, np.random.default_rng(seed), blur=False)
        found = Ritz(basis, Sweep.of([blocks.whole(x)], basis, 1.0), 1)
        carried.follow(found)
        found.extend(Sweep.of([blocks.whole(x)], found.frontier, 1.0))
        for delta in missed:
            missed[delta] += (
                found.gains_under(carried.ceiling(found, delta)).excess < x[0, 0] ** 2 - found.values[0] ** 2
            )
    assert missed[0.1] <= most_misses(runs, 0.1) < missed[1 - 1e-15]  # the control counts on luck in the probes


@given(
    st.lists(st.tuples(st.floats(-9, 0), st.integers(1, 60), st.sampled_from([0, 1e-3, 0.5])), min_size=1, max_size=4),
    st.integers(1, 12),
    st.sampled_from([0.05, 1e-4]),
    st.sampled_from(["auto, iterating", "randomized", "exact"]),
    st.sampled_from([np.asarray, sparse.csr_array]),
)
@pytest.mark.filterwarnings("error")
def test_any_clusters_of_values(clusters, k, rtol, route, form):
    values = [10**power * np.linspace(1, 1 - spread, count) for power, count, spread in clusters]
    x = np.diag(np.concatenate([*values, np.full(13, 1e-10), np.zeros(20)]))
    assert not misses([Case("clusters", form(x), k, rtol=rtol).trial(route, 1e-6, 0)])


@pytest.mark.parametrize("route", ["auto, iterating", "randomized", "exact"])
def test_sparse_values_beside_a_giant_one(route):
    """Rounding hides the norm of all the rest, which must not pass for there being no rest."""
    case = Case("giant", diagonal(np.append(1e10, np.arange(1, 300) ** -0.3)), 10, rtol=1e-3)
    trials = case.trials(route, 0.001, range(2))
    assert not misses(trials)
    assert max(trial.passes for trial in trials) <= 7


@pytest.mark.parametrize(("rank", "most"), [(8, 2), (25, 2), (300, 4)])
def test_low_rank_and_noise_take_few_passes(rng, rank, most):
    x = rng.normal(size=(900, rank)) @ np.linalg.qr(rng.normal(size=(300, rank)))[0].T
    found = sparkmm.svd(x, 10, method="randomized", rtol=0.01, rng=0)
    assert found.passes - 2 <= most  # two are the sample's
    assert found.residual <= 1.01 * np.linalg.norm(np.linalg.svd(x, compute_uv=False)[10:]) + 1e-10


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_all_the_values_take_one_pass_after_the_sample(rng, form):
    found = sparkmm.svd(form(rng.normal(size=(200, 12))), 12, method="randomized", rtol=0.01, rng=0)
    assert (found.passes, found.residual, found.excess_bound) == (3, 0, 0)


def test_little_memory_keeps_fewer_blocks(monkeypatch):
    width, columns = 5000, 19
    x = diagonal(np.arange(1, width + 1) ** -0.05)
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", str(5 * 8 * width * columns))
    tracemalloc.start()
    found = sparkmm.svd(x, 1, rtol=1e-10, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.passes > 6  # whose blocks would not have fitted
    assert peak < 10 * 8 * width * columns
    assert found.s == pytest.approx([1], abs=1e-6)


def test_an_accuracy_that_cannot_be_proven_is_said_so(monkeypatch):
    case = Case("flat", diagonal(np.linspace(0.1, 1, 600)), 1, rtol=1e-9)
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", str(5 * 8 * 600 * 19))
    with pytest.warns(UserWarning, match="has not proven the accuracy.*larger SPARKMM_DRIVER_BYTES"):
        trial = case.trial("auto, iterating", 0.01, 0)
    assert trial.of_bound <= 1
    assert trial.passes < 50
    monkeypatch.delenv("SPARKMM_DRIVER_BYTES")
    assert not misses([case.trial("auto, iterating", 0.01, 0)])
