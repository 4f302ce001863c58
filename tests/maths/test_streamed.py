"""The sample that is drawn and summed during the norm pass."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sparkmm
from benchmarks.accuracy import on_driver
from sparkmm.algorithms import streamed
from sparkmm.maths import arrivals, norms, projecting
from sparkmm.maths.arrivals import Arrivals
from sparkmm.maths.blocks import whole
from sparkmm.maths.reservoirs import Reservoir
from tests.support import LEVEL, assert_close, distance, most_misses, scattered, skewed, z_limit


def test_the_rings_before_a_deadline_are_a_reservoirs_first_draws(rng):
    ids, weights = np.arange(500) * 7, rng.random(500)
    counts = arrivals.rings_before(0.9, ids, weights, key=5)
    assert counts.max() > 1
    first = Reservoir(int(counts.sum())).offered(ids, weights, key=5)
    assert np.array_equal(np.sort(first.ids), np.repeat(ids, counts))


def test_the_number_of_rings_follows_poissons_law():
    counts = arrivals.rings_before(2.0, np.arange(40_000), np.full(40_000, 0.4), key=1)
    seen = np.bincount(np.minimum(counts, 4))

    def fit(mean):
        chances = np.append(stats.poisson.pmf(range(4), mean), stats.poisson.sf(3, mean))
        return stats.chisquare(seen, chances * len(counts)).pvalue

    assert fit(0.8) > LEVEL > fit(0.85)


def gathered(x, cuts, key, deadline):
    tasks = []
    for rows in np.split(np.arange(len(x)), cuts):
        tasks.append(Arrivals((x.shape[1],) * 2, True, deadline, key, 256))
        tasks[-1].offer(rows, norms.row_norms(x[rows]) ** 2, [x[rows]], None)
        tasks[-1].flush(None)
    for other in tasks[1:]:
        tasks[0].merge(other)
    draws = int(tasks[0].listing()[2].sum())
    return [block.data for block in tasks[0].sums(draws, with_heavy=True)], tasks[0].probe(draws)


@given(st.lists(st.integers(0, 400), max_size=4).map(sorted), st.integers(0, 99))
def test_the_sample_does_not_follow_the_partitions(cuts, key):
    x = skewed(np.random.default_rng(0), 400, 5)
    (parts, probe), (expected, expected_probe) = gathered(x, cuts, key, 0.02), gathered(x, [], key, 0.02)
    assert expected[1].any()  # some terms are heavy
    assert_close(np.hstack(parts), np.hstack(expected))
    assert_close(probe, expected_probe)


def test_it_is_unbiased(rng):
    x = skewed(rng, 300, 3)
    runs = np.array([gathered(x, [], key, 0.02)[0] for key in range(500)])

    def worst_score(estimates):
        return np.max(np.abs(estimates.mean(axis=0) - x.T @ x) / stats.sem(estimates))

    assert (
        worst_score(runs.sum(axis=1)) < z_limit(6) < worst_score(runs[:, 0])
    )  # the control leaves the heavy terms out


def falling(rng, rows=20_000, columns=120):
    return rng.normal(size=(rows, columns)) * np.arange(1, columns + 1) ** -0.6


def rare_group(rng):
    x = np.eye(1, 30) + 0.001 * rng.normal(size=(10_000, 30))
    x[rng.choice(len(x), 30, replace=False), :2] = 0, 1
    return x


@pytest.mark.parametrize(
    ("make", "rtol"),
    [
        (lambda rng: skewed(rng, 6000, 20), 0.01),
        (rare_group, 0.004),
        (lambda rng: rng.normal(size=(6000, 8)), 0.15),
        (lambda rng: rng.standard_t(2.5, size=(6000, 12)), 0.05),
    ],
    ids=["skewed", "a rare group", "noise", "heavy tails"],
)
def test_the_bound_and_the_tolerance_are_missed_no_more_than_delta(rng, make, rtol):
    x, runs, delta = make(rng), 120, 0.05
    X, truth = on_driver(x), x.T @ x
    found = [sparkmm.gram(X, method="streamed", rtol=rtol, delta=delta, rng=seed) for seed in range(runs)]
    errors = np.array([distance(P, truth) for P in found])
    assert all(0 < P.samples < len(x) and P.relative_error_bound <= rtol for P in found)
    assert np.sum(errors > [P.error_bound for P in found]) <= most_misses(runs, delta)
    assert np.sum(errors > [P.error_bound / 30 for P in found]) > most_misses(runs, delta)  # the control


def test_a_pilot_that_misleads_costs_a_second_pass_and_no_accuracy(monkeypatch, rng):
    x = rng.normal(size=(40_000, 10))
    monkeypatch.setattr(streamed, "sizing", lambda a, b, rtol: streamed.Sizing(0, False, 256, 256))
    P = sparkmm.gram(x, method="streamed", rtol=0.06, rng=0)
    assert (P.method, P.passes) == ("streamed", 3)  # the pilot, and two passes
    assert P.check().frobenius < P.error_bound < 0.06 * np.linalg.norm(x.T @ x)


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
def test_giant_rows_that_the_pilot_missed_are_added_exactly(rng, scale):
    x = skewed(rng, 20_000, 30)
    x[[17, 5003]] = 1e4 * rng.normal(size=(2, 30))
    P = sparkmm.gram(scale * x, method="streamed", rng=0)
    assert distance(P.to_numpy() / scale**2, x.T @ x) < P.error_bound / scale**2 < 1e-4 * np.linalg.norm(x.T @ x)


def test_two_operands_and_their_factors(rng):
    x = skewed(rng, 20_000, 30)
    P = sparkmm.multiply(x[:, :18].T, x[:, 12:], method="streamed", rng=0)
    assert P.method == "streamed"
    assert 0 < distance(P, x[:, :18].T @ x[:, 12:]) < P.error_bound < P.proven_bound
    assert_close(P.factors[0].to_numpy() @ P.factors[1].to_numpy(), P)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_projecting_in_float32_never_makes_a_weight_too_low_and_measures_its_error(rng, scale):
    basis = np.linalg.qr(rng.normal(size=(100, 40)))[0]
    x = scale * (rng.normal(size=(500, 40)) @ basis.T + 1e-4 * rng.normal(size=(500, 100)))
    plain, rounded = (projecting.Projecting(basis, None, False, seed) for seed in (None, 3))
    (thin, total), (rough_thin, rough_total) = (step((whole(x),) * 2) for step in (plain, rounded))
    assert np.all(rough_thin.data[:, 1] >= thin.data[:, 1])
    exact, rough = (
        np.matmul(a.T, b) for a, b in (plain.exact_part(total).terms(), rounded.exact_part(rough_total).terms())
    )
    assert 0 < distance(exact, rough) < rounded.rounding_error(rough_total).bound(1e-3) < 1e-4 * np.linalg.norm(exact)


def test_many_directions_are_projected_in_float32(monkeypatch, rng):
    x = falling(rng).astype(np.float32)
    monkeypatch.setattr(streamed, "sizing", lambda a, b, rtol: streamed.Sizing(64, True, 2000, 2000))
    P = sparkmm.gram(x, method="streamed", rng=0)
    assert (P.method, P.passes) == ("streamed", 2)
    assert P.check().frobenius < P.error_bound < P.proven_bound


def test_matrices_that_leave_nothing_to_draw(rng):
    assert not sparkmm.gram(np.zeros((1000, 3)), method="streamed").to_numpy().any()
    x = np.zeros((50_000, 3))
    x[7] = 1, 2, 3
    assert_close(sparkmm.gram(x, method="streamed"), x.T @ x)
    x = rng.normal(size=(5000, 2)) @ rng.normal(size=(2, 9))
    assert_close(sparkmm.gram(x, method="streamed"), x.T @ x)


def test_what_it_cannot_do_is_refused_or_handed_on(rng):
    for options in ({"samples": 9}, {"eps": 0.1}, {"repetitions": 3}):
        with pytest.raises(sparkmm.UsageError, match="use 'hybrid'"):
            sparkmm.gram(np.eye(3), method="streamed", **options)
    P = sparkmm.gram(scattered(rng, 20_000, 5, 0.5), method="streamed", rtol=0.2, rng=0)
    assert P.method == "hybrid"
    assert "needs dense operands" in P.reason
