"""What a gap between ids means survives saving."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkmm
from sparkmm import observations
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
def test_released_stores_with_gaps_open(tmp_path, version):
    """Each was written by the first code to have its format. Never write them again."""
    shutil.copytree(Path(__file__).with_name("stores") / f"version-{version}-gaps", tmp_path / "s")
    S, x = sparkmm.read(tmp_path / "s"), np.array([[51.0, 48], [49, 53], [50, 47]])
    assert S.shape == (31, 2)
    assert_close(S.to_numpy()[[10, 20, 30]], x)
    assert_close(sparkmm.covariance(S), np.cov(x, rowvar=False))
    assert sparkmm.covariance(sparkmm.prepare(x, tmp_path / "s", append=True)).observations == 6


def test_a_query_of_a_store_does_not_cost_by_the_largest_id(rng, tmp_path):
    x = skewed(rng, 200, 3)
    S = sparkmm.prepare(grid(np.arange(200) << 54, x), tmp_path / "s")
    options = {"method": "dkm", "samples": 50, "rng": 1}
    assert_close(sparkmm.gram(S, **options), sparkmm.gram(x, **options))


@pytest.mark.usefixtures("on_driver")
@pytest.mark.parametrize("most_ranges", [2**16, 1])
def test_parquet_keeps_the_gaps_between_rows(rng, tmp_path, monkeypatch, most_ranges):
    monkeypatch.setattr(row_ids, "_MOST_SAVED_RANGES", most_ranges)
    x = rng.normal(50, 2, (200, 3))
    sparkmm.matrix(grid(IDS["every other"], x)).write(tmp_path / "x.parquet")
    A = sparkmm.read(tmp_path / "x.parquet")
    assert A.shape == (399, 3)
    assert_close(sparkmm.correlation(A), np.corrcoef(x, rowvar=False))
    assert sparkmm.covariance(sparkmm.read(tmp_path / "x.parquet", shape=(399, 3))).observations == 399


@pytest.mark.usefixtures("on_driver")
@pytest.mark.parametrize("ids", [[10, 20, 30], [10, 20, 2**33]])
def test_parquet_keeps_the_gaps_on_both_sides_of_a_product(tmp_path, ids):
    x = np.array([[1, 0], [-1, 0.2], [-1, -0.5]])
    A = sparkmm.matrix(grid(ids, x))
    sparkmm.multiply(A, A.T).write(tmp_path / "p.parquet")
    P = sparkmm.read(tmp_path / "p.parquet")
    assert P.shape == (ids[-1] + 1, ids[-1] + 1)
    assert ranked(P, 1, diagonal=False)["column"].tolist() == [ids[1], ids[2], ids[1]]
    assert_close(observations.listed(sparkmm.covariance(P)), np.cov(x @ x.T, rowvar=False))
