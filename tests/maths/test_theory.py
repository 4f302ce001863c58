"""The estimators against their theory. These matrices are small enough that no Spark job runs."""

import functools

import numpy as np
import pytest

import sparkmm
from sparkmm.maths import sampling
from tests.support import assert_close, distance, most_misses, skewed, z_limit

RUNS, SAMPLES = 600, 100
_rng = np.random.default_rng(1)
A = skewed(_rng, 400, 6).T
B = A.T[:, :5] * _rng.lognormal(0, 0.5, (400, 1)) + 0.3 * _rng.normal(size=(400, 5))
TRUTH = A @ B
LEFT, RIGHT = np.linalg.norm(A, axis=0), np.linalg.norm(B, axis=1)
MASSES = {
    "left": LEFT**2,
    "right": RIGHT**2,
    "uniform": np.ones(400),
    "given": np.sqrt(LEFT * RIGHT),
    "optimal": LEFT * RIGHT,
}


# The module scope on `family` runs one family's tests together, so that one process simulates it.
@functools.cache
def simulate(family, method="dkm"):
    left, right = sparkmm.matrix(A), sparkmm.matrix(B)
    options = {"probabilities": MASSES[family] if family == "given" else family, "method": method}
    return [sparkmm.multiply(left, right, samples=SAMPLES, rng=seed, **options) for seed in range(RUNS)]


def errors(products):
    return np.array([P.to_numpy() - TRUTH for P in products])


def variances(family):
    chances = MASSES[family] / MASSES[family].sum()
    return (A**2 / chances @ B**2 - TRUTH**2) / SAMPLES


def z_score(values, expected):
    return (values.mean(axis=0) - expected) / values.std(axis=0, ddof=1) * np.sqrt(len(values))


@pytest.mark.parametrize("family", MASSES, scope="module")
def test_the_estimate_is_unbiased(family):
    found, spread = errors(simulate(family)), np.sqrt(variances(family) / RUNS)
    assert np.abs(found.mean(axis=0) / spread).max() < z_limit(TRUTH.size)
    five_percent_too_large = found + 0.05 * TRUTH
    assert np.abs(five_percent_too_large.mean(axis=0) / spread).max() > z_limit(TRUTH.size)


@pytest.mark.parametrize("family", MASSES, scope="module")
def test_the_variance_is_the_formulas(family):
    squares = errors(simulate(family)) ** 2
    assert np.abs(z_score(squares, variances(family))).max() < z_limit(TRUTH.size)
    assert abs(z_score(squares.sum(axis=(1, 2)), variances(family).sum())) < z_limit()
    assert abs(z_score(squares.sum(axis=(1, 2)), 1.6 * variances(family).sum())) > z_limit()


@pytest.mark.parametrize("family", [name for name in MASSES if name != "optimal"], scope="module")
def test_optimal_probabilities_do_best(family):
    assert variances("optimal").sum() < variances(family).sum()
    best, other = ((errors(simulate(name)) ** 2).sum(axis=(1, 2)) for name in ("optimal", family))
    assert best.mean() < other.mean()


def test_the_error_estimate_is_unbiased_for_the_squared_error():
    squares = np.array([P.error_estimate**2 for P in simulate("optimal")])
    assert abs(z_score(squares, variances("optimal").sum())) < z_limit()
    assert abs(z_score(squares, 1.05 * variances("optimal").sum())) > z_limit()


@pytest.mark.parametrize(
    ("family", "method"), [*((name, "dkm") for name in MASSES), ("optimal", "hybrid")], scope="module"
)
def test_both_bounds_hold_at_their_rate(family, method):
    products = simulate(family, method)
    found = np.linalg.norm(errors(products), axis=(1, 2))
    assert all(P.error_bound <= P.proven_bound for P in products)
    assert np.sum(found > [P.error_bound for P in products]) <= most_misses(RUNS, 0.01)
    assert np.sum(found > [P.error_estimate / 2 for P in products]) > most_misses(RUNS, 0.01)


