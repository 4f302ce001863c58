"""Extreme values, empty products and senseless requests."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from tests.support import assert_close, dense, distance, scattered, skewed

METHODS = ["exact", "dkm", "hybrid", "auto"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("accuracy", [{}, {"samples": 10}, {"eps": 0.1, "repetitions": "auto"}])
def test_a_product_of_zero_terms_is_exactly_zero(form, method, accuracy):
    apart = np.zeros((3, 40)), np.zeros((40, 2))
    apart[0][:, :20], apart[1][20:] = 1, 1
    for a, b in [apart, (np.zeros((3, 40)), np.ones((40, 2))), (np.zeros((3, 0)), np.zeros((0, 2)))]:
        P = sparkmm.multiply(form(a), form(b), method=method, **accuracy)
        assert np.array_equal(P.to_numpy(), np.zeros((3, 2)))
        assert P.error_estimate == P.error_bound == P.proven_bound == P.relative_error_bound == 0


@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        {"method": "hybrid", "samples": 200},
        {"method": "hybrid", "rtol": 0.05},
        {"method": "dkm", "eps": 0.3, "repetitions": 3},
        *({"method": "dkm", "samples": 200, "probabilities": name} for name in ["left", "right", "uniform"]),
    ],
)
@pytest.mark.parametrize(("left", "right"), [(1e200, 1e-200), (1e-200, 1e200), (1e100, 1e100), (1e-100, 1e-100)])
def test_scale_changes_nothing(rng, options, left, right):
    x = skewed(rng, 2000, 9)
    a, b = x[:, :5].T, x[:, 3:]
    plain, scaled = sparkmm.multiply(a, b, rng=1, **options), sparkmm.multiply(a * left, b * right, rng=1, **options)
    assert_close(scaled.to_numpy() / (left * right), plain)
    assert scaled.error_bound / (left * right) == pytest.approx(plain.error_bound, rel=1e-6)
    assert scaled.check().spectral / (left * right) == pytest.approx(plain.check().spectral, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_product_past_float64_is_refused(rng, method):
    for x in (skewed(rng, 2000, 4) * 1e200, rng.normal(size=(2000, 4)) * 1e153):  # each term, or only their sum
        with pytest.raises(sparkmm.DataError, match="overflows float64"):
            sparkmm.gram(x, method=method)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("dtype", "value"), [(np.int64, 2**40 + 1), (np.uint8, 255), (bool, 1), (np.float32, 2.0**100)]
)
def test_small_types_do_not_wrap_round(form, dtype, value):
    x = form(np.full((300, 2), value, dtype))
    for options in ({"method": "exact"}, {"method": "dkm", "samples": 20}):
        assert_close(sparkmm.gram(x, **options), np.full((2, 2), 300.0 * value * value), rtol=1e-13)


def test_float32_is_stored_as_it_is_and_summed_in_float64(rng):
    x = skewed(rng, 50_000, 4).astype(np.float32)
    X, truth = sparkmm.matrix(x), x.T.astype(float) @ x.astype(float)
    assert X.dtype == X.to_numpy().dtype == np.float32
    assert_close(sparkmm.gram(X, method="exact"), truth, rtol=1e-13)
    chances = (x**2).sum(axis=1) / (x**2).sum()
    P = sparkmm.gram(X, method="dkm", samples=1000, probabilities=chances, rng=0)
    assert distance(P, truth) < P.error_bound


@given(
    st.integers(0, 2**32),
    st.tuples(st.integers(1, 12), st.integers(1, 300), st.integers(1, 12)),
    st.tuples(*[st.sampled_from([dense, np.asfortranarray, sparse.csr_array, sparse.csc_array])] * 2),
    st.sampled_from(METHODS),
    st.integers(1, 200),
    st.sampled_from([1, 4]),
)
def test_any_product_agrees_with_its_factors_and_its_check(seed, sizes, forms, method, samples, repetitions):
    rng = np.random.default_rng(seed)
    a, b = dense(scattered(rng, *sizes[:2], 0.6)), dense(scattered(rng, *sizes[1:], 0.6))
    repetitions = 1 if method == "exact" else repetitions
    P = sparkmm.multiply(
        forms[0](a), forms[1](b), method=method, samples=samples, repetitions=repetitions, delta=1e-6, rng=seed
    )
    C, R = P.factors
    assert_close(C @ R, P)
    assert_close(P @ np.ones(sizes[2]), P.to_numpy().sum(axis=1))
    assert_close(np.ones((2, sizes[0])) @ P, np.ones((2, sizes[0])) @ P.to_numpy())
    error, rounding = P.to_numpy() - a @ b, 1e-12 * np.linalg.norm(a) * np.linalg.norm(b)
    assert P.check().frobenius == pytest.approx(np.linalg.norm(error), abs=rounding)
    assert P.check().spectral == pytest.approx(np.linalg.norm(error, 2), abs=rounding)
    assert np.linalg.norm(error) <= P.proven_bound + rounding


def test_the_spectral_error_of_a_wide_result(rng):
    x = rng.normal(size=(600, 400))
    P = sparkmm.gram(x, method="dkm", samples=3000, rng=0)
    assert P.check().spectral == pytest.approx(np.linalg.norm(P.to_numpy() - x.T @ x, 2), rel=1e-9)


@pytest.mark.parametrize("method", ["dkm", "hybrid", "auto"])
def test_a_product_that_cancels_ends_exact(rng, method):
    x = rng.normal(size=(3000, 4))
    P = sparkmm.multiply(np.vstack([x, x]).T, np.vstack([x, -x]), method=method, rng=0)
    assert P.error_bound == 0
    assert np.abs(P.to_numpy()).max() < 1e-9


def test_the_seed_on_the_result_repeats_it(rng):
    x = skewed(rng, 500, 4)
    for source in (None, rng, np.int32(4)):
        P = sparkmm.gram(x, method="dkm", samples=50, rng=source)
        assert np.array_equal(sparkmm.gram(x, method="dkm", samples=50, rng=P.seed), P)
        assert not np.array_equal(sparkmm.gram(x, method="dkm", samples=50, rng=P.seed + 1), P)


def test_a_result_does_not_depend_on_earlier_calls(rng):
    x = skewed(rng, 3000, 9)
    used = sparkmm.matrix(x)
    sparkmm.gram(used, method="hybrid", rtol=0.2, rng=1)
    for method in ("hybrid", "dkm"):
        options = {"method": method, "rtol": 0.05, "rng": 2}
        assert_close(sparkmm.gram(used, **options), sparkmm.gram(x, **options))


def test_matrices_and_products_cannot_be_changed_from_outside():
    x = np.ones((3, 2))
    X = sparkmm.matrix(x)
    x[:] = 5
    P = sparkmm.gram(X)
    P.to_numpy()[:] = 0
    P.to_scipy().data[:] = 0
    assert np.array_equal(P, np.full((2, 2), 3))
    with pytest.raises(AttributeError, match="immutable"):
        P.error_bound = 1


def test_a_zero_probability_on_a_live_term_is_refused():
    x = np.array([[1.0], [0.0], [2.0]])
    assert sparkmm.gram(x, method="dkm", samples=5, probabilities=[1, 0, 4]).to_numpy() == pytest.approx(5)
    with pytest.raises(sparkmm.UsageError, match="gives 0 to term 2"):
        sparkmm.gram(x, method="dkm", samples=5, probabilities=[1, 1, 0])


def test_too_many_draws_are_refused_before_they_are_made(rng):
    with pytest.raises(sparkmm.TooLargeError, match="draws"):
        sparkmm.gram(skewed(rng, 50, 3), method="dkm", eps=1e-6)


def test_importing_sparkmm_and_using_it_in_memory_starts_nothing():
    program = "import sys, sparkmm; sparkmm.gram([[1, 2]]); print('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
