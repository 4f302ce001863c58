"""A first answer from files takes one pass, and large dense products move no rows, on every engine."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from benchmarks.workloads import as_lists
from sparkmm import limits
from sparkmm.algorithms import exact, large_dense
from sparkmm.algorithms.statistics import shifted
from tests.support import as_distributed, assert_close, distance, skewed


def in_parquet(x, path, group_rows, ids=None):
    columns = {"values": as_lists(np.ascontiguousarray(x))} | ({} if ids is None else {"id": ids})
    pq.write_table(pa.table(columns), path, row_group_size=group_rows)
    return sparkmm.read(path)


@pytest.mark.usefixtures("slow_arithmetic")
@pytest.mark.parametrize("ids", [None, 3 * np.arange(12_000)], ids=["in order", "by id"])
def test_one_pass_over_parquet_gives_the_same_answer_on_either_engine(monkeypatch, tmp_path, rng, ids):
    monkeypatch.setattr(shifted, "FEWEST_VALUES", 0)
    x = skewed(rng, 12_000, 300) + 1
    X = in_parquet(x, tmp_path / "x.parquet", 1000, ids)
    truths = {sparkmm.gram: x.T @ x, sparkmm.correlation: np.corrcoef(x, rowvar=False)}
    found = {call: call(X, rng=4) for call in truths}
    monkeypatch.setenv("SPARKMM_ENGINE", "local")
    for call, P in found.items():
        assert (P.method, P.passes) == ("streamed", 1)
        assert 0 < distance(P, truths[call]) < P.error_bound
        assert_close(P, call(X, rng=4))
        assert_close(P, call(sparkmm.read(tmp_path / "x.parquet"), method="streamed", rng=4))


@pytest.mark.usefixtures("slow_arithmetic")
def test_eps_takes_one_pass_over_parquet_too(tmp_path, rng):
    x = skewed(rng, 12_000, 300)
    P = sparkmm.gram(in_parquet(x, tmp_path / "x.parquet", 1000), eps=0.2, rng=0)
    assert (P.method, P.passes) == ("select", 1)
    assert distance(P, x.T @ x) < P.proven_bound <= 0.2 * np.linalg.norm(x) ** 2


@pytest.mark.parametrize("method", ["exact", "rounded"])
def test_statistics_and_pca_of_every_term_take_one_pass(tmp_path, rng, method):
    x = skewed(rng, 3000, 12) + 1e6
    np.save(tmp_path / "x.npy", x)
    C, found = (
        call(sparkmm.read(tmp_path / "x.npy"), method=method, **k)
        for call, k in [(sparkmm.covariance, {}), (sparkmm.pca, {"k": 3})]
    )
    assert (C.method, C.passes, found.method, found.passes) == (method, 1, method, 1)
    assert_close(C, np.cov(x, rowvar=False), 1e-6)
    assert_close(found.explained_variance, np.linalg.eigvalsh(np.cov(x, rowvar=False))[::-1][:3], 1e-6)
    assert_close(found.mean, x.mean(axis=0))


def test_a_cache_leaves_its_pilot_on_the_driver(monkeypatch, rng):
    X = as_distributed(sparkmm.matrix(rng.normal(size=(3000, 300)), partitions=2)).cache()
    monkeypatch.setattr(X._view.source.cache, "_held_by", lambda engine: pytest.fail("The pilot read the cache."))
    monkeypatch.setenv("SPARKMM_SPEEDS", "0.1,0.2,0.01")  # so that a pilot is worth taking
    plan = sparkmm.plan(X.T, X)
    assert plan.method == "rounded"
    assert "every term" in plan.reason


@pytest.mark.parametrize("left_by_rows", [True, False])
@pytest.mark.parametrize("right_by_rows", [True, False])
def test_large_dense_products_stream_one_operand_past_the_other(
    monkeypatch, tmp_path, rng, left_by_rows, right_by_rows
):
    for module, name, value in [
        (limits, "BROADCAST_BYTES", 0),
        (limits, "MOST_SUMMARY_BYTES", 0),
        (large_dense, "SHORTEST_SIDE", 8),
        (large_dense, "_PANEL_BYTES", 8 * 600 * 25),
    ]:
        monkeypatch.setattr(module, name, value)
    a, b = rng.normal(size=(70, 600)), rng.normal(size=(600, 50)).astype(np.float32)
    A, B = (
        in_parquet(x, tmp_path / name, 1000) if by_rows else in_parquet(x.T, tmp_path / name, 1000).T
        for x, name, by_rows in [(a, "a.parquet", left_by_rows), (b, "b.parquet", right_by_rows)]
    )
    assert exact.route(A._view.T, B._view) == ("stream right" if left_by_rows or right_by_rows else "stream left")
    sparkmm.multiply(A, B, method="exact").write(tmp_path / "c.npy")
    assert_close(np.load(tmp_path / "c.npy"), a @ b)
    P = sparkmm.multiply(A, B, method="rounded", rng=0)
    assert 0 < distance(P, a @ b) < P.error_bound


def test_absent_rows_and_a_shorter_operand_count_as_zeros_in_a_streamed_product(monkeypatch, tmp_path, rng):
    monkeypatch.setattr(limits, "MOST_SUMMARY_BYTES", 0)
    monkeypatch.setattr(large_dense, "SHORTEST_SIDE", 8)
    a, b, ids = rng.normal(size=(20, 700)), rng.normal(size=(300, 12)), 2 * np.arange(300)
    A = in_parquet(a, tmp_path / "a.parquet", 7)
    in_parquet(b, tmp_path / "b.parquet", 40, ids)
    for shape in (None, (700, 12)):
        assert_close(
            sparkmm.multiply(A, sparkmm.read(tmp_path / "b.parquet", shape=shape), method="exact"), a[:, ids] @ b
        )
