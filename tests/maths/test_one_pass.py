"""SELECT and the sketches, against their theory."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import sparkmm
from sparkmm.maths import streams
from sparkmm.maths.reservoirs import Reservoir
from sparkmm.maths.sketches import KINDS, Projection
from tests.support import LEVEL, assert_close, dense, distance, most_misses, scattered, skewed, z_limit

WEIGHTS = np.array([0, 0, 0, 1, 8, 0, 2, 0.5, 0, 4.5])


def filled(weights, size, key, cuts=()):
    """One reservoir for each stretch of the items, merged."""
    parts = np.split(np.arange(len(weights)), cuts)
    return functools.reduce(Reservoir.merge, [Reservoir(size).offered(ids, weights[ids], key) for ids in parts])


def fits(ids, chances):
    counts, live = np.bincount(ids, minlength=len(chances)), chances > 0
    return not counts[~live].any() and stats.chisquare(counts[live], len(ids) * chances[live]).pvalue > LEVEL


@pytest.mark.parametrize("cuts", [(), (3,), (2, 4, 5, 6, 6)])
def test_select_picks_in_proportion_to_weight_also_after_merges_and_zeros_first(cuts):
    chances = WEIGHTS / WEIGHTS.sum()
    single = np.concatenate([filled(WEIGHTS, 1, key, cuts).ids for key in range(1500)])
    many = filled(WEIGHTS, 40_000, 0, cuts).ids
    assert fits(single, chances)
    assert fits(many, chances)
    assert fits(many[::2] * len(chances) + many[1::2], np.outer(chances, chances).ravel())  # they are independent
    assert not fits(single, WEIGHTS**1.5 / np.sum(WEIGHTS**1.5))


@given(
    st.lists(st.sampled_from([0.0, 1e-300, 1e-9, 1.0, 3.0, 1e9, 1e300]), min_size=1, max_size=30),
    st.integers(1, 70),
    st.lists(st.integers(0, 30), max_size=4),
)
def test_how_the_items_are_cut_up_does_not_change_the_sample(weights, size, cuts):
    weights = np.array(weights)
    whole, merged, streamed = filled(weights, size, 5), filled(weights, size, 5, sorted(cuts)), Reservoir(size)
    for ids in np.split(np.arange(len(weights)), sorted(cuts))[::-1]:
        streamed = streamed.offered(ids, weights[ids], 5)
    assert whole.ids.tolist() == merged.ids.tolist() == streamed.ids.tolist()
    assert len(whole.ids) == (size if weights.any() else 0)
    assert merged.total == pytest.approx(weights.sum())


def test_the_hash_is_splitmix64():
    """The generator's published first outputs from the state 0."""
    assert streams._splitmix(np.uint64(0), np.arange(2)).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_a_matrixs_entries_are_drawn_by_their_squares(rng):
    x = scattered(rng, 6, 5, 0.6)
    x.data = np.sign(x.data) * (0.5 + np.abs(x.data) % 2)
    sample = sparkmm.select(x, 20_000, rng=0)
    rows, columns, values = map(np.array, zip(*sample, strict=True))
    squares = dense(x) ** 2 / np.sum(x.data**2)
    assert np.array_equal(values, dense(x)[rows, columns])
    assert_close(sample.probabilities, squares[rows, columns])
    assert fits(rows * 5 + columns, squares.ravel())
    assert fits(rows, squares.sum(axis=1))
    assert not fits(rows * 5 + columns, np.abs(dense(x)).ravel() / np.abs(x.data).sum())
    assert sparkmm.select(dense(x), 20_000, rng=0).items == sample.items


def mean_squared_errors(a, b):
    """Times the sample's size."""
    weights = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    scale, truth = np.sum(a**2) * np.sum(b**2), np.sum((a.T @ b) ** 2)
    sketches = {"gaussian": scale + truth, "countsketch": scale + truth - 2 * np.sum(weights**2)}
    return sketches | {"select": weights.sum() ** 2 - truth}


