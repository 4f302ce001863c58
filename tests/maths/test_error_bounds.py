"""`error_bound` and ``rtol`` on data that is made to fool them. `benchmarks.coverage` is the full search."""

import dataclasses
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sparkmm
from benchmarks import awkward, coverage
from benchmarks.accuracy import on_driver
from sparkmm.maths import bounds, evidence, streams
from sparkmm.maths.evidence import Evidence, Shape
from tests.support import distance, most_misses, skewed


@pytest.fixture
def with_one_chi_squared(monkeypatch):
    """Runs a Gram matrix, and also gives the control: a bound that takes the error for one scaled chi-squared."""
    kernels, shape_of = [], Shape.of
    monkeypatch.setattr(Shape, "of", lambda kernel: (kernels.append(kernel), shape_of(kernel))[1])

    def run(X, weight, samples, delta, seed):
        P = sparkmm.gram(X, method="dkm", samples=samples, delta=delta, rng=seed)
        kernel = kernels.pop()
        centred = kernel - kernel.mean(axis=0) - kernel.mean(axis=1)[:, None] + kernel.mean()
        freedom = np.trace(centred) ** 2 / np.sum(centred**2)
        variance = P.error_estimate**2 + 2 * weight**2 * math.log(1 / delta) / samples**2
        return P, math.sqrt(variance * stats.chi2.isf(delta / 2, freedom) / freedom)

    return run


def rare_group_in_noise(size):
    x = np.zeros((10_000, 200))
    x[:-size, 0] = x[-size:, 1] = 1
    x += 0.001 * np.random.default_rng(0).normal(size=x.shape)
    return on_driver(x), x.T @ x, np.sum(x**2)


def test_noise_does_not_hide_a_rare_group(with_one_chi_squared):
    (X, truth, weight), runs = rare_group_in_noise(27), 250
    found = (with_one_chi_squared(X, weight, 1000, 0.01, seed) for seed in range(runs))
    errors, promised, control = np.array([(distance(P, truth), P.error_bound, other) for P, other in found]).T
    assert np.sum(errors > promised) <= most_misses(runs, 0.01) < np.sum(errors > control)


def test_rtol_does_not_stop_at_a_trial_that_missed_a_rare_group(with_one_chi_squared):
    (X, truth, weight), runs = rare_group_in_noise(30), 1000
    limit = 0.004 * np.linalg.norm(truth)
    # The group is the last 0.3% of the weight, so a seed's uniform numbers tell whether its trial will meet it.
    blind = [seed for seed in range(runs) if streams.stream(seed, streams.Stage.DRAW, 0, 0).random(1024).max() < 0.997]
    trials = [with_one_chi_squared(X, weight, 1024, 0.01, seed) for seed in blind]
    wrongly_accepted = sum(control < 0.99 * limit < limit < distance(P, truth) for P, control in trials)
    products = [sparkmm.gram(X, method="dkm", rtol=0.004, rng=seed) for seed in blind]
    assert all(P.method == "dkm" and P.samples > 1024 for P in products)
    assert sum(distance(P, truth) > limit for P in products) <= most_misses(len(blind), 0.01)
    assert wrongly_accepted > most_misses(runs, 0.01)


def test_one_strong_direction_over_noise_gets_its_heavy_tail(with_one_chi_squared):
    """Misses at 0.1% are too rare to count here. But the count of equal rows is binomial, and decides the error."""
    x, samples, delta, runs = np.random.default_rng(0).normal(size=(10_000, 200)), 4000, 0.001, 40
    x[:2000] = x[0]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    X, truth, noise = on_driver(x), x.T @ x, x[2000:].T @ x[2000:] / 8000
    step = len(x) / samples * distance(np.outer(x[0], x[0]), noise)  # what one more equal row adds to the error
    background = len(x) ** 2 / samples * 0.8 * (1 - np.sum(noise**2))  # the other rows' squared error

    def chance_of_a_miss(bound):
        surplus, count = np.sqrt(bound**2 - background) / step, stats.binom(samples, 0.2)
        return np.mean(count.sf(count.mean() + surplus) + count.cdf(count.mean() - surplus))

    found = (with_one_chi_squared(X, len(x), samples, delta, seed) for seed in range(runs))
    errors, promised, control = np.array([(distance(P, truth), P.error_bound, other) for P, other in found]).T
    assert np.sum(errors > promised) <= most_misses(runs, delta)
    assert chance_of_a_miss(promised) <= delta < chance_of_a_miss(control) / 5


