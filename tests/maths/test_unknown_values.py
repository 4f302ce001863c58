"""Statistics of tables with gaps, mixed units and ranks, against pandas and scikit-learn."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sparkmm
from sparkmm.algorithms.statistics import with_unknowns
from sparkmm.maths import pairwise
from tests.support import as_distributed, assert_close, assert_same, punched, scattered, skewed


def unknown(x, **options):
    return sparkmm.matrix(x, missing="unknown", **options)


def as_entries(x):
    rows, columns = np.nonzero(~np.isnan(x))
    return sparse.coo_array((x[rows, columns], (rows, columns)), shape=x.shape)


@pytest.fixture(params=["BLAS", "compiled"])
def either_loop(request, monkeypatch):
    monkeypatch.setattr(with_unknowns, "_LEAST_COMPILED_WORK", 0 if request.param == "compiled" else np.inf)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sparkmm.maths.blocks, "BLOCK_BYTES", 2**9)
    monkeypatch.setattr(pairwise, "_PIECE_BYTES", 2**9)
    monkeypatch.setattr(with_unknowns, "_WIDEST_TILE", 3)


@pytest.mark.usefixtures("small_pieces", "either_loop")
@given(st.integers(0, 99), st.integers(2, 90), st.integers(1, 7), st.sampled_from([0, 0.3, 0.8, 0.97]), st.data())
def test_pairwise_statistics_are_those_of_pandas(seed, rows, columns, share, data):
    """Few distinct values give ties, known zeros, and pairs over whose rows a column is constant."""
    rng = np.random.default_rng(seed)
    step = data.draw(st.sampled_from([1.0, 0.1, None]))
    x = punched(rng, skewed(rng, rows, columns) if step is None else step * rng.integers(-1, 2, (rows, columns)), share)
    A, table = unknown(data.draw(st.sampled_from([np.asarray, np.asfortranarray, as_entries]))(x)), pd.DataFrame(x)
    assert_same(A, x)
    assert_same(A.T, x.T)
    np.testing.assert_allclose(sparkmm.covariance(A), table.cov(), atol=1e-11)
    np.testing.assert_allclose(sparkmm.correlation(A), table.corr(), atol=1e-9)
    np.testing.assert_allclose(sparkmm.correlation(A, kind="spearman"), table.corr("spearman"), atol=1e-12)


def exact_covariance(x, y):
    both = [(Fraction(a), Fraction(b)) for a, b in zip(x, y, strict=True) if a == a and b == b]
    means = [sum(values) / len(both) for values in zip(*both, strict=True)]
    return float(sum((a - means[0]) * (b - means[1]) for a, b in both) / (len(both) - 1))


@pytest.mark.parametrize("hold", [np.asarray, as_entries])
@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.usefixtures("either_loop")
def test_large_means_cost_no_digits_even_where_they_depend_on_what_is_missing(request, rng, hold, in_pieces):
    if in_pieces:
        request.getfixturevalue("small_pieces")
    x = punched(rng, rng.normal(size=(300, 1)) + rng.normal(size=(300, 4)) + np.array([1e9, -1e12, 0, 5]))
    x[:, 2] += 1e9 * (rng.random(300) < 0.7)
    x[x[:, 2] > 1e8, 3] = np.nan  # so this pair's rows lie far from the column's middle
    expected = np.array([[exact_covariance(a, b) for a in x.T] for b in x.T])
    found = sparkmm.covariance(unknown(hold(x))).to_numpy()
    np.testing.assert_allclose(
        found[[0, 0, 1, 2, 0], [0, 1, 1, 3, 3]], expected[[0, 0, 1, 2, 0], [0, 1, 1, 3, 3]], 1e-6
    )
    np.testing.assert_allclose(found[:2, :2], expected[:2, :2], 1e-12)
    rows = x[~np.isnan(x[:, 2:]).any(axis=1), 2:]
    assert sparkmm.correlation(unknown(hold(x))).to_numpy()[2, 3] == pytest.approx(np.corrcoef(rows.T)[0, 1], 1e-6)
    known = x[~np.isnan(x[:, 0]), 0]
    assert abs(np.mean(known**2) - np.mean(known) ** 2 - known.var()) > 0.1  # the textbook formula fails


@pytest.mark.usefixtures("either_loop")
def test_a_table_of_several_tiles_with_an_outlier_where_its_partner_is_unknown(rng):
    x = punched(rng, skewed(rng, 700, 70))
    x[5, :2] = 1e12, np.nan
    np.testing.assert_allclose(sparkmm.correlation(unknown(x)), pd.DataFrame(x).corr(), atol=1e-10)


def test_ddof_counts_each_pairs_own_rows():
    x = np.array([[1, 2], [3, np.nan], [6, 4], [np.nan, np.nan]])
    assert_same(sparkmm.covariance(unknown(x), ddof=0), [[38 / 9, 2.5], [2.5, 1]])
    assert_same(sparkmm.covariance(unknown(x), ddof=2), [[38 / 3, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize(
    "call",
    [
        sparkmm.gram,
        sparkmm.cosine_similarity,
        sparkmm.norm,
        sparkmm.qr,
        sparkmm.nearest,
        lambda A: sparkmm.svd(A, 1),
        lambda A: sparkmm.lstsq(A, [1, 2, 3]),
        lambda A: sparkmm.multiply(np.ones((2, 3)), A),
        lambda A: sparkmm.sketch(A, 2),
        lambda A: sparkmm.select(A, 2),
        lambda A: sparkmm.prepare(A, "never-written"),
        lambda A: sparkmm.gram(A[1:].T),
        lambda A: A @ np.ones(2),
        lambda A: A.top_k(1),
    ],
)
def test_all_else_refuses_unknown_values(call):
    with pytest.raises(sparkmm.DataError, match='missing="zero" or "drop"'):
        call(unknown([[1, None], [2, 3], [4, 5]]))


def test_a_pairwise_statistic_says_what_it_is(rng):
    A = unknown(punched(rng, skewed(rng, 50, 3)))
    found = sparkmm.correlation(A, rtol=0.1)
    assert (found.method, found.error_bound, found.observations, found.passes) == ("exact", 0, 50, 1)
    with pytest.raises(sparkmm.UsageError, match="always exact"):
        sparkmm.covariance(A, method="dkm")
    with pytest.raises(sparkmm.UsageError, match="no factors"):
        _ = found.factors
    with pytest.raises(sparkmm.DataError, match="too few known values"):
        sparkmm.gram(sparkmm.covariance(unknown([[1, None], [None, 3], [4, 5]])))
    with pytest.raises(sparkmm.DataError, match="overflows"):
        sparkmm.covariance(unknown([[1e200], [None], [-1e200]]))


@given(st.integers(0, 99), st.sampled_from(["dense", "by columns", "sparse", "float32"]), st.booleans())
def test_spearman_gives_ties_their_average_rank(seed, kind, is_distributed):
    rng = np.random.default_rng(seed)
    x = np.round(scattered(rng, 60, 5, 0.5).toarray())
    x[:, 4], x[:5] = 7 * (seed % 2), 0
    hold = {"dense": np.asarray, "by columns": np.asfortranarray, "sparse": sparse.csr_array, "float32": np.float32}
    A = sparkmm.matrix(hold[kind](x))
    found = sparkmm.correlation(as_distributed(A) if is_distributed else A, kind="spearman")
    assert_same(found, pd.DataFrame(x).corr("spearman"))


@pytest.mark.parametrize("method", ["auto", "exact", "rounded", "randomized"])
@pytest.mark.parametrize("make", [skewed, scattered])
def test_a_scaled_pca_is_that_of_scikit_learn(rng, make, method):
    x = sparse.csr_array(make(rng, 400, 8)).toarray() * np.geomspace(1e-6, 1e6, 8)
    x[:, 3] = 0
    x += (make is skewed) * 1e3 * x.std(axis=0)
    model = make_pipeline(StandardScaler(), PCA(3)).fit(x)
    found = sparkmm.pca(x if make is skewed else sparse.csr_array(x), 3, scale=True, method=method, tol=1e-6, rng=0)
    assert_close(found.explained_variance, model[1].explained_variance_, 1e-5)
    assert_close(found.explained_variance_ratio, model[1].explained_variance_ratio_, 1e-5)
    np.testing.assert_allclose(found.scale, model[0].scale_)
    assert_close(found.to_pandas(), model.transform(x), 1e-2)
    assert_close(found.transform(sparse.csr_array(x[:5])), found.U.to_numpy()[:5] * found.s, 1e-9)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("hold", [np.asarray, as_entries])
def test_a_pca_puts_in_the_means_and_says_so(rng, hold, scale):
    whole = np.round(skewed(rng, 200, 6) + 3)
    x = punched(rng, whole, 0.55)
    model = make_pipeline(SimpleImputer(), StandardScaler(with_std=scale), PCA(2)).fit(x)
    with pytest.warns(
        UserWarning, match=f"each of {np.isnan(x).sum()} unknown values was taken to be its column's mean"
    ):
        found = sparkmm.pca(unknown(hold(x)), 2, scale=scale)
    assert_close(found.mean, np.nanmean(x, axis=0))
    assert_close(found.Vt, model[2].components_)
    assert_close(found.to_pandas(), model.transform(x))
    assert_close(found.transform(x[:9]), model.transform(x[:9]))
    assert_close(found.transform(whole), model.transform(whole))
    assert_close(found.transform(sparse.csr_array(whole)), model.transform(whole))


def test_scores_come_ready_to_join(rng):
    table = pd.DataFrame(skewed(rng, 5, 3), columns=list("xyz")).assign(customer=[50, 10, 40, 20, 30])
    found = sparkmm.pca(sparkmm.matrix(table, row="customer"), 2)
    joined = table.join(found.to_pandas(), on="customer")
    assert found.to_pandas().index.name == "customer"
    assert_close(joined[["PC1", "PC2"]], PCA(2).fit_transform(table[list("xyz")]))


@given(st.integers(0, 99), st.sampled_from([0, 0.3, 0.98]), st.booleans(), st.booleans())
def test_columns_are_described_as_by_pandas(seed, share, is_sparse, is_transposed):
    rng = np.random.default_rng(seed)
    x = punched(rng, np.round(scattered(rng, 40, 5, 0.6).toarray()) + np.array([0, 0, 0, 0, 1e9]), share)
    held = x.T.copy() if is_transposed else x
    held = held if not is_sparse else as_entries(held) if share else sparse.csr_array(held)
    A, table = sparkmm.matrix(held, missing="unknown" if share else "refuse"), pd.DataFrame(x)
    expected = table.agg(["count", "mean", "var", "std", "min", "max"]).T.rename(columns={"var": "variance"})
    expected = expected.assign(missing=table.isna().sum(), nonzero=(table.abs() > 0).sum(), norm_l1=table.abs().sum())
    expected["norm_l2"] = np.sqrt((table**2).sum())
    found = (A.T if is_transposed else A).describe()
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-6, atol=1e-12)
