"""Each singular value is within ``tol``, and within the error that the result gives for it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from benchmarks import workloads
from benchmarks.accuracy import on_driver
from sparkmm.algorithms.request import SVD_METHODS
from sparkmm.algorithms.svd import auto
from sparkmm.maths import lanczos, probes, subspace
from tests.support import assert_close, dense, most_misses, scattered, skewed


def true_values(x, k, centred=False):
    x = dense(x)
    return np.linalg.svd(x - centred * x.mean(axis=0), compute_uv=False)[:k]


def assert_values(found, truth, tol=1e-3):
    rounding = 1e-13 * truth[0]
    assert np.all(np.abs(found.s - truth) <= found.value_errors + rounding)
    assert np.all(found.value_errors <= tol * truth + 100 * rounding)


def diagonal(values):
    return sparse.diags_array(np.asarray(values, float), format="csr")


@pytest.fixture
def solved(monkeypatch):
    """For each iteration on the driver, whether it succeeded."""
    outcomes, leading = [], lanczos.leading
    monkeypatch.setattr(lanczos, "leading", lambda *given: outcomes.append(found := leading(*given)) or found)
    return outcomes


@given(
    st.sampled_from(["auto", "randomized", "exact", "rounded"]),
    st.sampled_from([skewed, scattered]),
    st.sampled_from([1, 4, 15]),
    st.sampled_from([None, 0.05, 1e-6]),
    st.booleans(),
)
def test_every_method_meets_tol(method, make, k, tol, centred):
    x = make(np.random.default_rng(k), 700, 260)
    found = (sparkmm.pca if centred else sparkmm.svd)(x, k, method=method, tol=tol, rng=k)
    assert_values(found, true_values(x, k, centred), tol or 1e-3)


@pytest.mark.parametrize("method", SVD_METHODS)
def test_the_other_accuracy_options_give_each_values_error_too(rng, method):
    x = skewed(rng, 4000, 150)
    options = {"samples": 3000} if method in ("linear", "constant") else {"eps": 0.05}
    found = sparkmm.svd(x, 3, method=method, rng=0, **options)
    assert np.all(np.abs(found.s - true_values(x, 3)) <= found.value_errors + 1e-12 * found.s[0])
    assert np.all(found.value_errors < found.s)


def test_rtol_keeps_its_meaning_and_says_little_of_the_values(rng):
    """This is the control: a residual within 1% of the best is not enough."""
    x = rng.normal(size=(900, 500))
    rough, default = (sparkmm.svd(x, 10, method="randomized", rng=0, **given) for given in ({"rtol": 0.01}, {}))
    assert np.max(1 - rough.s / true_values(x, 10)) > 1e-3
    assert_values(default, true_values(x, 10))


@pytest.mark.parametrize(
    "values",
    [
        np.append(np.full(50, 21.0), np.full(1950, 10.0)) ** 0.5,
        np.append(np.full(40, 2.0), np.linspace(1.5, 1, 1960)),
        np.append(np.full(90, 2.0), np.linspace(1, 0.5, 1910)),
        np.linspace(1, 0.5, 2000),
        np.append(300.0, np.arange(1, 2000) ** -0.3),
    ],
    ids=["two values", "repeated", "a tie across k", "flat", "a giant"],
)
def test_spectra_that_a_thin_block_cannot_see_at_once(solved, values):
    found = sparkmm.svd(diagonal(values), 50, method="randomized", rng=0)
    assert solved[0] is not None
    assert_values(found, values[:50])
    assert_close(found.Vt.to_numpy() @ found.Vt.to_numpy().T, np.eye(50), 1e-9)


def test_without_the_probes_repeated_values_are_missed(monkeypatch):
    """The control for the test above."""
    values = np.append(np.full(40, 2.0), np.linspace(1.5, 1, 1960))
    monkeypatch.setattr(lanczos, "_proven", lambda check, gains_under, allowed, delta, random: allowed)
    assert sparkmm.svd(diagonal(values), 50, method="randomized", rng=0).s[39] < 1.9


def test_the_probes_ceiling_misses_no_more_than_delta():
    squares, runs = np.append(1.05, np.linspace(0, 1, 2999)), 200
    missed = {0.1: 0, 1 - 1e-12: 0}
    for seed in range(runs):
        check = lanczos.Lanczos(lambda vectors: squares[:, None] * vectors, 40, np.zeros((0, len(squares))))
        check.add(drawn := np.random.default_rng(seed).standard_normal((4, len(squares))))
        start = check.frontier @ drawn.T
        for _ in range(6):
            check.step()
        seen, rotation, couplings = check.spectrum()
        for delta in missed:
            gap = probes.highest_gap(seen[0] - seen, couplings, rotation[:4].T @ start, (1e-12, 1), delta)
            missed[delta] += seen[0] + gap < squares[0]
    assert missed[0.1] <= most_misses(runs, 0.1) < missed[1 - 1e-12]  # the control counts on luck in the probes


@pytest.mark.parametrize("case", ["low rank", "tiny values", "zeros"])
def test_values_too_small_for_the_quick_iteration_keep_their_digits(solved, case):
    values = {"low rank": np.arange(1200) < 3, "tiny values": 0.01 ** np.arange(1200), "zeros": np.zeros(1200)}[case]
    found = sparkmm.svd(diagonal(values), 5, method="randomized", rng=0)
    assert not any(solved)
    np.testing.assert_allclose(found.s, values[:5].astype(float), rtol=1e-3, atol=1e-13)


def test_a_sparse_pca_with_empty_rows_and_columns(solved, rng):
    x = sparse.random_array((3000, 1500), density=2e-3, rng=rng, format="csr") @ diagonal(np.arange(1500) % 5 > 0)
    found = sparkmm.pca(x, 6, method="randomized", rng=0)
    assert solved[0] is not None
    assert_values(found, true_values(x, 6, centred=True))
    centred = x.toarray() - found.mean
    assert found.residual == pytest.approx(np.linalg.norm(centred - found.U.to_numpy() * found.s @ found.Vt.to_numpy()))


@pytest.mark.parametrize("power", [-0.3, -1.0])
def test_a_start_from_a_pilot(monkeypatch, rng, power):
    monkeypatch.setattr(auto, "_pilot_size", lambda source, k, asked: 1500)
    x = rng.normal(size=(12_000, 200)) * np.arange(1, 201) ** power
    for seed, tol in enumerate([1e-3, 1e-5, 1e-7]):
        assert_values(sparkmm.svd(on_driver(x), 5, method="randomized", tol=tol, rng=seed), true_values(x, 5), tol)


def test_values_that_float32_blurs_take_one_more_pass(rng):
    x = rng.normal(size=(3000, 60)) * np.arange(1, 61) ** -1.0 + 300
    found = sparkmm.svd(x, 5, method="rounded", rng=0)
    assert found.passes > 1
    assert_values(found, true_values(x, 5))
    assert sparkmm.pca(x, 5, method="rounded", rng=0).passes == 1


def test_tol_goes_with_no_other_accuracy():
    for options in ({"rtol": 0.1}, {"eps": 0.1}, {"method": "linear"}):
        with pytest.raises(sparkmm.UsageError, match="tol"):
            sparkmm.svd(np.eye(3), 1, tol=0.01, **options)
    with pytest.raises(sparkmm.UsageError, match="tol"):
        sparkmm.svd(np.eye(3), 1, tol=0)


def test_the_vectors_of_a_real_graph_are_right(shared):
    x = workloads.real_matrices()["wiki-Vote"]
    _, values, vectors = (part[::-1] for part in sparse.linalg.svds(x, 50, rng=0))
    found = sparkmm.svd(x, 50, rng=0)
    assert_values(found, values)
    assert np.abs(np.sum(found.Vt.to_numpy() * vectors, axis=1)).min() > 0.99


def test_a_failure_of_lapacks_search_by_index_is_survived(monkeypatch, rng):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("Internal Error.")

    monkeypatch.setattr(subspace.linalg, "eigh", fail)
    x = skewed(rng, 100, 30)
    assert_values(sparkmm.svd(x, 3, method="exact"), true_values(x, 3))
