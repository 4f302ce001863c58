"""On every engine, the SVD, the statistics and the one-pass methods agree with their in-memory runs."""

import numpy as np
import pandas
import pytest
from scipy import sparse

import sparkmm
from sparkmm import limits
from sparkmm.algorithms.svd import auto
from sparkmm.engine import recording
from tests.maths.test_statistics import REFERENCES, assert_same
from tests.support import as_distributed, assert_close, assert_svd, dense, scattered, skewed


@pytest.mark.parametrize("method", ["select", "countsketch", "gaussian"])
def test_one_pass_products(counted, rng, method):
    a, b = skewed(rng, 300, 4), skewed(rng, 300, 3)
    (A, a_reads), (B, b_reads) = counted(a), counted(b)
    options = {"method": method, "samples": 50, "repetitions": 3, "rng": 1}
    P = sparkmm.multiply(A.T, B, **options)
    assert_close(P, expected := sparkmm.multiply(a.T, b, **options))
    assert P.error_bound == pytest.approx(expected.error_bound)
    assert P.passes == a_reads() == b_reads() == 1
    held_by_rows, reads = counted(a.T.copy())
    assert_close(sparkmm.multiply(held_by_rows, b, **options), expected)
    assert reads() == 1


def test_a_sketch_takes_one_pass(counted, rng):
    x = skewed(rng, 300, 4)
    X, reads = counted(x)
    assert_close(sparkmm.sketch(X, 20, rng=0), sparkmm.sketch(x, 20, rng=0))
    assert reads() == 1
    x = scattered(rng, 300, 40)
    assert_close(sparkmm.sketch(sparkmm.matrix(x, partitions=3), 500, rng=0), sparkmm.sketch(x, 500, rng=0))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("method", "passes"), [("exact", 1), ("linear", 2), ("constant", 3)])
def test_svd_pass_counts(counted, rng, method, passes, wide):
    x = skewed(rng, 200, 8).T.copy() if wide else skewed(rng, 200, 8)
    X, reads = counted(x)
    found, expected = (sparkmm.svd(A, 2, method=method, rng=3) for A in (X, x))
    assert found.passes == reads() == expected.passes == passes
    assert_close(found.s, expected.s)
    assert_close(found.U, expected.U, 1e-8)
    assert_close(found.Vt, expected.Vt, 1e-8)
    assert found.residual == pytest.approx(expected.residual)


@pytest.mark.parametrize("decompose", [sparkmm.svd, sparkmm.pca])
def test_a_pass_between_two_fetches(monkeypatch, rng, decompose):
    monkeypatch.setattr(auto, "_gram_is_quicker", lambda tall, k, asked: False)
    monkeypatch.setattr(auto, "_pilot_size", lambda source, k, asked: 1000)
    x = rng.normal(size=(8000, 100)) * np.arange(1, 101) ** -0.7
    X = sparkmm.matrix(x, partitions=3).cache()
    found, expected = (decompose(A, 4, rtol=0.01, rng=0) for A in (X, x))
    assert found.passes == 3 + (decompose is sparkmm.pca)
    assert_close(found.Vt, expected.Vt, 1e-8)
    assert found.excess_bound == pytest.approx(expected.excess_bound)


def test_the_long_factor_is_lazy_and_distributed(counted, rng):
    x = skewed(rng, 300, 40)
    X, reads = counted(x)
    found = sparkmm.svd(X, 3, method="randomized", rng=0)
    with recording() as usage:
        assert not found.U._view.source.is_resident
    assert (usage.trips, usage.used_spark) == (0, False)
    assert found.passes == reads()
    assert_svd(found, x, 3)


def test_a_distributed_factor_is_orthonormal_past_the_rank(rng):
    x = rng.normal(size=(60, 2)) * [1, 1e-7] @ rng.normal(size=(2, 6))
    x[1] = 0
    assert_svd(sparkmm.svd(as_distributed(sparkmm.matrix(x, partitions=3)), 4), x, 4)


def test_an_exact_svd_whose_gram_matrix_overflows_on_the_executors(rng):
    x = rng.normal(size=(40, 4))
    found = sparkmm.svd(sparkmm.matrix(1e200 * x, partitions=2), 2, method="exact")
    assert_close(found.s / 1e200, np.linalg.svd(x, compute_uv=False)[:2], 1e-9)


def test_a_wide_sparse_matrix(monkeypatch, rng):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    x = sparse.random_array((200, 70_000), density=1e-3, rng=rng, format="csr")
    found = sparkmm.svd(as_distributed(sparkmm.matrix(x, partitions=2)), 5)
    assert_close(found.s**2, np.linalg.eigvalsh((x @ x.T).toarray())[::-1][:5])
    assert_close(found.Vt @ found.Vt.T, np.eye(5))


@pytest.fixture
def with_gaps(engine, request, tmp_path, rng):
    """A sparse matrix with absent rows, an empty column and a nearly full one, as unordered entries."""
    x = dense(scattered(rng, 120, 7, 0.3))
    x[:, 2] += 40
    x[5:100:7] = x[:, 4] = 0
    entries = [(int(i), int(j), float(x[i, j])) for i, j in rng.permutation(np.argwhere(x))]
    if engine == "local":
        pandas.DataFrame(entries, columns=["row", "column", "value"]).to_parquet(
            tmp_path / "x.parquet", row_group_size=50
        )
        return x, sparkmm.read(tmp_path / "x.parquet").cache()
    frame = request.getfixturevalue("spark").createDataFrame(entries, "row long, column long, value double")
    return x, sparkmm.matrix(frame).cache()


def test_statistics_and_pca_with_absent_rows(with_gaps):
    x, X = with_gaps
    for name, reference in REFERENCES.items():
        assert_same(getattr(sparkmm, name)(X), reference(x))
    assert_close(*(sparkmm.covariance(A, method="dkm", samples=50, rng=0) for A in (X, x)), 1e-8)
    assert_svd(sparkmm.pca(X, 2, method="randomized", rng=0), x - x.mean(axis=0), 2)
    assert sparkmm.select(X, 30, rng=1).items == sparkmm.select(x, 30, rng=1).items


def test_a_correlation_too_large_for_the_driver(monkeypatch, rng):
    x = scattered(rng, 40, 30, 0.1).tolil()
    x[:, 3] = 0
    monkeypatch.setattr(limits, "MOST_SUMMARY_BYTES", 100)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    R = sparkmm.correlation(as_distributed(sparkmm.matrix(x, partitions=2)), method="exact")
    assert not R._view.source.is_resident
    assert_same(R, REFERENCES["correlation"](x))


def test_statistics_of_a_store_and_of_columns(tmp_path, rng):
    x = skewed(rng, 400, 12) + 7
    stored = sparkmm.prepare(x, tmp_path / "store")
    first, again = (sparkmm.correlation(stored, method="hybrid", samples=100, rng=0) for _ in range(2))
    assert_close(first, sparkmm.correlation(x, method="hybrid", samples=100, rng=0), 1e-8)
    assert (first.passes, again.passes) == (4, 1)
    found = sparkmm.svd(stored, 2, method="linear", rng=0)
    assert found.passes == 1
    assert_close(found.Vt, sparkmm.svd(x, 2, method="linear", rng=0).Vt)
    by_columns = as_distributed(sparkmm.matrix(x.T.copy(), partitions=2)).T
    for name in ("covariance", "cosine_similarity"):
        assert_close(getattr(sparkmm, name)(by_columns), REFERENCES[name](x))
