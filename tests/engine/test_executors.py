"""Executors that are not like the driver."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sparkmm
from sparkmm import machine
from sparkmm.cli import main
from sparkmm.distributed import passes
from sparkmm.distributed.passes import Derived
from sparkmm.engine import Placement, Stream
from sparkmm.engine.rdd import cluster, jobs, session
from sparkmm.maths import blocks
from sparkmm.maths.packing import packing_of
from tests.support import assert_close, matrix_of

pytestmark = pytest.mark.usefixtures("spark")


@pytest.fixture
def python_without(monkeypatch, tmp_path):
    """Gives the executors an interpreter that cannot import sparkmm, nor the packages named."""

    def use(*names):
        for path in Path(np.__file__).parents[1].iterdir():
            if not path.name.startswith(("sparkmm", *names)):
                (tmp_path / path.name).symlink_to(path)
        python = tmp_path / "python"
        python.write_text(f'#!/bin/sh\ncd {tmp_path} && PYTHONPATH={tmp_path} exec {sys.executable} -S "$@"\n')
        python.chmod(0o755)
        monkeypatch.setattr(session.context(), "pythonExec", str(python))
        return python

    return use


def small_job():
    return sparkmm.gram(sparkmm.matrix(np.ones((4, 2)), partitions=1), method="exact")


def test_sparkmm_on_the_driver_only_reaches_the_executors(python_without):
    python = python_without()
    assert b"No module named 'sparkmm'" in subprocess.run([python, "-c", "import sparkmm"], capture_output=True).stderr
    assert_close(small_job(), np.full((2, 2), 4))


def test_a_missing_package_is_named(python_without):
    python_without("scipy")
    with pytest.raises(sparkmm.SparkError, match="An executor's Python lacks the package scipy"):
        small_job()


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [("pythonExec", "/absent/python", "cannot start Python"), ("pythonVer", "3.1", "another minor version")],
)
def test_the_wrong_python_is_named(monkeypatch, setting, value, message):
    monkeypatch.setattr(session.context(), setting, value)
    with pytest.raises(sparkmm.SparkError, match=message):
        small_job()


def test_the_zip_for_py_files_is_the_whole_package(tmp_path, capsys):
    assert main(["package", "-o", str(tmp_path / "lib.zip")]) == 0
    assert "sparkmm/engine/rdd/log4j2.properties" in zipfile.ZipFile(tmp_path / "lib.zip").namelist()
    program = (
        "import sys; sys.path.insert(0, 'lib.zip'); import sparkmm; print(sparkmm.norm([[3, 4]]), sparkmm.__file__)"
    )
    found = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.match(r"5\.0 .*lib\.zip", found)
    assert main(["package", "-o", str(tmp_path / "lib.whl")]) == 2


def test_blas_threads_follow_task_cpus_unless_the_user_set_them(monkeypatch, sc):
    def threads(part):
        import threadpoolctl

        list(part)
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")

    source = sparkmm.matrix(np.ones((4, 2)), partitions=1)._view.source
    assert passes.fold(source, threads, max, nbytes=8, what="test") == 1
    monkeypatch.setitem(sc.environment, "OPENBLAS_NUM_THREADS", "2")
    assert passes.fold(source, threads, max, nbytes=8, what="test") == min(2, machine.cores())


def test_a_result_from_64_partitions_under_a_small_result_limit(monkeypatch, sc, rng):
    x = rng.normal(size=(64, 300))
    stream = Stream(lambda *_: sc.parallelize([blocks.whole(x[[i]], i) for i in range(64)], 64), Placement.SPARK_ONLY)
    rows = Derived(stream.take, 64, packing_of(300, False), nbytes=1e9, pace=1)
    monkeypatch.setattr(cluster, "_FRESH_SECONDS", 0)
    settings, key = sc._jsc.sc().conf(), "spark.driver.maxResultSize"  # the scheduler reads it for each stage
    before = settings.get(key)
    settings.set(key, "4m")
    try:
        assert_close(sparkmm.gram(matrix_of(rows), method="exact"), x.T @ x)
        with pytest.raises(sparkmm.SparkError, match="maxResultSize"), jobs.job("summing naively"):
            sc.parallelize(range(8), 8).map(lambda seed: np.random.default_rng(seed).random((300, 300))).reduce(np.add)
    finally:
        settings.set(key, before)
        cluster.resources()
