"""Which engine runs, and what a machine with no Java can do."""

import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from sparkmm.cli import main
from sparkmm.engine import Placement, engine_for, for_command
from sparkmm.engine.rdd import session
from tests.io.test_files import write_folder
from tests.support import assert_close, cached_rdds, skewed


@pytest.fixture
def no_session(monkeypatch):
    """As in a new process, although another test may have started Spark."""
    monkeypatch.setattr(session, "_running_context", lambda: None)
    for name in ("SPARKMM_ENGINE", "PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME"):
        monkeypatch.delenv(name, raising=False)


def names():
    return [engine_for(placement).name for placement in Placement]


@pytest.mark.usefixtures("no_session")
@pytest.mark.parametrize(
    ("variables", "for_a_file", "for_partitions"),
    [
        ({}, "local", "spark"),
        ({"SPARKMM_ENGINE": "local"}, "local", "local"),
        ({"SPARKMM_ENGINE": "spark"}, "spark", "spark"),
        ({"PYSPARK_GATEWAY_PORT": "1"}, "spark", "spark"),  # as spark-submit sets it
        ({"PYSPARK_GATEWAY_PORT": "1", "SPARKMM_ENGINE": "local"}, "spark", "spark"),
        ({"PYSPARK_SUBMIT_ARGS": "--master yarn pyspark-shell"}, "spark", "spark"),
        ({"PYSPARK_SUBMIT_ARGS": "--driver-memory 2g pyspark-shell"}, "local", "spark"),
    ],
)
def test_spark_runs_where_it_is_set_up_or_needed(monkeypatch, variables, for_a_file, for_partitions):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert names() == ["local", for_a_file, for_partitions, "spark", "spark"]


@pytest.mark.usefixtures("no_session")
def test_flags_come_before_the_environment(monkeypatch):
    for variable, master, flag, expected in [
        ("local", "local[2]", None, "spark"),
        ("local", None, "spark", "spark"),
        ("spark", None, "local", "local"),
        ("spark", None, "auto", "local"),
    ]:
        monkeypatch.setenv("SPARKMM_ENGINE", variable)
        with for_command(master, flag):
            assert engine_for(Placement.ANYWHERE).name == expected
        assert engine_for(Placement.ANYWHERE).name == variable


def test_choices_that_make_no_sense_are_refused(monkeypatch, capsys):
    assert main(["norm", "x.npy", "--engine", "local", "--master", "yarn"]) == 2
    assert "Use one of them" in capsys.readouterr().err
    monkeypatch.setenv("SPARKMM_ENGINE", "dask")
    with pytest.raises(sparkmm.UsageError, match="SPARKMM_ENGINE must be one of 'auto', 'local', 'spark'"):
        sparkmm.gram(np.ones((2, 2)))


def test_a_running_session_means_spark_for_all_but_small_inputs(spark, tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.ones((4, 2)))
    (tmp_path / "x.csv").write_text("1.5,2\n3,4\n")
    assert main(["gram", f"{tmp_path}/x.npy"]) == main(["gram", f"{tmp_path}/x.csv"]) == 0
    said = [line for line in capsys.readouterr().out.splitlines() if line.startswith("engine")]
    assert said == ["engine    spark", "engine    local: the work was too small to need a Spark job"]


def test_what_the_local_engine_holds_moves_to_spark_once_that_is_in_use(monkeypatch, sc, tmp_path, rng):
    x, before = skewed(rng, 300, 5), cached_rdds(sc)
    write_folder(tmp_path / "x", x, [100])
    monkeypatch.setenv("SPARKMM_ENGINE", "local")
    X = sparkmm.read(tmp_path / "x").cache()
    assert (sparkmm.gram(X, method="exact").engine, cached_rdds(sc) - before) == ("local", set())
    monkeypatch.delenv("SPARKMM_ENGINE")
    G = sparkmm.gram(X, method="exact")
    assert (G.engine, len(cached_rdds(sc) - before)) == ("spark", 1)
    assert_close(G, x.T @ x)
    X.unpersist()
    assert not cached_rdds(sc) - before


@pytest.mark.parametrize("engine", ["local"], indirect=True)
def test_told_to_stay_local_it_refuses_what_would_spill(monkeypatch, tmp_path):
    np.save(tmp_path / "x.npy", np.ones((1000, 100)))
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "5e5")
    with pytest.raises(sparkmm.TooLargeError, match=r"caching the matrix needs more memory.*--engine auto"):
        sparkmm.read(tmp_path / "x.npy").cache()


def in_a_new_process(folder, *arguments, **variables):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK_", "SPARKMM"))
    }
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=inherited | variables, capture_output=True, text=True, timeout=240)


def test_without_java_files_are_multiplied_and_decomposed_and_pyspark_is_never_imported(tmp_path, rng):
    x = skewed(rng, 500, 6)
    write_folder(tmp_path / "x", x, [200])
    program = (
        "import sys; from sparkmm.cli import main\n"
        "for line in ['gram x -o g.npy', 'covariance x', 'svd x -k 2 -o f --output-format csv', 'gram x --top-k 2',"
        " 'prepare x -o store', 'pca store -k 2 -o p']:\n"
        "    assert main(line.split()) == 0\n"
        "assert 'pyspark' not in sys.modules"
    )
    done = in_a_new_process(tmp_path, "-c", program, JAVA_HOME=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("engine    local: in this process") == 6
    assert_close(np.load(tmp_path / "g.npy"), x.T @ x)


def test_work_that_must_spill_starts_spark_or_says_why_it_needs_java(spark, monkeypatch, tmp_path):
    ids = np.arange(40_000)
    pq.write_table(pa.table({"row": ids // 2, "column": ids % 2, "value": np.ones(len(ids))}), tmp_path / "x.parquet")
    command = ["-m", "sparkmm", "gram", "x.parquet", "--method", "exact"]
    refused = in_a_new_process(tmp_path, *command, SPARKMM_DRIVER_BYTES="1e6", JAVA_HOME=str(tmp_path))
    assert refused.returncode == 1
    assert "needs more memory than the local engine may take" in refused.stderr
    assert "has no Java" in refused.stderr
    monkeypatch.setattr(session, "is_expected", lambda: False)  # the suite's session stands in for a new one
    for room, engine in [("1e6", "spark"), ("1e8", "local")]:
        monkeypatch.setenv("SPARKMM_DRIVER_BYTES", room)
        G = sparkmm.gram(sparkmm.read(tmp_path / "x.parquet"), method="exact")
        assert (G.engine, G.to_numpy().tolist()) == (engine, [[20_000] * 2] * 2)
