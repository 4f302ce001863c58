"""Outputs and stores on a file system that only Spark reaches, for which a Hadoop mount stands in."""

import contextlib

import numpy as np
import pandas
import pytest
from pyarrow import fs as arrow_fs

import sparkmm
from sparkmm import engine as engines
from sparkmm import limits
from sparkmm.cli import main
from sparkmm.io import parquet_writing
from sparkmm.io.storage import carrying
from sparkmm.maths import blocks
from tests.support import as_distributed, assert_close, scattered, skewed, small_sections, watched


def in_tasks(x):
    return as_distributed(sparkmm.matrix(x, partitions=2))


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith((".", "_")))


def test_parts_of_parquet_are_written_replaced_and_checked(mount, monkeypatch, rng):
    (uri, folder), x = mount, skewed(rng, 60, 4)
    labelled = pandas.DataFrame(x, columns=list("zayb"))
    in_tasks(2 * x).write(f"{uri}/x.parquet")
    with pytest.raises(sparkmm.DataError, match="exists"):
        in_tasks(x).write(f"{uri}/x.parquet")
    with pytest.raises(sparkmm.SparkError, match="ZeroDivisionError"):
        watched(in_tasks(x), lambda block: 1 / 0).write(f"{uri}/x.parquet", overwrite=True)
    assert_close(sparkmm.read(f"{uri}/x.parquet"), 2 * x)
    as_distributed(sparkmm.matrix(labelled)).write(f"{uri}/x.parquet", overwrite=True)
    pandas.testing.assert_frame_equal(sparkmm.read(f"{uri}/x.parquet").to_pandas(), labelled, check_column_type=False)
    assert visible(folder) == ["x.parquet"]
    assert len(pandas.read_parquet(folder / "x.parquet")) == len(x)
    (folder / "x.parquet" / visible(folder / "x.parquet")[0]).unlink()
    with pytest.raises(sparkmm.DataError, match="incomplete"):
        sparkmm.read(f"{uri}/x.parquet")


def test_a_task_that_hands_on_its_parts_keeps_them_small(monkeypatch, rng):
    monkeypatch.setattr(parquet_writing, "_HANDED_ON_BYTES", 1)
    _, encoder = parquet_writing.exports.encoded(sparkmm.matrix(np.ones((2, 2)))._labelled)
    sink, rows = parquet_writing.Sink(None, "folder"), [blocks.whole(np.ones((2, 2)), start) for start in (0, 2, 4)]
    writer = parquet_writing._Writer(encoder.schema, encoder)
    records = list(parquet_writing._write_parts(iter(rows), engines.Place(0, 1), sink, writer, "0" * 32))
    assert [(record.first, record.has_count) for record in records] == [(0, False), (2, False), (4, False)]
    assert len(list(sink.handed_on())) == 3


def test_single_files_and_factors(mount, on_connect, rng):
    (uri, folder), x = mount, skewed(rng, 60, 4)
    with pytest.warns(UserWarning, match="as a folder") if on_connect else contextlib.nullcontext():
        sparkmm.matrix(2 * x).write(f"{uri}/x.npy")
        in_tasks(x).write(f"{uri}/x.npy", overwrite=True)
        assert main(["gram", f"{uri}/x.npy", "--method", "exact", "-o", f"{uri}/g.csv.gz"]) == 0
    assert_close(np.load(next((folder / "x.npy").glob("part-*")) if on_connect else folder / "x.npy"), x)
    assert_close(sparkmm.read(f"{uri}/g.csv.gz"), x.T @ x)
    for scale in (1, 3):
        found = sparkmm.svd(in_tasks(scale * x), 2, method="exact")
        found.write(f"{uri}/factors", overwrite=True)
    assert_close(sparkmm.read(f"{uri}/factors/U.parquet"), found.U)
    assert_close(sparkmm.read(f"{uri}/factors/s.parquet").to_numpy().ravel(), found.s)
    assert visible(folder) == ["factors", "g.csv.gz", "x.npy"]


@pytest.mark.parametrize("make", [skewed, scattered])
def test_a_store_is_written_appended_to_and_sampled(mount, rng, make):
    (uri, folder), x = mount, make(rng, 300, 6)
    sparkmm.prepare(in_tasks(x), f"{uri}/store")
    stored = sparkmm.prepare(x, f"{uri}/store", append=True)
    twice, sampled = np.vstack([blocks.dense(x)] * 2), {"method": "dkm", "samples": 60, "rng": 2}
    assert_close(sparkmm.gram(stored, **sampled), sparkmm.gram(twice, **sampled))
    assert_close(sparkmm.gram(stored, method="exact"), twice.T @ twice)
    assert_close(sparkmm.read((folder / "store").as_uri()), twice)  # whoever can open it directly reads the same


def test_a_range_of_ids_is_answered_from_summaries_that_spark_wrote(monkeypatch, mount, rng):
    small_sections(monkeypatch)
    x, ids = skewed(rng, 2000, 4), 3 * np.arange(2000)
    rows = sparkmm.matrix(pandas.DataFrame(x).assign(id=ids))
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    found = sparkmm.covariance(sparkmm.prepare(rows, f"{mount[0]}/store")[100:5900])
    assert "summaries" in found.reason
    assert_close(found, np.cov(x[(ids >= 100) & (ids < 5900)].T))


def test_a_delta_table_is_not_taken_for_plain_files(mount):
    import deltalake

    uri, folder = mount
    for rows in (5, 2):
        deltalake.write_deltalake(folder / "table", pandas.DataFrame({"a": np.ones(rows)}), mode="overwrite")
    assert sparkmm.read(f"{uri}/table").shape == (2, 1)


def test_a_library_that_only_the_driver_has_is_not_relied_on(sc, mount, monkeypatch, rng):
    """pyarrow opens the mount here, as with libhdfs, and the executors say that they cannot."""
    (uri, folder), x = mount, skewed(rng, 60, 4)
    on_driver = arrow_fs.SubTreeFileSystem(str(folder / "nowhere"), arrow_fs.LocalFileSystem())
    monkeypatch.setattr(carrying, "opened", lambda uri, settings: (on_driver, ""))
    monkeypatch.setattr(engines, "visible_to_tasks", lambda exists: False)
    in_tasks(x).write(f"{uri}/x.parquet")
    assert visible(folder) == ["x.parquet"]
    assert_close(sparkmm.read(f"{uri}/x.parquet"), x)


def test_a_file_system_that_nobody_can_open_is_named(spark):
    with pytest.raises(sparkmm.DataError, match=r"Cannot open nothing://a/x\.npy directly .*, or through Spark"):
        sparkmm.matrix([[1]]).write("nothing://a/x.npy")
