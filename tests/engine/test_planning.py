"""``auto`` on matrices that pretend to be large: the cost model sees sizes, so these need not be."""

import numpy as np
import pytest

import sparkmm
from sparkmm.algorithms import costs
from tests.support import distance, jobs_run, skewed


def test_a_narrow_matrix_is_done_exactly_without_a_pilot(sc, rng):
    X = sparkmm.matrix(skewed(rng, 50_000, 5), partitions=2)
    with jobs_run(sc) as ran:
        plan = sparkmm.plan(X.T, X)
    assert not ran
    assert (plan.method, plan.summed_on, plan.passes) == ("exact", "executors", 1)
    assert "reading the data costs more" in str(plan)
    P = sparkmm.gram(X)
    assert (P.method, P.reason, P.passes, P.error_bound) == ("exact", plan.reason, 1, 0)


@pytest.mark.usefixtures("slow_arithmetic")
def test_strong_directions_are_sampled_to_one_percent(rng):
    x = skewed(rng, 12_000, 400)
    X = sparkmm.matrix(x)
    plan = sparkmm.plan(X.T, X)
    assert (plan.method, plan.shape) == ("hybrid", (400, 400))
    assert plan.seconds < plan.exact_seconds
    P = sparkmm.gram(X, rng=0)
    assert P.method == "hybrid"
    assert P.samples <= 2 * plan.samples < len(x) / 4
    assert distance(P, x.T @ x) < P.error_bound < 0.01 * np.linalg.norm(x.T @ x)
    assert sparkmm.plan(X.T, X).passes == sparkmm.gram(X, rng=1).passes == 1


@pytest.mark.usefixtures("slow_arithmetic")
def test_a_flat_spectrum_is_rounded_after_only_the_pilot(rng):
    P = sparkmm.gram(rng.normal(size=(12_000, 400)))
    assert (P.method, P.passes) == ("rounded", 2)
    assert "sampling cannot win" in P.reason


@pytest.mark.usefixtures("slow_arithmetic")
def test_rows_that_the_pilot_missed_still_count(rng):
    x = skewed(rng, 12_000, 400)
    x[[17, 5003]] = 3000 * rng.normal(size=(2, 400))
    P = sparkmm.gram(x, rng=0)
    assert P.method == "hybrid"
    assert distance(P, x.T @ x) < P.error_bound


@pytest.mark.usefixtures("slow_arithmetic")
def test_what_dkm_would_need_is_not_given_as_what_any_sample_would(monkeypatch, rng):
    x = skewed(rng, 12_000, 400)
    monkeypatch.setattr(costs, "before_drawing", lambda a, b, hybrid: costs.Cost(seconds=1e6 * hybrid))
    reason = sparkmm.plan(x.T, x, rtol=0.003).reason
    assert reason.endswith("hybrid's passes cost more than they save, and dkm would take every term")


def test_a_named_method_is_the_one_that_runs(rng):
    x = skewed(rng, 300, 4)
    assert [sparkmm.gram(x, method=name, rtol=0.1).method for name in ("dkm", "hybrid")] == ["dkm", "hybrid"]
    assert [sparkmm.gram(x, samples=count).method for count in (100, 300)] == ["hybrid", "exact"]
    assert sparkmm.plan(x.T, x, method="dkm", eps=0.1).samples >= sparkmm.gram(x, method="dkm", eps=0.1).samples
