"""The sampled search: its values are true, its bound holds, and it gives up when it should."""

import numpy as np
import pandas as pd
import pytest

import sparkmm
from sparkmm.algorithms.nearest import problem, sampled
from sparkmm.maths.nearest import pairs, recall, sparse_search, sparse_tiles
from tests.neighbours import METRICS, clusters, documents, true_recall
from tests.support import most_misses


@pytest.fixture(autouse=True)
def _however_quick(monkeypatch):
    monkeypatch.setattr(sampled, "FEWEST_SECONDS", 0)
    monkeypatch.setattr(sparse_tiles, "_FIRST_ROWS", 128)


def test_a_tie_does_not_make_up_for_a_better_pair():
    def ranking(columns, values):
        return pairs.as_ranking(pairs.Pairs(np.zeros(3, int), np.array(columns), np.array(values)), np.array([0]), 9)

    truth = ranking([0, 1, 2], [1, 0.5, 0.5])
    assert recall.missed(ranking([1, 2, 3], [0.5] * 3), truth, 1).tolist() == [1]
    assert recall.missed(ranking([0, 7, 8], [1, 0.5, 0.5]), truth, 1).tolist() == [0]


@pytest.mark.parametrize("law", ["rare", "even", "usual"])
def test_the_bound_on_a_mean_holds_although_drawing_stops_when_it_suits(law, rng):
    runs, delta, mean = 400, 0.1, {"rare": 0.01, "even": 0.5, "usual": 0.05}[law]
    draws = rng.binomial(10, mean, (runs, 400)) / 10 if law == "usual" else 1.0 * (rng.random((runs, 400)) < mean)
    stops = range(25, 401, 75)
    bounds = np.array([min(recall.mean_at_most(run[:stop], delta) for stop in stops) for run in draws[:150]])
    assert np.sum(bounds < mean) <= most_misses(150, delta)
    assert np.median(bounds) < mean + 0.08
    normal = np.min([draws[:, :n].mean(1) + 1.2816 * draws[:, :n].std(1) / n**0.5 for n in stops], axis=0)
    assert np.sum(normal < mean) > most_misses(runs, delta)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_every_value_is_true_and_enough_pairs_are_found(metric, is_sparse, rng):
    x = documents(rng, 3000) if is_sparse else clusters(rng, 3000, 40)
    x = 1.0 * (x > 0.5) if metric == "jaccard" and not is_sparse else x
    found, exact = (sparkmm.nearest(x, k=5, metric=metric, recall=share, rng=1) for share in (0.85, 1))
    assert found.method == "sampled", found.reason
    assert 0.85 <= found.recall <= true_recall(found, exact)
    table = found.to_pandas()
    assert len(table) == 15_000
    everything = sparkmm.nearest(x[:40], x, k=3000, metric=metric).to_scipy().toarray()
    np.testing.assert_allclose(table["value"][:200], everything[table["row"][:200], table["column"][:200]], atol=1e-14)
    pd.testing.assert_frame_equal(
        sparkmm.nearest(x, k=5, metric=metric, recall=0.85, rng=found.seed).to_pandas(), table
    )


def test_a_sampled_search_is_the_same_without_numba_and_in_other_batches(rng, monkeypatch):
    x = documents(rng, 3000)
    expected = sparkmm.nearest(x, recall=0.7, rng=1)
    assert true_recall(expected, sparkmm.nearest(x)) < 1
    monkeypatch.setattr(problem, "COMPILED_SECONDS", -1)
    monkeypatch.setattr(sparse_search, "_BATCH_ROWS", 700)
    pd.testing.assert_frame_equal(
        sparkmm.nearest(x, recall=0.7, rng=1).to_pandas(), expected.to_pandas(), check_exact=True
    )


@pytest.mark.parametrize("k", [None, 5])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_recall_under_a_threshold(k, is_sparse, rng):
    x, threshold = (documents(rng, 5000), 0.4) if is_sparse else (clusters(rng, 5000, 40), 0.8)
    found, exact = (sparkmm.nearest(x, k=k, threshold=threshold, recall=share, rng=1) for share in (0.7, 1))
    assert found.method == "sampled", found.reason
    assert 0.7 <= found.recall <= true_recall(found, exact)
    assert found.to_pandas()["value"].min() >= threshold


@pytest.mark.parametrize("kind", ["sorted clusters", "noise"])
def test_the_true_recall_is_under_the_bound_no_more_often_than_delta(kind, rng, monkeypatch):
    x, runs = clusters(rng, 1600, 8, spread=1) if kind == "sorted clusters" else rng.normal(size=(1600, 8)), 30
    exact = sparkmm.nearest(x, k=3)

    def misses():
        results = [sparkmm.nearest(x, k=3, recall=0.8, delta=0.01, rng=seed) for seed in range(runs)]
        assert {found.method for found in results} == {"sampled"}
        return sum(true_recall(found, exact) < found.recall for found in results)

    assert misses() <= most_misses(runs, 0.01)
    monkeypatch.setattr(recall, "mean_at_most", lambda shares, _: shares.mean())
    assert misses() > most_misses(runs, 0.01)


def test_a_search_that_falls_short_works_harder_and_then_is_exact(rng, monkeypatch):
    x, efforts, computed = rng.normal(size=(3000, 8)), [], sampled.output.computed
    monkeypatch.setattr(sampled.output, "computed", lambda it: efforts.append(it.instructions.effort) or computed(it))
    monkeypatch.setattr(sampled, "_least_step", lambda *_: 11)
    found = sparkmm.nearest(x, recall=0.8, rng=0)
    assert (found.method, len(efforts) > 1) == ("sampled", True)
    assert efforts[0].probes < efforts[-1].probes
    monkeypatch.setattr(sampled, "_least_step", lambda *_: 0)
    found = sparkmm.nearest(x, recall=0.8, rng=0)
    assert (found.method, found.recall, "fell short" in found.reason) == ("exact", 1, True)
    assert found.to_pandas().equals(sparkmm.nearest(x).to_pandas())


def test_where_sampling_cannot_pay_the_search_is_exact_and_says_why(rng, monkeypatch):
    noise = rng.normal(size=(3000, 200))
    assert "most of the work" in sparkmm.nearest(noise, recall=0.9, rng=0).reason
    assert "rows exactly, which saves little" in sparkmm.nearest(noise, recall=0.999, rng=0).reason
    assert "rows exactly, which saves little" in sparkmm.nearest(noise, threshold=0.9, recall=0.9, rng=0).reason
    assert not len(sparkmm.nearest(np.ones((3000, 4)), metric="correlation", recall=0.9, rng=0))
    monkeypatch.setattr(sampled, "FEWEST_SECONDS", 3)
    assert "too short" in sparkmm.nearest(noise, recall=0.9).reason
