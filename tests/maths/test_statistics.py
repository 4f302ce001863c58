"""Covariance, correlation and cosine similarity, against NumPy."""

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse
from sklearn.metrics.pairwise import cosine_similarity

import sparkmm
from sparkmm.maths import blocks
from tests.support import assert_close, dense, distance, most_misses, scattered, skewed


def corrcoef(x):
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.atleast_2d(np.corrcoef(dense(x), rowvar=False))


REFERENCES = {
    "covariance": lambda x: np.atleast_2d(np.cov(dense(x), rowvar=False)),
    "correlation": corrcoef,
    "cosine_similarity": lambda x: cosine_similarity(dense(x).T.astype(float)),
}


def assert_same(found, expected, rtol=1e-10):
    assert np.array_equal(np.isnan(dense(found)), np.isnan(expected))
    assert_close(np.nan_to_num(dense(found)), np.nan_to_num(expected), rtol)


@given(
    arrays.arrays(
        float, st.tuples(st.integers(2, 12), st.integers(1, 5)), elements=st.sampled_from([0, 0, 1, -2, 8.5])
    ),
    st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array]),
    st.sampled_from(list(REFERENCES)),
)
def test_exact_statistics_match_numpy(x, form, name):
    assert_same(getattr(sparkmm, name)(form(x)), REFERENCES[name](x))


@pytest.mark.parametrize("method", ["exact", "dkm", "hybrid", "select"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_columns_with_a_mean_of_a_billion(monkeypatch, rng, form, method):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 4096)
    x = 1e9 + rng.normal(size=(3000, 4))
    truth = np.cov(x - 1e9, rowvar=False)
    C = sparkmm.covariance(form(x), method=method, rtol=0.2, rng=0)
    assert distance(C, truth) <= C.error_bound + 1e-12 <= 0.2 * np.linalg.norm(truth)
    assert_close(np.diag(C), np.diag(truth), 1e-12)
    assert distance((x.T @ x - len(x) * np.outer(x.mean(0), x.mean(0))) / (len(x) - 1), truth) > 1  # the naive way


@pytest.mark.parametrize("name", list(REFERENCES))
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_rtol_applies_to_the_matrix_returned(rng, name, form):
    """The means and one column's scale make AᵀA a poor guide to the result's size."""
    x = (skewed(rng, 3000, 6) + 5) * (rng.random((3000, 6)) < 0.45) * [1000, 1, 1, 1, 1, 1]
    X, truth, runs = sparkmm.matrix(form(x)), REFERENCES[name](x), 60
    found = [getattr(sparkmm, name)(X, method="dkm", rtol=0.1, rng=seed) for seed in range(runs)]
    errors, bounds = np.array([(distance(P, truth), P.error_bound) for P in found]).T
    assert np.sum(errors > bounds) <= most_misses(runs, 0.01) < np.sum(errors > bounds / 300)
    assert bounds.max() <= 0.1 * np.linalg.norm(truth)
    assert found[0].check().frobenius == pytest.approx(errors[0])
    assert_close(np.diag(found[0]), np.diag(truth))
    assert_close(found[0] @ np.ones(6), found[0].to_numpy().sum(axis=1))


@pytest.mark.parametrize("method", ["dkm", "hybrid", "select", "countsketch"])
def test_missing_rows_count_as_zeros_in_a_sample(rng, method):
    x = dense(scattered(rng, 400, 5, 0.2)) * (np.arange(400) % 2)[:, None] + 0
    x[1::2, 0] += 50
    rows, columns = np.nonzero(x)
    entries = sparkmm.matrix(pandas.DataFrame({"row": rows, "column": columns, "value": x[rows, columns]}))
    found = [sparkmm.covariance(X, method=method, samples=150, rng=2) for X in (x, entries)]
    assert distance(found[0], np.cov(x, rowvar=False)) < found[0].error_bound
    assert_close(*found, 1e-8)


@pytest.mark.parametrize("method", ["exact", "hybrid"])
@pytest.mark.filterwarnings("ignore:These ranks")
def test_a_constant_column(rng, method):
    table = pandas.DataFrame(skewed(rng, 500, 3), columns=list("abc")).assign(b=0.1)
    R = sparkmm.correlation(table, method=method, samples=100, rng=0)
    assert np.isnan(R.to_pandas().loc["b"]).all()
    assert np.isnan(R.to_numpy()).sum() == 5
    assert R.check().frobenius <= R.error_bound + 1e-12
    assert np.nanmax(np.abs(R.to_numpy())) == 1
    assert R._largest(1, False).to_scipy().indices.tolist() == [2, 0]
    assert not sparkmm.covariance(table, method=method, samples=100).to_numpy()[1].any()
    for use in (lambda: R @ np.ones(3), lambda: sparkmm.svd(R, 1), lambda: sparkmm.gram(R.T)):
        with pytest.raises(sparkmm.DataError, match="constant columns 'b'"):
            use()


@pytest.mark.parametrize("name", ["correlation", "cosine_similarity"])
def test_the_scale_of_a_column_does_not_matter(rng, name):
    x = skewed(rng, 50, 3)
    for form in (np.asarray, sparse.csr_array):
        assert_close(getattr(sparkmm, name)(form(x * [1e200, 1, 1e-200])), REFERENCES[name](x))


def test_ddof():
    assert_close(sparkmm.covariance([[1], [3]], ddof=0), [[1]])
    with pytest.raises(sparkmm.DataError, match="at least 2 rows"):
        sparkmm.covariance([[1, 2]])
    with pytest.raises(sparkmm.UsageError, match="ddof"):
        sparkmm.covariance([[1], [3]], ddof=-1)


def test_the_cosines_of_a_very_wide_matrix_stay_sparse():
    entries = pandas.DataFrame({"row": [0, 0, 1], "column": [3, 10**9, 3], "value": [3.0, 2.0, 4.0]})
    found = sparkmm.cosine_similarity(entries)._view.source.block
    assert found.data.data.round(12).tolist() == [1, 0.6, 0.6, 1]


def test_the_spectral_norm_finds_a_faint_spike_above_a_flat_spectrum():
    values = np.ones(50_000)
    values[7] += 2e-6
    assert sparkmm.norm(sparse.diags_array(values).tocsr(), 2) == pytest.approx(values[7], rel=1e-7)
