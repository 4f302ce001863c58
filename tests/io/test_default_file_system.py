"""A path with no scheme means what it means to Spark."""

import numpy as np
import pytest

import sparkmm
from sparkmm.engine.rdd import default_files, jvm, session
from tests.io import routes


@pytest.fixture
def remote(sc, tmp_path, monkeypatch):
    """The folder behind /data, on a default file system that only Spark can reach."""
    (tmp_path / "remote").mkdir()
    monkeypatch.chdir(tmp_path)
    settings = sc._jsc.hadoopConfiguration()
    before, default = settings.get("fs.defaultFS"), routes.mounted(tmp_path / "remote")
    mounts = f"fs.viewfs.mounttable.{default.removeprefix('viewfs://')}"
    settings.set(f"{mounts}.homedir", "/data")
    settings.set(f"{mounts}.link./{tmp_path.parts[1]}", (tmp_path / "remote").as_uri())
    settings.set("fs.defaultFS", default)
    yield tmp_path / "remote"
    settings.set("fs.defaultFS", before)


def test_a_local_file_does_not_hide_the_one_that_spark_means(sc, remote, tmp_path):
    home = remote / sc.sparkUser()
    for value, folder in enumerate([tmp_path, remote.joinpath(*tmp_path.parts[2:]), home]):
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "x.npy", [[value]])
    assert sparkmm.read((tmp_path / "x.npy").as_uri()).to_numpy() == 0
    assert sparkmm.read(tmp_path / "x.npy").to_numpy() == 1
    assert sparkmm.read("x.*").to_numpy() == 2
    (home / "x.npy").unlink()
    with pytest.raises(sparkmm.DataError, match=f"no file or folder viewfs:.*give {(tmp_path / 'x.npy').as_uri()}"):
        sparkmm.read("x.npy")


def test_outputs_go_where_spark_would_put_them(sc, remote, tmp_path):
    x = np.eye(3)
    sketch, home = sparkmm.sketch(x, 2, rng=1), remote / sc.sparkUser()
    sparkmm.matrix(x).write("x.npy")
    sparkmm.svd(x, 1).write("factors")
    sketch.write("/data/x.sketch")
    sparkmm.prepare(x, "store")
    assert list(tmp_path.iterdir()) == [remote]
    assert np.array_equal(np.load(home / "x.npy"), x)
    assert np.array_equal(sparkmm.read((home / "store").as_uri()), x)
    assert sparkmm.read("factors/s.parquet").to_numpy() == pytest.approx(1)
    assert np.array_equal(sparkmm.read("/data/x.sketch"), sketch)


@pytest.fixture
def not_started(monkeypatch):
    monkeypatch.setattr(session, "active", lambda: None)
    for name in ("PYSPARK_SUBMIT_ARGS", "SPARK_HOME", "SPARK_CONF_DIR", "HADOOP_CONF_DIR", "YARN_CONF_DIR"):
        monkeypatch.delenv(name, raising=False)


def test_the_settings_of_a_session_that_has_not_started_are_heeded(monkeypatch, not_started, tmp_path):
    assert default_files._default() is None
    setting = "<property><name>fs.defaultFS</name><value> viewfs://site </value></property>"
    (tmp_path / "core-site.xml").write_text(f"<configuration>{setting}</configuration>")
    monkeypatch.setenv("HADOOP_CONF_DIR", str(tmp_path))
    assert default_files._default() == "viewfs://site"
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--conf spark.hadoop.fs.defaultFS=viewfs://given pyspark-shell")
    assert default_files._default() == "viewfs://given"


def test_under_spark_submit_the_jvm_is_asked(sc, monkeypatch, not_started):
    """spark-submit hands its settings to the JVM as system properties."""
    monkeypatch.setattr(session, "is_submitted", lambda: True)
    assert default_files.remote_uri("x.npy") is None
    system = jvm._java(sc).java.lang.System
    system.setProperty("spark.hadoop.fs.defaultFS", "viewfs://submitted")
    try:
        assert default_files._default() == "viewfs://submitted"
    finally:
        system.clearProperty("spark.hadoop.fs.defaultFS")
