"""An output that is incomplete is refused, and so is a file that was replaced after it was opened."""

import os
import shutil
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import sparkmm
from sparkmm.io import fingerprints
from sparkmm.io.storage import systems
from tests.io import routes

# What sparkmm 0.1.0 wrote for X, in three parts if a folder. These files are never written again.
RELEASED = Path(__file__).with_name("outputs") / "0.1.0"
X = np.arange(1.0, 19.0).reshape(6, 3)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Two writes of a dense matrix and one of a sparse one, each in three parts."""
    folder = tmp_path_factory.mktemp("written")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARKMM_ENGINE", "local")
        for name, x in {"dense": X, "other": -X, "sparse": sparse.csr_array(X)}.items():
            sparkmm.matrix(x, partitions=3).write(folder / name)
    return folder


@pytest.mark.parametrize("name", ["dense", "sparse"])
@pytest.mark.parametrize("lost", [0, 1, 2])
@pytest.mark.usefixtures("spark")
def test_a_folder_that_lacks_a_part_is_refused(written, tmp_path, name, lost):
    folder = shutil.copytree(written / name, tmp_path / name)
    assert np.array_equal(sparkmm.read(folder), X)
    (folder / f"part-0000{lost}.parquet").unlink()
    for route in ("arrow", "mount") if lost == 2 else ("arrow",):
        with pytest.raises(sparkmm.DataError, match="incomplete: it has 2 of the 3 parts"):
            routes.read(route, folder)


def test_parts_that_do_not_make_one_write_are_refused(written, tmp_path):
    folder = shutil.copytree(written / "dense", tmp_path / "dense")
    with pytest.raises(sparkmm.DataError, match=r"1 of the 3 parts.*Name the whole folder"):
        sparkmm.read(folder / "part-00000.parquet")
    shutil.copy(folder / "part-00001.parquet", folder / "copy.parquet")
    with pytest.raises(sparkmm.DataError, match="one of its parts twice"):
        sparkmm.read(folder)
    (folder / "copy.parquet").unlink()
    shutil.copy(written / "other/part-00001.parquet", folder)
    with pytest.raises(sparkmm.DataError, match="parts of another write"):
        sparkmm.read(folder)
    with pytest.raises(sparkmm.DataError, match="more than one matrix"):
        sparkmm.read(written / "{dense,other}")


def test_single_files_that_are_named_like_parts(tmp_path):
    for number in (1, 2):
        sparkmm.matrix(sparse.csr_array(X)).write(tmp_path / f"entries/part-0000{number}.parquet")
        sparkmm.matrix(X).write(tmp_path / f"rows/part-0000{number}.parquet")
    assert np.array_equal(sparkmm.read(tmp_path / "rows/part-00002.parquet"), X)
    assert np.array_equal(sparkmm.read(tmp_path / "entries"), 2 * X)
    with pytest.raises(sparkmm.DataError, match="more than one matrix"):
        sparkmm.read(tmp_path / "rows")


def test_others_read_our_parts_and_we_read_their_copy(spark, written, tmp_path):
    folder = written / "dense"
    assert np.array_equal(np.stack(pd.read_parquet(folder)["values"]), X)
    assert sorted(row["values"] for row in spark.read.parquet(str(folder)).collect()) == X.tolist()
    pq.write_table(pq.read_table(folder), tmp_path / "joined.parquet")
    assert np.array_equal(sparkmm.read(tmp_path / "joined.parquet"), X)


@pytest.mark.parametrize("name", ["dense", "sparse", "labelled.parquet"])
def test_outputs_of_the_release_open(recwarn, name):
    M = sparkmm.read(RELEASED / name)
    assert np.array_equal(M, X)
    assert not [w for w in recwarn if w.category is not ResourceWarning]  # PySpark 3.5 leaves sockets open
    if name == "labelled.parquet":
        assert (M.row_labels.tolist(), M.column_labels.tolist()) == (list("fedcba"), list("zay"))


def test_what_can_be_seen_of_a_lost_part_in_an_output_of_the_release(tmp_path):
    for name, lost in [("dense", 0), ("sparse", 1)]:
        folder = shutil.copytree(RELEASED / name, tmp_path / name)
        (folder / f"part-0000{lost}.parquet").unlink()
        with pytest.raises(sparkmm.DataError, match=rf"incomplete: it lacks part-0000{lost}\.parquet"):
            sparkmm.read(folder)
    with pytest.raises(sparkmm.DataError, match=r"lacks part-00002\.parquet"):
        sparkmm.read(RELEASED / "sparse/part-0000[01]*")
    folder = shutil.copytree(RELEASED / "dense", tmp_path / "short")
    (folder / "part-00002.parquet").unlink()
    with pytest.warns(UserWarning, match="nothing after its first 4 rows of 6"):
        sparkmm.read(folder)


@pytest.mark.parametrize("format", ["parquet", "npy"])
def test_a_folder_of_factors_is_not_one_matrix(tmp_path, format):
    found = sparkmm.svd(X[:, :1], 1)  # every factor has one column, so they would stack
    found.write(tmp_path / "factors", format=format)
    assert np.array_equal(sparkmm.read(tmp_path / "fact*/U.*"), found.U)
    (tmp_path / f"factors/Vt.{format}").unlink()
    with pytest.raises(sparkmm.DataError, match=rf"holds the factors .* such as .*factors/U\.{format}"):
        sparkmm.read(tmp_path / "factors")


@pytest.mark.usefixtures("spark")
def test_a_store_is_not_read_as_a_folder_of_arrays(tmp_path):
    sparkmm.prepare(X, tmp_path / "store")
    for route, path in [("arrow", tmp_path), ("mount", tmp_path)]:
        with pytest.raises(sparkmm.DataError, match="store is a store"):
            routes.read(route, path)


@pytest.fixture(params=["whole", "sampled"])
def array(request, monkeypatch, tmp_path):
    """A .npy file, small enough to be checksummed whole or not."""
    if request.param == "sampled":
        monkeypatch.setattr(fingerprints, "BYTES_IN_ALL", 0)
    np.save(tmp_path / "x.npy", np.ones((10_000, 1)))
    return tmp_path / "x.npy"


def rows_on(host, M):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: host)
        return sum(map(len, M._view.source.read()))


@pytest.mark.parametrize("host", [socket.gethostname(), "another"], ids=["here", "elsewhere"])
def test_a_file_replaced_by_one_of_the_same_size_is_refused_on_any_host(array, host):
    M = sparkmm.read(array)
    assert rows_on(host, M) == 10_000
    changed = np.ones((10_000, 1))
    changed[2_000] = 2  # between the pieces that a sample takes
    np.save(array.with_name("new.npy"), changed)
    os.utime(array.with_name("new.npy"), (1, 1))
    array.with_name("new.npy").replace(array)
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened"):
        rows_on(host, M)


@pytest.mark.parametrize("host", [socket.gethostname(), "another"], ids=["here", "elsewhere"])
def test_a_replacement_that_keeps_the_files_age_is_refused(array, host):
    M, age = sparkmm.read(array), array.stat().st_mtime_ns
    np.save(array.with_name("new.npy"), np.zeros((10_000, 1)))
    os.utime(array.with_name("new.npy"), ns=(age, age))
    array.with_name("new.npy").replace(array)
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened"):
        rows_on(host, M)


def test_a_true_copy_of_another_age_is_read_on_another_host(array):
    """A link stands for the one path at which each machine has its own file."""
    copy, other, link = (array.with_name(name) for name in ("copy.npy", "other.npy", "link.npy"))
    shutil.copy(array, copy)
    np.save(other, np.zeros((10_000, 1)))
    for path in (copy, other):
        os.utime(path, (1, 1))
    link.symlink_to(array)
    M = sparkmm.read(link)
    link.unlink()
    link.symlink_to(copy)
    assert rows_on("another", M) == 10_000
    link.unlink()
    link.symlink_to(other)
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened, as seen on another"):
        rows_on("another", M)


def test_a_file_on_a_shared_store_must_keep_its_age_on_every_host(monkeypatch, array):
    monkeypatch.setattr(systems, "is_local", lambda system: False)
    M = sparkmm.read(array)
    assert rows_on("another", M) == 10_000
    os.utime(array, (1, 1))
    with pytest.raises(sparkmm.DataError, match="has changed since it was opened"):
        rows_on("another", M)


def test_outputs_that_have_no_row_in_common_stack(tmp_path):
    table = pd.DataFrame(X, list("abcdef"), list("xyz"))
    for number, rows in enumerate([slice(0, 3), slice(3, 6)]):
        by_id = table[rows].reset_index(drop=True).assign(id=range(6)[rows])
        for name, batch in {"ids": by_id, "labels": table[rows], "places": X[rows]}.items():
            sparkmm.matrix(batch).write(tmp_path / name / f"batch-{number}.parquet")
    assert sparkmm.read(tmp_path / "labels").to_pandas().to_dict() == table.to_dict()
    assert sparkmm.read(tmp_path / "ids").to_pandas().to_dict("list") == table.to_dict("list")
    with pytest.raises(sparkmm.DataError, match=r"more than one matrix.*--drop index"):
        sparkmm.read(tmp_path / "places")
    assert np.array_equal(sparkmm.read(tmp_path / "places", drop="index"), X)
