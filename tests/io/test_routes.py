"""One file gives one matrix, whichever reader moves its bytes."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import sparkmm
from sparkmm import limits
from sparkmm.io import files
from tests.io import routes
from tests.support import skewed

pytestmark = pytest.mark.usefixtures("spark")


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=2)


@pytest.mark.parametrize("route", ["mount", "bytes"])
def test_subfolders_odd_names_and_an_unused_nanosecond_time(tmp_path, route):
    """The larger file comes last, and Spark would read it first. It would also take "A" and "a" for one column."""
    x, names = np.arange(42.0).reshape(7, 6), ["A", "a", "a.b", "c `d`", "small", "exact"]
    for name, rows in [("a b,[1]%20{.parquet", range(2)), ("sub/_k=1/z.parquet", range(2, 7))]:
        columns = dict(zip(names, x[rows].T, strict=True))
        columns["small"] = columns["small"].astype(np.uint8)
        columns["exact"] = pa.array(map(decimal.Decimal, columns["exact"]), pa.decimal128(5, 1))
        when = pa.array(rows, pa.timestamp("ns"))
        save(tmp_path / name, **columns, when=when, __index_level_0__=[f"r{row}" for row in rows])
    M = routes.read(route, tmp_path, drop="when")
    assert "through Spark" in M._notes[0]
    pd.testing.assert_frame_equal(M.to_pandas(), pd.DataFrame(x, [f"r{row}" for row in range(7)], names))


def test_float16_lists_through_spark(monkeypatch, tmp_path):
    x = np.arange(6, dtype=np.float16).reshape(3, 2) / 4
    save(tmp_path / "year=2020/x.parquet", embedding=pa.FixedSizeListArray.from_arrays(x.ravel(), 2))
    assert np.array_equal(routes.read("spark", tmp_path), x)
    monkeypatch.setattr(files, "MOST_WHOLE_FILE_BYTES", 10)
    with pytest.raises(sparkmm.TooLargeError, match="float32 in place of float16"):
        routes.read("spark", tmp_path)


def test_sparks_reader_takes_a_file_of_any_size_and_a_key_for_ids(monkeypatch, tmp_path):
    monkeypatch.setattr(files, "MOST_WHOLE_FILE_BYTES", 10)
    for key in (2, 0):
        save(tmp_path / f"key={key}/x.parquet", embedding=[[key + 0.5, 1.0]])
    M = routes.read("mount", tmp_path, row="key", shape=(3, 2))
    assert M.to_numpy().tolist() == [[0.5, 1], [0, 0], [2.5, 1]]
    save(tmp_path / "key=0/x.parquet", embedding=[[7.5, 1.0]])
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened"):
        M.to_numpy()


@pytest.mark.parametrize("route", ["arrow", "spark", "mount"])
def test_a_later_file_with_one_more_column_is_refused(tmp_path, route):
    save(tmp_path / "k=1/x.parquet", a=[1.0])
    save(tmp_path / "k=2/x.parquet", a=[1.0], b=[2.0])
    with pytest.raises(sparkmm.DataError, match=r"k=2/x\.parquet has the columns 'a: double', 'b: double'"):
        routes.read(route, tmp_path)


def test_a_file_that_spark_passes_over_is_not_read_as_empty(tmp_path):
    save(tmp_path / "_x.parquet", a=[1.0])
    with pytest.raises(sparkmm.DataError, match=r"Spark finds 0 rows in .*_x\.parquet, whose footer says 1"):
        routes.read("mount", tmp_path / "_x.parquet")


def test_our_own_parquet_through_spark_is_as_written(tmp_path):
    frame = pd.DataFrame(np.arange(12.0).reshape(4, 3) ** 2, columns=["z", "a", "y"])
    sparkmm.gram(frame, method="exact").write(tmp_path / "gram.parquet")
    pd.testing.assert_frame_equal(routes.read("spark", tmp_path / "gram.parquet").to_pandas(), frame.T @ frame)
    x = sparse.csr_array(([3.0, 4.0], ([0, 1], [1, 0])), shape=(10, 8))
    sparkmm.matrix(x).write(tmp_path / "sparse.parquet")
    assert np.array_equal(routes.read("mount", tmp_path / "sparse.parquet"), x.toarray())


@pytest.mark.parametrize("route", ["arrow", "mount"])
def test_a_filtered_pandas_frame_saved_with_partition_cols(tmp_path, route):
    frame = pd.DataFrame({"x": np.arange(6.0), "y": np.arange(6.0) ** 2, "site": list("babbab")}).iloc[[0, 1, 3, 4, 5]]
    frame.to_parquet(tmp_path, partition_cols=["site"])
    pd.testing.assert_frame_equal(routes.read(route, tmp_path).to_pandas().sort_index(), frame[["x", "y"]])


def test_a_range_index_labels_the_rows_by_either_route(tmp_path):
    pd.DataFrame({"x": np.arange(6.0)})[2::2].to_parquet(tmp_path / "x.parquet")
    for route in ("arrow", "mount"):
        assert routes.read(route, tmp_path / "x.parquet").row_labels.tolist() == [2, 4]


def test_a_dataframe_of_our_own_parquet_is_as_written(spark, tmp_path):
    frame = pd.DataFrame(np.arange(9.0).reshape(3, 3), list("zay"), list("zay"))
    sparkmm.matrix(frame).write(tmp_path / "dense.parquet")
    M = sparkmm.matrix(spark.read.parquet(str(tmp_path / "dense.parquet")))
    pd.testing.assert_frame_equal(M.to_pandas(), frame)
    sparkmm.matrix(sparse.csr_array(([3.0, 4.0], ([0, 1], [1, 0])), shape=(10, 8))).write(tmp_path / "a b.parquet")
    assert sparkmm.matrix(spark.read.parquet(str(tmp_path / "a b.parquet"))).shape == (10, 8)


def test_a_dataframe_of_a_saved_pandas_frame_keeps_its_index(spark, tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5]}, pd.Index([7, 3, 4], name="sample"))
    frame.to_parquet(tmp_path / "x.parquet")
    M = sparkmm.matrix(spark.read.parquet(str(tmp_path / "x.parquet")))
    assert M.to_pandas().to_dict() == frame.to_dict()


def test_rows_are_fetched_by_position_through_spark_when_their_ids_are_labels(tmp_path):
    x = np.array([[1.0, 2.0], [30.0, 4.0], [5.0, 6.0]])
    save(tmp_path / "x.parquet", who=[1, 2, 30], values=x.tolist())
    M = routes.read("spark", tmp_path, row="who", relabel=True)
    options = {"method": "dkm", "samples": 2, "rng": 1}
    np.testing.assert_allclose(sparkmm.gram(M, **options), sparkmm.gram(x, **options))


@pytest.mark.parametrize("name", ["x.csv.gz", "x.npy", "x.parquet"])
def test_a_file_system_that_only_spark_can_reach(monkeypatch, sc, tmp_path, rng, name):
    x = skewed(rng, 30, 3)
    sparkmm.matrix(x).write(tmp_path / name)
    sc._jsc.hadoopConfiguration().set(f"fs.viewfs.mounttable.m{name[2]}.link./data", tmp_path.as_uri())
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    assert np.array_equal(sparkmm.read(f"viewfs://m{name[2]}/data/x.*"), x)