def test_hybrid_is_unbiased_and_closer():
    found = errors(simulate("optimal", "hybrid"))
    assert np.abs(z_score(found, 0)).max() < z_limit(TRUTH.size)
    assert np.abs(z_score(found, 0.005 * TRUTH)).max() > z_limit(TRUTH.size)
    assert (found**2).sum(axis=(1, 2)).mean() < variances("optimal").sum() / 9


@pytest.mark.parametrize("options", [{}, {"repetitions": 5}, {"probabilities": "left"}, {"method": "hybrid"}])
def test_eps_is_met(options):
    left, right, limit = sparkmm.matrix(A), sparkmm.matrix(B), 0.2 * np.linalg.norm(A) * np.linalg.norm(B)
    options = {"method": "dkm", "eps": 0.2, "delta": 0.1} | options
    products = [sparkmm.multiply(left, right, rng=seed, **options) for seed in range(100)]
    assert sum(distance(P, TRUTH) > limit for P in products) <= most_misses(100, 0.1)
    assert max(P.proven_bound for P in products) <= limit * (1 + 1e-12)


def test_eps_takes_the_fewest_samples_that_prove_it():
    limit = 0.2 * np.linalg.norm(A) * np.linalg.norm(B)
    enough = sparkmm.multiply(A, B, method="dkm", eps=0.2).samples
    assert sparkmm.multiply(A, B, method="dkm", samples=enough - 1).proven_bound > limit


@pytest.mark.parametrize(("method", "rtol"), [("dkm", 0.05), ("hybrid", 0.001)])
def test_rtol_is_met_by_sampling(method, rtol):
    x = skewed(np.random.default_rng(2), 30_000, 8)
    X, truth = sparkmm.matrix(x), x.T @ x
    products = [sparkmm.gram(X, method=method, rtol=rtol, rng=seed) for seed in range(150)]
    found = np.array([distance(P, truth) for P in products]) / np.linalg.norm(truth)
    assert all(0 < P.relative_error_bound <= rtol for P in products)
    assert np.sum(found > rtol) <= most_misses(150, 0.01) < np.sum(found > rtol / 10)


@pytest.mark.parametrize("method", ["dkm", "hybrid"])
def test_the_bound_covers_directions_too_rare_to_be_drawn(method):
    x = np.tile([1.0, 0.0], (20_000, 1))
    x[np.random.default_rng(3).choice(20_000, 20, replace=False)] = [0.0, 1.0]
    X = sparkmm.matrix(x)
    products = [sparkmm.gram(X, method=method, samples=1000, rng=seed) for seed in range(200)]
    found = np.array([distance(P, x.T @ x) for P in products])
    assert np.sum(found > [P.error_bound for P in products]) <= most_misses(200, 0.01)
    if method == "dkm":  # a bound made from the estimate alone would fail
        assert np.sum(found > [3 * P.error_estimate for P in products]) > most_misses(200, 0.01)


def test_the_product_comes_from_the_repetition_that_wins(monkeypatch):
    draw = sampling.draw

    def with_three_ruined(*args):
        draws = draw(*args)
        draws.weights.data[: draws.weights.indptr[3]] *= 20
        return draws

    monkeypatch.setattr(sampling, "draw", with_three_ruined)
    P = sparkmm.multiply(A, B, method="dkm", samples=500, repetitions=7, rng=0)
    assert P.selection.winner >= 3
    assert P.selection.votes[:3].max() < 4 <= P.selection.votes[P.selection.winner]
    assert distance(P, TRUTH) < P.error_bound < P.selection.distances[0, 3]


def test_the_factors_are_scaled_columns_and_rows():
    P = sparkmm.multiply(A, B, method="dkm", samples=30, rng=0)
    C, R = map(np.asarray, P.factors)
    assert_close(C @ R, P)
    chosen = np.argmax(np.abs(C.T / np.linalg.norm(C, axis=0)[:, None] @ (A / LEFT)), axis=1)
    scales = np.linalg.norm(C, axis=0) / LEFT[chosen]
    assert_close(C, A[:, chosen] * scales)
    assert_close(R, B[chosen] * scales[:, None])
    times_drawn = scales**2 * 30 * MASSES["optimal"][chosen] / MASSES["optimal"].sum()
    np.testing.assert_allclose(times_drawn, times_drawn.round())
    assert times_drawn.sum() == pytest.approx(30)
