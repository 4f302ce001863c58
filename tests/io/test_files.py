"""Reading and writing .npy and Parquet."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.linalg import Vectors

import sparkmm
from sparkmm import engine
from sparkmm.io import writing
from sparkmm.io.storage import systems
from tests.support import assert_close, scattered, skewed

OPTIONS = {"method": "hybrid", "samples": 100, "rng": 1}


def write_folder(folder, x, cuts, ids=None, rows_per_group=70):
    folder.mkdir()
    for number, rows in enumerate(np.split(np.arange(len(x)), cuts)):
        columns = {"features": pa.array(list(x[rows]), pa.list_(pa.float64()))}
        columns |= {} if ids is None else {"id": ids[rows]}
        pq.write_table(pa.table(columns), folder / f"part-{5 * number}.parquet", row_group_size=rows_per_group)
    (folder / "_SUCCESS").touch()
    return folder


@pytest.mark.parametrize("stored", [np.asfortranarray, lambda x: x.astype(">f4"), lambda x: x.astype(np.int16)])
def test_a_npy_file(tmp_path, rng, stored):
    x = stored(100 * skewed(rng, 300, 5))
    np.save(tmp_path / "x.npy", x)
    M = sparkmm.read(tmp_path / "x.npy")
    assert_close(M, x)
    assert_close(sparkmm.gram(M, method="exact"), x.T.astype(float) @ x)


@pytest.mark.parametrize("remote", [False, True])
def test_npy_files_stack_in_natural_order(monkeypatch, tmp_path, rng, remote):
    x = skewed(rng, 300, 5)
    for name, rows in zip(["x2", "x9", "x10"], np.split(x, [100, 100]), strict=True):
        np.save(tmp_path / name, rows)
    if remote:
        monkeypatch.setattr(systems, "is_local", lambda system: False)
    assert_close(sparkmm.gram(sparkmm.read(tmp_path / "x*.npy"), **OPTIONS), sparkmm.gram(x, **OPTIONS))
    assert_close(sparkmm.read(tmp_path.as_uri()), x)


def test_npy_files_that_cannot_be_used(tmp_path):
    path = tmp_path / "x.npy"
    for array, message in [
        (np.array([{}]), "pickled"),
        (np.ones(2, complex), "complex"),
        (np.ones((1, 1, 1)), "two dim"),
    ]:
        np.save(path, array)
        with pytest.raises(sparkmm.DataError, match=message):
            sparkmm.read(path)
    np.save(path, [[1.0, 2.0], [3.0, np.nan]])
    with pytest.raises(sparkmm.DataError, match=r"x\.npy has NaN in row 1, column 1"):
        sparkmm.gram(sparkmm.read(path))
    opened = sparkmm.read(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened"):
        opened.to_numpy()
    with pytest.raises(sparkmm.DataError, match="truncated"):
        sparkmm.read(path)
    with pytest.raises(sparkmm.DataError, match="no file or folder"):
        sparkmm.read(tmp_path / "absent.npy")


def test_parquet_folders_cut_differently_pair_by_position(tmp_path, rng):
    a, b = skewed(rng, 400, 5), skewed(rng, 400, 3)
    A = sparkmm.read(write_folder(tmp_path / "a", a, [100, 100, 350]))
    B = sparkmm.read(write_folder(tmp_path / "b", b, [33], rows_per_group=500))
    assert_close(sparkmm.multiply(A.T, B, method="exact"), a.T @ b)
    assert_close(sparkmm.multiply(A.T, B, **OPTIONS), sparkmm.multiply(a.T, b, **OPTIONS))


def test_parquet_with_an_id_column_pairs_by_id(tmp_path, rng):
    x, order = skewed(rng, 400, 5), rng.permutation(400)
    M = sparkmm.read(write_folder(tmp_path / "x", x[order], [150], order))
    assert_close(sparkmm.multiply(M.T, x, method="exact"), x.T @ x)
    assert_close(sparkmm.gram(M, **OPTIONS), sparkmm.gram(x, **OPTIONS))


@pytest.mark.usefixtures("spark")
def test_parquet_goes_through_spark_where_the_executors_cannot_open_it(monkeypatch, tmp_path, rng):
    x = skewed(rng, 400, 5)
    folder = write_folder(tmp_path / "with space", x, [20, 90])
    monkeypatch.setattr(engine, "visible_to_tasks", lambda exists: False)
    M = sparkmm.read(folder)
    assert "through Spark" in M._notes[0]
    assert_close(sparkmm.gram(M, **OPTIONS), sparkmm.gram(x, **OPTIONS))


def test_vectors_that_spark_wrote(spark, tmp_path):
    rows = [(Vectors.dense([1.0, 2.0]), 0.0), (Vectors.sparse(2, [1], [3.0]), 1.0)]
    spark.createDataFrame(rows, ["features", "label"]).coalesce(1).write.parquet(str(tmp_path / "v"))
    M = sparkmm.read(tmp_path / "v")
    assert M.is_sparse
    assert_close(M, [[1, 2], [0, 3]])


def test_parquet_that_cannot_be_used(tmp_path, rng):
    folder = write_folder(tmp_path / "x", skewed(rng, 10, 2), [5])
    pq.write_table(pa.table({"features": [[1.0, 2.0], [1.0]]}), folder / "part-9.parquet")
    with pytest.raises(sparkmm.DataError, match="row 11 has 1 values"):
        sparkmm.gram(sparkmm.read(folder))
    pq.write_table(pa.table({"other": [1.0]}), folder / "part-9.parquet")
    with pytest.raises(sparkmm.DataError, match=r"part-9\.parquet has the columns 'other"):
        sparkmm.read(folder)
    (folder / "part-9.parquet").write_bytes(b"PAR1 and then nothing")
    with pytest.raises(sparkmm.DataError, match=r"Cannot read .*part-9\.parquet"):
        sparkmm.read(folder)


@pytest.mark.parametrize("make", [skewed, scattered])
@pytest.mark.parametrize(("name", "partitions"), [("x.npy", None), ("x.parquet", None), ("folder", 3)])
def test_what_is_written_reads_back(tmp_path, rng, make, name, partitions):
    x = make(rng, 40, 7)
    x = x * (np.arange(40) < 38)[:, None]
    sparkmm.matrix(x, partitions=partitions).T.write(tmp_path / name)
    assert_close(sparkmm.read(tmp_path / name), x.T)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("partitions", [None, 2])
def test_output_is_replaced_only_when_asked_and_only_whole(monkeypatch, tmp_path, partitions):
    path = tmp_path / "x.parquet"
    sparkmm.matrix(np.ones((4, 2)), partitions=partitions).write(path)
    M = sparkmm.matrix(np.zeros((3, 2)), partitions=2)
    with pytest.raises(sparkmm.DataError, match="overwrite"):
        M.write(path)

    def fail_at_the_end(*args, write=writing.WRITERS["parquet"]):
        write(*args)
        raise OSError(28, "full")

    with monkeypatch.context() as patch:
        patch.setitem(writing.WRITERS, "parquet", fail_at_the_end)
        with pytest.raises(sparkmm.DataError, match="No space left"):
            M.write(path, overwrite=True)
    assert pq.read_table(path).num_rows == 4
    M.write(path, overwrite=True)
    assert pq.read_table(path).num_rows == 3
    assert list(tmp_path.iterdir()) == [path]


def test_overwrite_spares_a_folder_of_other_things(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(sparkmm.DataError, match=r"thesis\.tex"):
        sparkmm.matrix([[1]]).write(tmp_path, overwrite=True)
    assert (tmp_path / "thesis.tex").exists()
