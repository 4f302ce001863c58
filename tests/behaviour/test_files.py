"""Every public call, from files to files, gives for a seed what it gives on the same matrix in memory."""

import dataclasses
import json

import numpy as np
import pandas
import pytest
from scipy import sparse

import sparkmm
from sparkmm import limits, machine
from sparkmm.cli import main
from sparkmm.io.text import lines
from tests.io.test_files import write_folder
from tests.support import assert_close, scattered, skewed


@pytest.fixture
def x(rng):
    return skewed(rng, 600, 12) + 1


@pytest.fixture
def folder(tmp_path, x):
    write_folder(tmp_path / "x", x, [100, 350], rows_per_group=100)
    return tmp_path / "x"


@pytest.mark.parametrize("method", ["exact", "dkm", "hybrid", "select", "countsketch", "gaussian"])
def test_each_method_of_the_product(engine, folder, x, method):
    options = {"method": method, "rng": 3} | ({} if method == "exact" else {"rtol": 0.2})
    found, expected = sparkmm.gram(sparkmm.read(folder), **options), sparkmm.gram(x, **options)
    assert_close(found, expected)
    assert (found.method, found.samples) == (expected.method, expected.samples)
    assert found.error_bound == pytest.approx(expected.error_bound, rel=1e-7)
    assert (found.engine, expected.engine) == (engine, "local")


@pytest.mark.parametrize("name", ["covariance", "correlation", "cosine_similarity"])
def test_each_statistic(engine, folder, x, name):
    found, expected = (getattr(sparkmm, name)(A, method="hybrid", samples=80, rng=1) for A in (sparkmm.read(folder), x))
    assert_close(found, expected, 1e-8)
    assert (found.engine, found.observations) == (engine, len(x))


@pytest.mark.parametrize("decompose", [sparkmm.svd, sparkmm.pca])
def test_the_factors_are_written_and_read_back(engine, folder, x, tmp_path, decompose):
    found, expected = (decompose(A, 3, method="randomized", rng=2) for A in (sparkmm.read(folder), x))
    found.write(tmp_path / "factors", format="npy")
    assert_close(np.load(tmp_path / "factors/U.npy"), expected.U, 1e-8)
    assert_close(np.load(tmp_path / "factors/Vt.npy"), expected.Vt, 1e-8)
    assert found.engine == engine


@pytest.mark.usefixtures("slow_arithmetic")
def test_the_rates_follow_the_engine_and_the_answer_does_not(engine, monkeypatch, tmp_path, rng):
    monkeypatch.setattr(machine, "cores", lambda: 2)  # as the suite's Spark has
    np.save(tmp_path / "x.npy", skewed(rng, 12_000, 400))
    X = sparkmm.read(tmp_path / "x.npy")
    plan, found = sparkmm.plan(X.T, X), sparkmm.gram(X, rng=5)
    monkeypatch.setenv("SPARKMM_ENGINE", "local")
    X = sparkmm.read(tmp_path / "x.npy")
    assert (plan.seconds > sparkmm.plan(X.T, X).seconds) == (engine == "spark")  # whose jobs take longer to start
    assert found.method == "hybrid"
    assert_close(found, sparkmm.gram(X, rng=5))


@pytest.mark.parametrize("ending", ["parquet", "npy", "csv", "mtx"])
@pytest.mark.parametrize("make", [skewed, scattered])
def test_a_distributed_product_is_written_and_read_back(monkeypatch, tmp_path, rng, make, ending):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(lines, "PART_BYTES", 2000)
    a, b = make(rng, 200, 30), make(rng, 30, 6)
    product = sparkmm.matrix(a, partitions=3) @ sparkmm.matrix(b)
    product.write(tmp_path / f"p.{ending}")
    assert_close(
        sparkmm.read(tmp_path / f"p.{ending}", **({"shape": (200, 6)} if ending == "csv" else {})), a @ b, 1e-9
    )


def test_a_store_is_prepared_appended_to_and_sampled(folder, x, tmp_path):
    sparkmm.prepare(sparkmm.read(folder), tmp_path / "store")
    stored = sparkmm.prepare(sparkmm.read(folder), tmp_path / "store", append=True)
    options = {"method": "dkm", "samples": 90, "rng": 4}
    assert_close(sparkmm.gram(stored, **options), sparkmm.gram(np.vstack([x, x]), **options))
    assert_close(sparkmm.gram(stored, method="exact"), 2 * x.T @ x)


def test_a_cache_is_used_until_it_is_freed(folder, x):
    X = sparkmm.read(folder).cache()
    for file in folder.glob("*.parquet"):
        file.unlink()
    assert_close(sparkmm.gram(X, method="dkm", samples=50, rng=0), sparkmm.gram(x, method="dkm", samples=50, rng=0))
    with pytest.raises(sparkmm.DataError, match="cannot be seen"):
        sparkmm.gram(X.unpersist(), method="exact")


def test_a_bad_value_met_inside_a_task_is_named(tmp_path, x):
    x[555, 7] = np.nan
    np.save(tmp_path / "x.npy", x)
    with pytest.raises(sparkmm.DataError, match="NaN in row 555, column 7"):
        sparkmm.gram(sparkmm.read(tmp_path / "x.npy"), method="exact")


def test_the_nearest_columns_of_a_table_of_entries(engine, tmp_path, rng, capsys):
    x = sparse.coo_array(abs(scattered(rng, 300, 20, 0.3)))
    pandas.DataFrame({"row": x.row, "column": x.col, "value": x.data}).to_parquet(tmp_path / "x.parquet")
    command = [
        "cosine",
        f"{tmp_path}/x.parquet",
        "--top-k",
        "1",
        "--no-diagonal",
        "-o",
        f"{tmp_path}/top.csv",
        "--json",
    ]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["engine"] == engine
    unit = x.toarray() / np.linalg.norm(x.toarray(), axis=0)
    found = pandas.read_csv(tmp_path / "top.csv").sort_values("row")
    assert found["column"].tolist() == np.argmax(unit.T @ unit - 2 * np.eye(20), axis=1).tolist()


@pytest.mark.parametrize("driver_terms", [limits.DRIVER_TERMS, 100])
def test_norms_that_do_not_fit_one_job_still_take_one_pass(monkeypatch, counted, x, driver_terms):
    options = {"method": "hybrid", "samples": 100, "rng": 1}
    x = np.hstack([x] * 10)
    expected, (X, reads) = sparkmm.gram(x, **options), counted(x)
    of_engine = sparkmm.engine.resources
    monkeypatch.setattr(
        sparkmm.engine, "resources", lambda where: dataclasses.replace(of_engine(where), result_bytes=100)
    )
    monkeypatch.setattr(limits, "DRIVER_TERMS", driver_terms)
    found = sparkmm.gram(X, **options)
    assert X._view.source.learnt.products[X._view.source][False, False].hybrid.deflation is not None
    assert_close(found, expected)
    assert found.passes == reads() == 3
