"""Rounding to float32: its bounds hold, its estimate is honest, and where it cannot be accurate it gives way."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from sparkmm import limits
from sparkmm.algorithms import exact
from sparkmm.maths import kernels, norms, rounding
from sparkmm.maths.rounding import RoundedSum
from tests.support import assert_close, distance, most_misses, skewed


def summed(pieces, seed=0):
    total = RoundedSum((pieces[0][0].shape[1], pieces[0][1].shape[1]), pieces[0][0] is pieces[0][1], seed)
    for a, b in pieces:
        total.add(a, b)
    values = total.result().data
    return values, total.error(values)


@given(st.integers(1, 5000), st.integers(1, 9), st.integers(1, 9), st.integers(-140, 140), st.integers(-140, 140))
def test_the_bound_for_any_data_holds_at_any_scale(terms, m, p, left_power, right_power):
    rng = np.random.default_rng([terms, m, p])
    a, b = rng.lognormal(0, 3, (terms, m)) * 10.0**left_power, rng.normal(size=(terms, p)) * 10.0**right_power
    values, error = summed([(a, b)])
    assert norms.frobenius(values - a.T @ b) <= error.worst <= 2e-4 * norms.frobenius(a) * norms.frobenius(b)


def test_pieces_of_very_different_sizes_each_keep_their_digits(rng):
    a, b = rng.normal(size=(2, 300, 5))
    values, _ = summed([(a[:100] * 1e-60, b[:100] * 1e60), (a[100:200], b[100:200]), (a[200:] * 1e45, b[200:] * 1e-45)])
    assert_close(values, a.T @ b, 1e-6)


def test_equal_values_whose_roundings_all_agree_stay_within_the_bound():
    x = np.full((9000, 3), 0.1)
    values, error = summed([(x, x)])
    assert 0 < distance(values, x.T @ x) <= error.bound(1e-4) <= error.worst


@pytest.mark.parametrize("delta", [0.1, 0.01])
def test_the_probes_miss_no_more_than_delta(rng, delta):
    """An error of rank one is the hardest for them to see, and a product of one column has no other."""
    a, b, runs = rng.normal(size=(40, 3)), rng.normal(size=(40, 1)), 1500
    found = [summed([(a, b)], seed) for seed in range(runs)]
    error = distance(found[0][0], a.T @ b)
    assert sum(measured.bound(delta) < error for _, measured in found) <= most_misses(runs, delta)
    assert sum(measured.estimate < error for _, measured in found) > most_misses(runs, delta)  # the control
    # The squared estimate is unbiased. It has an exponential distribution here, whose deviation is its mean.
    assert np.mean([measured.estimate**2 for _, measured in found]) == pytest.approx(error**2, rel=4 / runs**0.5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_total_survives_the_journey_from_a_task(rng, symmetric):
    x, total = rng.normal(size=(30, 300)), kernels.Sum((300, 300), symmetric, is_sparse=False)
    total.add(x[:20], x[:20])
    total.add(x[20:], x[20:])
    sent = pickle.dumps(total)
    assert_close(pickle.loads(sent).result().data, x.T @ x)
    assert (len(sent) < 0.75 * 8 * 300**2) == symmetric


@pytest.mark.parametrize("accuracy", [{"rtol": 1e-4}, {"eps": 1e-4}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rounded_product_says_so_and_counts_its_error(rng, dtype, accuracy):
    x = rng.normal(size=(5000, 40)).astype(dtype)
    for P in (
        sparkmm.gram(x, method="rounded", rng=1, **accuracy),
        sparkmm.multiply(x.T, x[:, :7] + 1, method="rounded", rng=1, **accuracy),
    ):
        true = P.check().frobenius
        assert (P.method, P.samples, P.passes, P.dtype) == ("rounded", 5000, 1, np.float64)
        assert 0 < true <= P.error_bound == P.proven_bound
        assert true / 3 < P.error_estimate < 3 * true
        assert "rounded, error under" in repr(P)


@pytest.mark.usefixtures("slow_arithmetic")
def test_the_default_rounds_noise_and_exact_never_does(rng):
    x = rng.normal(size=(3000, 200))
    assert sparkmm.gram(x).method == sparkmm.plan(x.T, x).method == "rounded"
    assert sparkmm.gram(x, rtol=1e-9).method == "exact"
    assert_close(sparkmm.gram(x, method="exact"), x.T @ x, 1e-14)


def test_terms_that_cancel_are_added_exactly_instead(rng):
    a, b = rng.normal(size=(2, 500, 4))
    left, right = np.vstack([a, a]), np.vstack([b, -b * (1 + 1e-9)])
    P = sparkmm.multiply(left.T, right, method="rounded")
    assert (P.method, P.passes, P.error_bound) == ("exact", 2, 0)
    assert "float32" in P.reason
    assert_close(P, -1e-9 * a.T @ b, 1e-4)


def test_an_overflow_is_refused_as_for_the_exact_product():
    with pytest.raises(sparkmm.DataError, match="overflows float64"):
        sparkmm.gram(np.full((10, 2), 1e160), method="rounded")


def test_options_that_rounding_has_no_use_for_are_refused():
    for options, message in [({"samples": 5}, "takes no samples"), ({"repetitions": 3}, "applies to sampling")]:
        with pytest.raises(sparkmm.UsageError, match=message):
            sparkmm.gram(np.eye(3), method="rounded", **options)


def test_ranks_from_a_rounded_product_draw_a_warning(rng):
    with pytest.warns(UserWarning, match="float32"):
        sparkmm.gram(skewed(rng, 50, 4), method="rounded")._largest(2, True)


@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
def test_a_product_that_stays_distributed_is_rounded_within_its_bound(monkeypatch, rng, scale):
    monkeypatch.setattr(exact, "summable", lambda a, b, copies=1: False)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    a, b = scale * rng.normal(size=(300, 1100)), rng.normal(size=(1100, 260))
    for rtol, window in [(0.01, 1100), (0.001, 256)]:
        P = sparkmm.multiply(a, b, method="rounded", rtol=rtol, rng=0)
        true = distance(P.to_numpy() / scale, a / scale @ b) * scale
        assert P.method == "rounded"
        assert P.proven_bound == pytest.approx(rounding.worst_case(window) * norms.frobenius(a) * norms.frobenius(b))
        assert true / 5 < P.error_estimate < 5 * true < P.error_bound
        assert P.relative_error_bound <= rtol
    assert sparkmm.multiply(a, b, method="rounded", rtol=1e-4, rng=0).method == "exact"