WORST = [
    coverage.Case("Rare groups", partial(awkward.opposed, 7.5 / 256), samples=256),
    coverage.Case("Groups that the probe misses", partial(awkward.opposed, 0.025, noise=0.05), samples=8000),
    coverage.Case("Rare groups in noise", partial(awkward.rare, 25 / 4000, noise=0.01), samples=4000),
    coverage.Case("Drifting stores", partial(awkward.drifting, 0.02), "store", samples=256),
]


@pytest.mark.parametrize("case", WORST, ids=lambda case: case.family)
def test_the_worst_cases_of_the_search(case):
    runs = 150
    for ratios, delta in zip(case.ratios(range(runs)), coverage.DELTAS, strict=True):
        assert np.sum(ratios > 1) <= most_misses(runs, delta) < np.sum(ratios > 0.4)  # the control is a shrunken bound


def test_the_worst_case_for_rtol():
    runs, delta = 60, 0.1
    (ratios,) = coverage.Case("rtol", partial(awkward.spike, 0.3), rtol_of=2000).ratios(range(runs), (delta,))
    assert np.sum(ratios > 1) <= most_misses(runs, delta) < np.sum(ratios > 0.4)


def test_the_search_finds_a_bound_that_trusts_the_probe(monkeypatch):
    case = coverage.Case("", partial(awkward.opposed, 0.002, noise=0.03), samples=60_000)
    assert coverage.Finding(case, case.ratios(range(40))).least_p_value > 1e-4
    monkeypatch.setattr(evidence, "_OVERLOOKED", 0)
    assert coverage.Finding(case, case.ratios(range(40))).least_p_value < 1e-4


def test_the_gaps_between_ids_are_not_counted_as_terms():
    X = sparkmm.matrix(pd.DataFrame({"id": [0, 5, 2**20, 2**33], "x": [1.0, 2, 3, 4], "y": [1.0, 0, 0, 1]}), row="id")
    assert sparkmm.plan(X.T, X).samples == 4
    assert sparkmm.gram(X, samples=4).reason == "the samples asked for cover every term"


def test_one_sample_judged_at_every_delta_is_judged_as_three_calls_are():
    case = coverage.Case("", partial(awkward.spike, 0.1), samples=100, repetitions=3)
    apart = [case.ratios(range(2), (delta,))[0] for delta in coverage.DELTAS]
    np.testing.assert_allclose(case.ratios(range(2)), apart)


@pytest.mark.parametrize("trial", [False, True])
def test_the_attempts_share_delta(trial):
    shares = [bounds.share_of_delta(attempt, trial) for attempt in range(1000)]
    assert 0.999 < sum(shares) <= 1
    assert np.argmax(shares) == trial


def test_an_accepted_attempt_is_judged_at_its_share_of_delta(rng):
    X = sparkmm.matrix(skewed(rng, 4000, 6))
    P = sparkmm.gram(X, method="dkm", rtol=0.5, delta=0.05, rng=0)
    same = sparkmm.gram(X, method="dkm", samples=P.samples, delta=0.05 * bounds.share_of_delta(0, True), rng=0)
    assert (P.error_bound, P.proven_bound, P.delta) == (same.error_bound, same.proven_bound, 0.05)


def test_the_shape_is_that_of_the_draws_covariance(rng):
    draws = rng.normal(size=(256, 40)) * np.append(4.0, np.ones(39))
    shares = np.linalg.eigvalsh(np.cov(draws, rowvar=False))
    shares /= shares.sum()
    shape = Shape.of(draws @ draws.T)
    assert (shape.strongest, shape.squares) == pytest.approx((shares[-1], np.sum(shares**2)), rel=0.1)


@given(st.integers(0, 2**32), st.integers(1, 10**6), st.floats(0, 1), st.floats(1e-12, 0.99), st.integers(1, 9))
def test_the_bound_lies_between_the_typical_error_and_the_proven_bound(seed, draws, mean_norm, delta, repetitions):
    rng = np.random.default_rng(seed)
    probe = rng.normal(size=(min(draws, 30), rng.integers(1, 50)))
    found = Evidence(draws, repetitions, mean_norm, Shape.of(probe @ probe.T), symmetric=True)
    proven = bounds.Spread(1.0, 1.0).radius(draws, delta, repetitions)
    assert math.sqrt((1 - mean_norm**2) / draws) < found.bound(delta) <= proven
    assert found.bound(delta) <= found.bound(delta / 2)
    assert found.bound(delta) <= dataclasses.replace(found, symmetric=False).bound(delta) * 1.01
