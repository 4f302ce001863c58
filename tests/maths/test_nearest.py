"""The exact search, against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import sparkmm
from sparkmm.algorithms.nearest import problem, routes
from sparkmm.maths.nearest import (
    common_columns,
    compiled,
    copies,
    dense_search,
    metrics,
    pairs,
    shortlist,
    sparse_tiles,
)
from tests.neighbours import METRICS, assert_same, brute_force, clusters, documents, tied_rows
from tests.support import scattered


@pytest.fixture(params=["dense", "sparse", "compiled"])
def stored(request, monkeypatch):
    """Stores rows in one form, and has them multiplied in it, in many small tiles."""
    monkeypatch.setattr(problem, "_SPARSE_TERM_SECONDS", 0)
    monkeypatch.setattr(problem, "COMPILED_SECONDS", -1 if request.param == "compiled" else 1)
    monkeypatch.setattr(common_columns, "FEWEST_ENTRIES", 2)
    monkeypatch.setattr(common_columns, "MOST_COMMON", 3)
    monkeypatch.setattr(dense_search, "_TILE_CANDIDATES", 50)
    monkeypatch.setattr(sparse_tiles, "_FIRST_ROWS", 8)
    monkeypatch.setattr(sparse_tiles, "_USUAL_ROWS", 64)
    return np.asarray if request.param == "dense" else lambda x: sparse.csr_array(np.asarray(x))


@pytest.mark.parametrize("metric", METRICS)
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 9, 70]), st.sampled_from([None, 1, 5, 90]), st.data())
def test_ties_zero_rows_and_negative_values(stored, metric, seed, rows, others, data):
    rng = np.random.default_rng(seed)
    a, b = tied_rows(rng, rows), others and tied_rows(rng, others)
    thresholds = {"dot": [-1, 0, 4], "euclidean": [0, 2, 3], "jaccard": [0, 0.5, 1]}.get(metric, [-0.5, 0, 0.6, 1])
    threshold = data.draw(st.sampled_from([None, *thresholds]))
    k = data.draw(st.sampled_from([1, 3, 200] + [None] * (threshold is not None)))
    options = {"k": k, "threshold": threshold, "metric": metric}
    found = sparkmm.nearest(stored(a), None if b is None else stored(b), **options)
    assert_same(found, brute_force(a, b, **options))
    assert (found.method, found.recall) == ("exact", 1)


@pytest.mark.parametrize("metric", METRICS)
def test_rows_that_tie_with_hundreds_of_others(stored, metric, rng):
    """Every row has its own column, and one of four that it shares. No two rows are equal."""
    x = np.hstack([np.eye(4, dtype=int)[rng.integers(4, size=600)], np.eye(600, dtype=int)])
    same_group = (x[:, :4] @ x[:, :4].T).astype(float) - 2 * np.eye(600)
    found = sparkmm.nearest(stored(x), k=3, metric=metric).to_pandas()
    assert found["column"].tolist() == np.argsort(-same_group, kind="stable")[:, :3].ravel().tolist()


@pytest.mark.parametrize("metric", METRICS[:4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorted_clusters_of_uneven_length(stored, metric, dtype, rng):
    x = (clusters(rng, 700) * rng.lognormal(0, 1, (700, 1))).astype(dtype)
    assert_same(sparkmm.nearest(stored(x), k=7, metric=metric), brute_force(x, k=7, metric=metric))


@pytest.mark.parametrize("metric", METRICS[:4])
def test_values_that_float32_cannot_tell_apart(stored, metric, rng):
    x = rng.normal(size=8) + 1e-4 * rng.normal(size=(400, 8))
    assert_same(sparkmm.nearest(stored(x), k=3, metric=metric), brute_force(x, k=3, metric=metric))


def test_the_screen_needs_its_doubts(rng, monkeypatch):
    """The control for the test above: trusting float32 gives other neighbours."""
    x = rng.normal(size=8) + 1e-4 * rng.normal(size=(400, 8))
    monkeypatch.setattr(dense_search.screens, "_error_share", lambda _: 0.0)
    assert not sparkmm.nearest(x, k=3).to_pandas()["column"].equals(brute_force(x, k=3)["column"])


@pytest.mark.parametrize("threshold", [None, 2.0])
def test_close_rows_far_from_the_origin_and_from_others(stored, threshold, rng):
    x = rng.normal(size=(300, 3)) + np.repeat([[1.7e9], [-4e11], [0]], 100, axis=0)
    x[5] = 1e15
    options = {"k": None if threshold else 4, "threshold": threshold, "metric": "euclidean"}
    found, expected = sparkmm.nearest(stored(x), **options).to_pandas(), brute_force(x, **options)
    assert_same(found.query("row != 5"), expected.query("row != 5"))  # from there, rounding decides


def test_correlations_under_a_large_mean(stored, rng):
    x = rng.integers(0, 2**20, (100, 9)) / 2**18
    assert_same(sparkmm.nearest(stored(x + 1e9), metric="correlation"), brute_force(x, metric="correlation"))


@pytest.mark.parametrize("power", [-600, 600])
@pytest.mark.parametrize("metric", METRICS[:4])
def test_very_large_and_very_small_values(stored, metric, power, rng):
    a, b = (scattered(rng, 80, 6, 0.7).toarray() for _ in "ab")
    expected, other_power = brute_force(a, b, 3, metric=metric), -power if metric == "dot" else power
    found = sparkmm.nearest(
        stored(np.ldexp(a, power)), stored(np.ldexp(b, other_power)), k=3, metric=metric
    ).to_pandas()
    found["value"] = np.ldexp(found["value"], -power if metric == "euclidean" else 0)
    assert_same(found, expected)


@pytest.mark.parametrize("rows", [3, 80])
def test_an_inner_product_that_overflows_is_refused(stored, rows, rng):
    with pytest.raises(sparkmm.DataError, match="too large for float64"):
        sparkmm.nearest(stored(1e200 * rng.random((rows, 3))), k=1, metric="dot")


@pytest.mark.parametrize("metric", ["cosine", "correlation", "jaccard"])
def test_a_threshold_of_one_finds_equal_rows(stored, metric, rng):
    x = scattered(rng, 100, 60, 0.5).toarray()
    found = sparkmm.nearest(stored(np.vstack([x, x])), k=None, threshold=1, metric=metric).to_pandas()
    assert found["column"].tolist() == [*range(100, 200), *range(100)]
    assert (found["value"] == 1).all()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("density", [0.02, 0.9])
def test_dense_rows_against_sparse_ones(metric, density, rng):
    a = rng.integers(-3, 9, (50, 200)) * (rng.random((50, 200)) < 0.1)
    b = rng.integers(-3, 9, (60, 200)) * (rng.random((60, 200)) < density)
    assert_same(sparkmm.nearest(a, sparse.csr_array(b), k=4, metric=metric), brute_force(a, b, 4, metric=metric))
    assert_same(sparkmm.nearest(sparse.csr_array(b), a, k=4, metric=metric), brute_force(b, a, 4, metric=metric))


@pytest.mark.parametrize("metric", METRICS)
def test_nothing_costs_by_the_width_of_sparse_rows(metric, rng):
    x = sparse.coo_array(tied_rows(rng, 50))
    wide = sparse.csr_array((x.data, (x.row, x.col.astype(np.int64) * 2**36)), shape=(50, 2**39))
    found = sparkmm.nearest(wide, k=3, metric=metric)
    if metric == "correlation":  # beside so many zeros the means vanish, and the cosine is left
        expected = brute_force(x.toarray()[x.toarray().any(axis=1)], k=3)
        np.testing.assert_allclose(found.to_pandas()["value"], expected["value"], atol=1e-9)
    else:
        assert_same(found, brute_force(x.toarray(), k=3, metric=metric))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("threshold", [None, 0.7])
def test_skipping_common_columns_changes_no_digit(metric, threshold, monkeypatch, rng):
    x, skipped, passing = documents(rng, 1500), [], compiled.passing
    options = {"k": None if threshold else 5, "threshold": threshold and 6 if metric == "dot" else threshold}
    monkeypatch.setattr(sparse_tiles, "_FIRST_ROWS", 128)
    monkeypatch.setattr(problem, "COMPILED_SECONDS", -1)
    monkeypatch.setattr(compiled, "passing", lambda batch, tile: skipped.append(batch.skipped) or passing(batch, tile))
    found = sparkmm.nearest(normalize(x) if metric == "euclidean" else x, metric=metric, **options).to_pandas()
    assert np.concatenate(skipped).any()
    monkeypatch.setattr(routes, "NOTICEABLE_SECONDS", 0)
    monkeypatch.setattr(compiled.compiling, "compiled", lambda _: None)
    with pytest.warns(UserWarning, match="Numba cannot be imported here.*answer is the same"):
        plainly = sparkmm.nearest(normalize(x) if metric == "euclidean" else x, metric=metric, **options).to_pandas()
    assert len(found)
    pd.testing.assert_frame_equal(found, plainly, check_exact=True)


@pytest.mark.parametrize("value", [0.1, 0.3, 0.7, 1 / 3])
def test_equal_rows_that_are_very_long(value):
    x = np.full((2, 200_000), value)
    assert len(sparkmm.nearest(x, k=None, threshold=1)) == 2
    assert len(sparkmm.nearest(x, k=None, threshold=0, metric="euclidean")) == 2


def test_equal_rows_are_not_all_compared(stored, monkeypatch, rng):
    x, compared = np.vstack([np.tile([1.0, 2, 0], (3000, 1)), rng.random((10, 3))]), []
    from_dots = metrics.Cosine.from_dots
    monkeypatch.setattr(
        metrics.Cosine,
        "from_dots",
        lambda self, dots, *rest: compared.append(dots.size) or from_dots(self, dots, *rest),
    )
    assert sparkmm.nearest(stored(x), k=2).to_pandas()["column"][:8].tolist() == [1, 2, 0, 2, 0, 1, 0, 1]
    assert sum(compared) < 20 * len(x)


@given(st.integers(0, 2**32), st.integers(1, 5), st.booleans())
def test_only_the_first_copies_of_a_row_are_needed(seed, k, is_sparse):
    x = np.random.default_rng(seed).integers(0, 2, (40, 3)).astype(float)
    earlier = [(x[:i] == x[i]).all(axis=1).sum() for i in range(40)]
    assert copies.are_needed(sparse.csr_array(x) if is_sparse else x, k).tolist() == [count < k for count in earlier]


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(-1e300, 1e300))), st.integers(1, 3))
def test_a_floor_is_just_under_the_kth_score(scored, k):
    rows, scores = np.array([row for row, _ in scored], np.int64), np.array([score for _, score in scored])
    for row, floor in enumerate(shortlist.kth_at_least(rows, scores, 4, k)):
        kth = [*sorted(scores[rows == row], reverse=True), *[-np.inf] * k][k - 1]
        assert kth - 1e-9 * abs(kth) - 1e-300 <= floor <= kth


def test_many_pairs_are_ordered_as_a_few_are(rng):
    rows, columns = np.divmod(rng.choice(10**5, 5000, replace=False), 1000)
    merits = rng.integers(-3, 4, 5000) * rng.choice([-1.0, 1.0], 5000)  # with zeros of both signs
    found = pairs.best(pairs.Pairs(rows, columns, merits), None)
    assert found.columns.tolist() == columns[np.lexsort((columns, -merits, rows))].tolist()


def test_real_rows_against_scikit_learn(shared):
    words = np.load(shared / "data/glove/glove_6B_50d_first20000.npy")[:4000]
    films = sparkmm.read(shared / "data/movielens/ratings.csv", row="Id", column="userId", value="rating", relabel=True)
    for x, metric in [(words, "cosine"), (words, "euclidean"), (films.to_scipy()[:3000], "cosine")]:
        distances = NearestNeighbors(n_neighbors=10, metric=metric).fit(x.astype(float)).kneighbors()[0].ravel()
        found = sparkmm.nearest(x, metric=metric).to_pandas()["value"]
        np.testing.assert_allclose(1 - found if metric == "cosine" else found, distances, atol=1e-7)