@pytest.mark.parametrize("kind", KINDS)
def test_each_sketch_is_unbiased_with_its_own_variance(rng, kind):
    both = skewed(rng, 5, 6)
    both[0] *= 2
    a, b, size, runs = both[:, :3], both[:, 3:], 4, 60_000
    # The repetitions of one projection are independent sketches.
    stacked = Projection(kind, size, 1, runs).apply([(np.arange(5), both)], 6, False, 5).data.reshape(runs, size, 6)
    errors = np.einsum("tsi,tsj->tij", stacked[:, :, :3], stacked[:, :, 3:]) - a.T @ b
    assert np.abs(errors.mean(axis=0) / stats.sem(errors)).max() < z_limit(9)
    squares, theory = size * np.sum(errors**2, axis=(1, 2)), mean_squared_errors(a, b)
    for name in KINDS:
        assert (abs(squares.mean() - theory[name]) < z_limit() * stats.sem(squares)) == (name == kind)


def test_a_selected_product_has_the_variance_of_optimal_sampling(rng):
    a, b = skewed(rng, 40, 3), skewed(rng, 40, 4)
    A, B, theory = sparkmm.matrix(a.T), sparkmm.matrix(b), mean_squared_errors(a, b)
    found = [sparkmm.multiply(A, B, method="select", samples=20, rng=seed) for seed in range(500)]
    squares = np.array([20 * distance(P, a.T @ b) ** 2 for P in found])
    for name in ("select", "gaussian"):
        assert (abs(squares.mean() - theory[name]) < z_limit() * stats.sem(squares)) == (name == "select")


@pytest.mark.parametrize("repetitions", [1, 5])
@pytest.mark.parametrize("method", ["select", *KINDS])
def test_error_bars_hold(rng, method, repetitions):
    """One direction dominates, which gives the error its heaviest tail."""
    x, runs, delta = skewed(rng, 150, 4, rank=1), 200, 0.05
    X = sparkmm.matrix(x)
    found = [
        sparkmm.gram(X, method=method, samples=64, repetitions=repetitions, delta=delta, rng=seed)
        for seed in range(runs)
    ]
    errors, bounds = np.array([(distance(P, x.T @ x), P.error_bound) for P in found]).T
    assert np.sum(errors > bounds) <= most_misses(runs, delta) < np.sum(errors > bounds / 40)
    assert all(P.error_bound <= P.proven_bound and P.method == method and P.passes == 1 for P in found)
    assert all((P.selection is None) == (repetitions == 1) for P in found)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["select", *KINDS])
def test_eps_and_rtol_are_met_and_the_factors_multiply_out(rng, method, form):
    a = np.abs(skewed(rng, 300, 5))
    b = a[:, :3] + 1
    P = sparkmm.multiply(form(a.T), form(b), method=method, eps=0.5, delta=1e-4, repetitions="auto", rng=0)
    assert distance(P, a.T @ b) < P.proven_bound <= 0.5 * np.linalg.norm(a) * np.linalg.norm(b) * (1 + 1e-12)
    assert (P.repetitions > 1) == (method != "select")  # a vote pays where only the variance is known
    assert_close(P.factors[0] @ P.factors[1], P)
    P = sparkmm.multiply(form(a.T), form(b), method=method, rtol=0.2, rng=0)
    assert P.method == method
    assert P.check().relative < P.relative_error_bound <= 0.2


@pytest.mark.parametrize("method", ["select", *KINDS])
def test_extreme_and_empty_operands(rng, method):
    x = skewed(rng, 50, 3)
    P = sparkmm.multiply(1e200 * x.T, 1e-200 * x, method=method, samples=40, rng=1)
    assert_close(P, sparkmm.gram(x, method=method, samples=40, rng=1))
    P = sparkmm.multiply(0 * x.T, x, method=method, samples=40)
    assert (P.to_numpy().tolist(), P.error_bound) == (np.zeros((3, 3)).tolist(), 0)
    P = sparkmm.multiply([[1.0, -1.0]], [[1.0], [1.0]], method=method)  # no sample can be within 1% of zero
    assert (P.method, P.to_numpy().tolist()) == ("exact", [[0.0]])
    with pytest.raises(sparkmm.DataError, match="overflows"):
        sparkmm.gram(1e200 * x, method=method, samples=40)


def test_a_matrixs_weight_must_give_an_array():
    with pytest.raises(sparkmm.DataError, match="an array of as many weights"):
        sparkmm.select(np.eye(3), 2, weight=lambda values: 1)
