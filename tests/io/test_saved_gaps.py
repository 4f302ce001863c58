"""What a gap between ids means survives saving."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import sparkmm
from sparkmm.distributed import observations
from sparkmm.io import row_ids
from tests.maths.test_observations import IDS, grid, ranked
from tests.support import assert_close, skewed


def test_a_store_keeps_the_gaps(rng, tmp_path):
    x = rng.normal(50, 2, (200, 3))
    S = sparkmm.prepare(grid(IDS["every other"], x), tmp_path / "s")
    assert_close(sparkmm.correlation(S), np.corrcoef(x, rowvar=False))
    S = sparkmm.prepare(grid([5, 9], x[:2]), tmp_path / "s", append=True)
    both = np.vstack([x, x[:2]])
    assert_close(sparkmm.covariance(S), np.cov(both, rowvar=False))
    assert_close(sparkmm.svd(S, 2).s, np.linalg.svd(both, compute_uv=False)[:2])
    assert sparkmm.svd(S, 2, method="linear", samples=20).passes == 1
    assert sparkmm.covariance(sparkmm.read(tmp_path / "s", shape=S.shape)).observations == S.shape[0]
    with pytest.raises(sparkmm.DataError, match="count as zeros in one"):
        sparkmm.prepare(sparkmm.matrix(grid([5, 9], x[:2]), shape=(12, 3)), tmp_path / "s", append=True)
    assert sparkmm.covariance(sparkmm.read(tmp_path / "s")).observations == 202


def test_a_store_keeps_absent_rows_of_entries_as_zeros(tmp_path):
    entries = pd.DataFrame({"row": [1, 3], "column": [0, 1], "value": [1.0, 5]})
    for number, A in enumerate([sparkmm.matrix(entries), sparkmm.matrix(entries) @ sparkmm.matrix(np.eye(2))]):
        S = sparkmm.prepare(A, tmp_path / str(number))
        assert_close(sparkmm.covariance(S), np.cov(A.to_numpy(), rowvar=False))


@pytest.mark.parametrize("version", [1, 2])
def test_released_stores_with_gaps_open(tmp_path, recwarn, version):
    """Each was written by the first code to have its format. Never write them again."""
    shutil.copytree(Path(__file__).with_name("stores") / f"version-{version}-gaps", tmp_path / "s")
    S, x = sparkmm.read(tmp_path / "s"), np.array([[51.0, 48], [49, 53], [50, 47]])
    assert S.shape == (31, 2)
    assert any("take them for gaps" in str(warning.message) for warning in recwarn) == (version == 1)
    assert_close(S.to_numpy()[[10, 20, 30]], x)
    assert_close(sparkmm.covariance(S), np.cov(x, rowvar=False))
    assert sparkmm.covariance(sparkmm.prepare(x, tmp_path / "s", append=True)).observations == 6


def test_a_query_of_a_store_does_not_cost_by_the_largest_id(rng, tmp_path):
    x = skewed(rng, 200, 3)
    S = sparkmm.prepare(grid(np.arange(200) << 54, x), tmp_path / "s")
    options = {"method": "dkm", "samples": 50, "rng": 1}
    assert_close(sparkmm.gram(S, **options), sparkmm.gram(x, **options))


@pytest.mark.parametrize("most_ranges", [2**16, 1])
def test_parquet_keeps_the_gaps_between_rows(rng, tmp_path, monkeypatch, most_ranges):
    monkeypatch.setattr(row_ids, "_MOST_SAVED_RANGES", most_ranges)
    x = rng.normal(50, 2, (200, 3))
    sparkmm.matrix(grid(IDS["every other"], x)).write(tmp_path / "x.parquet")
    A = sparkmm.read(tmp_path / "x.parquet")
    assert A.shape == (399, 3)
    assert_close(sparkmm.correlation(A), np.corrcoef(x, rowvar=False))
    assert sparkmm.covariance(sparkmm.read(tmp_path / "x.parquet", shape=(399, 3))).observations == 399


@pytest.mark.parametrize("ids", [[10, 20, 30], [10, 20, 2**33]])
def test_parquet_keeps_the_gaps_on_both_sides_of_a_product(tmp_path, ids):
    x = np.array([[1, 0], [-1, 0.2], [-1, -0.5]])
    A = sparkmm.matrix(grid(ids, x))
    sparkmm.multiply(A, A.T).write(tmp_path / "p.parquet")
    P = sparkmm.read(tmp_path / "p.parquet")
    assert P.shape == (ids[-1] + 1, ids[-1] + 1)
    assert ranked(P, 1, diagonal=False)["column"].tolist() == [ids[1], ids[2], ids[1]]
    assert_close(sparkmm.Matrix(observations.listed(sparkmm.covariance(P)._labelled)), np.cov(x @ x.T, rowvar=False))


@pytest.mark.usefixtures("spark")
def test_rows_of_zeros_in_a_dense_output_are_not_taken_for_gaps(tmp_path):
    entries = pd.DataFrame({"row": [0, 2, 5, 5], "column": [0, 1, 0, 1], "value": [1.0, 2, 3, 4]})
    U = sparkmm.svd(entries, 2).U
    expected = np.cov(U.to_numpy(), rowvar=False)
    U.write(tmp_path / "u.parquet")
    for again in (pd.read_parquet(tmp_path / "u.parquet"), U.to_dataframe()):
        assert_close(sparkmm.covariance(again), expected)
    table = pq.read_table(tmp_path / "u.parquet")
    pq.write_table(table.take([0, 2, 5]), tmp_path / "old.parquet")  # as 0.1.0 wrote it, without those rows
    assert_close(sparkmm.covariance(sparkmm.read(tmp_path / "old.parquet", columns="values")), expected)


def test_a_distributed_dense_output_has_its_rows_of_zeros(sc):
    M = sparkmm.matrix(sc.parallelize([(1, np.ones(2, np.float32))], 2), shape=(3, 2))
    assert sorted(map(tuple, M.to_dataframe().collect())) == [(0, [0, 0]), (1, [1, 1]), (2, [0, 0])]


def test_a_result_with_gaps_is_read_from_its_cache(sc, rng):
    x, seen = rng.normal(size=(6, 2)), sc.accumulator(0)
    rows = sc.parallelize([(2 * i, row) for i, row in enumerate(x)], 2).map(lambda pair: (seen.add(1), pair)[1])
    P = (sparkmm.matrix(rows) @ sparkmm.matrix(np.eye(2))).cache()
    before = seen.value
    assert_close(sparkmm.covariance(P), np.cov(x, rowvar=False))
    assert_close(P.to_numpy()[::2], x)
    assert (seen.value, "cached" in repr(P)) == (before, True)
