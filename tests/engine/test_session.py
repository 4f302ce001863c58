"""Starting Spark: the user's settings win, and what is missing is named. No second JVM is launched."""

import os
import subprocess
import sys
from pathlib import Path

import numpy
import pyspark
import pytest

import sparkmm
from sparkmm.engine.rdd import session


def in_new_python(program, *flags, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK_"))}
    done = subprocess.run(
        [sys.executable, *flags, "-c", program], env=inherited | environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr


def test_settings_made_outside_python_are_found(monkeypatch, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("# spark.a 1\nspark.driver.memory  3g\nspark.ui.enabled=true\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--master=yarn --conf spark.b=2 pyspark-shell")
    expected = {"spark.driver.memory": "3g", "spark.ui.enabled": "true", "spark.b": "2", "spark.master": "yarn"}
    assert session.configured() == expected


def test_a_missing_or_old_java_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(sparkmm.SparkError, match="JAVA_HOME has no Java"):
        session._require_java()
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/java").write_text("#!/bin/sh\necho 'java version \"1.7.0\"' >&2\n")
    (tmp_path / "bin/java").chmod(0o755)
    with pytest.raises(sparkmm.SparkError, match="JAVA_HOME has Java 7"):
        session._require_java()


def test_a_connect_server_that_does_not_answer_is_named_at_once_and_its_token_is_not():
    remote = "sc://127.0.0.1:1/;token=swordfish"
    said = in_new_python("import sparkmm; sparkmm.read('x.npy')", SPARK_REMOTE=remote, SPARKMM_ENGINE="auto")
    assert "No Spark Connect server answers at sc://127.0.0.1:1" in said
    assert "swordfish" not in said


def test_findspark_finds_a_spark_outside_pythons_path(tmp_path):
    packages, home = tmp_path / "packages", tmp_path / "spark/python"
    packages.mkdir()
    home.mkdir(parents=True)
    for path in [*Path(numpy.__file__).parents[1].iterdir(), Path(sparkmm.__file__).parent]:
        if not path.name.startswith(("pyspark", "py4j")) and not (packages / path.name).exists():
            (packages / path.name).symlink_to(path)
    (home / "pyspark").symlink_to(Path(pyspark.__file__).parent)
    (home / "lib").symlink_to(Path(pyspark.__file__).parent / "python/lib")
    program = "from sparkmm.engine.rdd import session; session._find_pyspark(); import pyspark; print(pyspark.__file__)"
    assert str(home) in in_new_python(program, "-S", PYTHONPATH=str(packages), SPARK_HOME=str(home.parent))
    assert "PySpark was not found" in in_new_python(program, "-S", PYTHONPATH=str(packages), SPARK_HOME=str(tmp_path))
