"""Gaps, ranks, slices, QR and ranges of a store. The files are real ones where SPARKMM_TEST_DATA has them."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sparkmm
from sparkmm import limits
from tests.single_cell import write_h5ad
from tests.support import (
    assert_close,
    assert_qr,
    assert_same,
    dense,
    distance,
    punched,
    skewed,
    small_sections,
    with_condition,
)


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)


@pytest.fixture(params=["GloVe", "MNIST", "MovieLens", "wiki-Vote", "10x", "bcsstk13"])
def with_gaps(request, real_matrices, nothing_is_small, tmp_path, rng):
    """The 12 fullest columns of a real matrix, with a twentieth of their values missing: in pandas, and as a file."""
    x = real_matrices[request.param]
    fullest = np.sort(np.argsort(-(x != 0).sum(axis=0), kind="stable")[:12])
    table = pd.DataFrame(punched(rng, dense(x[:, fullest]).astype(float), 0.05), columns=list("abcdefghijkl"))
    table.to_parquet(tmp_path / "x.parquet", row_group_size=len(table) // 5)
    return table, tmp_path / "x.parquet"


@pytest.mark.filterwarnings("ignore:For this PCA")
def test_the_statistics_of_a_real_file_with_gaps(with_gaps):
    table, path = with_gaps
    A, units = sparkmm.read(path, missing="unknown"), table.std().to_numpy()
    assert_same(sparkmm.covariance(A).to_numpy() / np.outer(units, units), table.cov() / np.outer(units, units))
    assert_same(sparkmm.correlation(A), table.corr())
    assert_same(sparkmm.correlation(A[100:-50, "b":"f"], kind="spearman"), table.iloc[100:-50, 1:6].corr("spearman"))
    summaries = ["count", "mean", "std", "min", "max"]
    np.testing.assert_allclose(A.describe()[summaries].astype(float), table.describe().T[summaries], rtol=1e-9)
    model = make_pipeline(SimpleImputer(), StandardScaler(), PCA(3, svd_solver="full"))
    assert_close(sparkmm.pca(A, 3, scale=True).to_pandas(), model.fit_transform(table), 1e-8)


def test_the_fits_of_a_real_file_without_its_rows_that_have_gaps(with_gaps):
    table, path = with_gaps
    A, whole = sparkmm.read(path, missing="drop"), table.dropna()
    assert_same(sparkmm.correlation(A, kind="spearman"), whole.corr("spearman"))
    assert_qr(sparkmm.qr(A), whole)
    found, model = sparkmm.lstsq(A[:, :-2], A[:, -2:], intercept=True), LinearRegression(tol=1e-13)
    assert_close(found.x.T, model.fit(whole.iloc[:, :-2], whole.iloc[:, -2:]).coef_, 1e-8)
    assert_close(found.intercept, model.intercept_, 1e-8)


@pytest.mark.usefixtures("nothing_is_small")
def test_ratings_that_were_never_given_are_unknown(shared, tmp_path):
    ratings = pd.read_csv(shared / "data/movielens/ratings.csv").query("userId < 120")
    ratings.to_parquet(tmp_path / "ratings.parquet", index=False)
    options = {"row": "Id", "column": "userId", "value": "rating", "relabel": True}
    found = sparkmm.correlation(sparkmm.read(tmp_path / "ratings.parquet", **options, missing="unknown"))
    assert_same(found, ratings.pivot(index="Id", columns="userId", values="rating").corr())


def test_the_pca_of_single_cells(shared, engine, tmp_path):
    counts, A = sparse.csr_array(io.mmread(shared / "data/10x/matrix.mtx.gz").T), sparkmm.read(shared / "data/10x")
    assert (A.shape, A.row_labels[0][:4], A.column_labels[0][-2:]) == ((507, 1107), "ENSG", "-1")
    path = write_h5ad(tmp_path / "cells.h5ad", counts, A.column_labels, A.row_labels)
    found = sparkmm.pca(sparkmm.read(path), 3, method="exact")
    scores = found.to_dataframe().toPandas().set_index("index") if engine == "spark" else found.to_pandas()
    assert_close(
        scores.loc[A.column_labels, ["PC1", "PC2", "PC3"]], PCA(3, svd_solver="full").fit_transform(counts.toarray())
    )


def test_q_is_orthonormal_at_a_condition_number_of_1e12(by_ids, rng):
    x = with_condition(rng, 900, 20, 1e12)
    x[:, 7] = x[:, 2]
    assert_qr(sparkmm.qr(by_ids(x, 3, rng.permutation(900))), x)


def test_a_fit_to_a_tables_own_column_reads_it_once(counted, rng):
    x = skewed(rng, 600, 5)
    X, reads = counted(x)
    found = sparkmm.lstsq(X[:, :-1], X[:, -1])
    assert_close(found.x, np.linalg.lstsq(x[:, :-1], x[:, -1:], rcond=None)[0])
    assert (found.passes, reads()) == (1, 1)


def test_rows_with_ids_have_gaps_and_slices(by_ids, rng):
    x = punched(rng, skewed(rng, 300, 4))
    A = by_ids(x, 3, rng.permutation(300), missing="unknown")
    assert_same(
        sparkmm.correlation(A[[250, 3, 3, *range(20, 99)]]), pd.DataFrame(x[[250, 3, 3, *range(20, 99)]]).corr()
    )


@pytest.mark.usefixtures("nothing_is_small")
def test_a_range_of_a_store_that_tasks_have_summarised(monkeypatch, tmp_path, rng):
    small_sections(monkeypatch)
    x = skewed(rng, 9000, 24) + 3
    np.save(tmp_path / "x.npy", x)
    S = sparkmm.prepare(sparkmm.read(tmp_path / "x.npy"), tmp_path / "store")
    found = sparkmm.covariance(S[700:8900], rng=0)
    assert (found.method, "summaries" in found.reason) == ("hybrid", True)
    assert distance(found, np.cov(x[700:8900].T)) < found.error_bound
    with monkeypatch.context() as patch:
        patch.setenv("SPARKMM_ENGINE", "local")
        assert_close(found, sparkmm.covariance(sparkmm.prepare(x, tmp_path / "in one piece")[700:8900], rng=0))
