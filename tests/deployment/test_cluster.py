"""The Compose cluster, really built and started: the demo, jobs, the notebook, Connect and a killed worker."""

import json
import os
import re
import subprocess
import sys
import urllib.error
from pathlib import Path

import numpy as np
import pyspark
import pytest

from tests.deployment.compose import ROOT, docker, in_notebook, new_cluster
from tests.deployment.faults import assert_unchanged
from tests.support import distance, within


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with new_cluster(tmp_path_factory.mktemp("cluster"), "make", "cluster") as made:
        yield made


def test_one_command_starts_it_and_runs_the_demo(cluster):
    lines = re.findall(r"([\d.]+)% +([\d.]+)%\n", cluster.said)
    assert len(lines) == 4
    assert all(float(true) <= float(bound) <= 1 for true, bound in lines)
    assert [container["State"]["Health"]["Status"] for container in cluster.containers()] == ["healthy"] * 5
    assert cluster.get("master", 8080, "/json/")["aliveworkers"] == 2


def test_only_three_ports_are_published_and_jupyter_needs_its_token(cluster):
    ports = [(port, bound) for c in cluster.containers() for port, bound in c["NetworkSettings"]["Ports"].items()]
    published = sorted((port, binding["HostIp"]) for port, bound in ports for binding in bound or [])
    assert published == [("15002/tcp", "127.0.0.1"), ("8080/tcp", "127.0.0.1"), ("8888/tcp", "127.0.0.1")]
    with pytest.raises(urllib.error.HTTPError, match="403"):
        cluster.get("notebook", 8888, "/api/contents")
    token = re.search(r"token=\w+", cluster.said)[0]
    assert cluster.get("notebook", 8888, f"/api/contents/tour.ipynb?{token}")["type"] == "notebook"


def test_a_job_keeps_its_settings_and_writes_where_the_host_can(cluster, x):
    job = "jobs/gram.py data/x.npy --method hybrid --seed 1 -o data/g.npy --json".split()
    settings = "--name mine --conf spark.executor.memory=768m --total-executor-cores 2".split()
    said = cluster.finish(cluster.submit(*settings, *job))
    facts = json.loads(said[said.index("{") : said.rindex("}") + 1])
    assert 0 < distance(np.load(cluster.data / "g.npy"), x.T @ x) < facts["error_bound"]

    def memory():
        finished = cluster.get("master", 8080, "/json/")["completedapps"]
        return [app["memoryperexecutor"] for app in finished if app["name"] == "mine"]

    assert within(30, lambda: memory() == [768])
    assert (cluster.data / "g.npy").stat().st_uid == (os.getuid() or 1000)
    assert {docker("exec", c["Id"], "id", "-u").strip() for c in cluster.containers()} == {str(os.getuid() or 1000)}


def test_what_an_executor_lacks_is_named(cluster, x):
    job = "--total-executor-cores 1 jobs/gram.py data/x.npy --method exact"
    pythons = "--conf spark.pyspark.python=/usr/bin/python3 --conf spark.pyspark.driver.python=/opt/venv/bin/python"
    said = cluster.finish(cluster.submit(*pythons.split(), *job.split()), 1)
    assert "sparkmm: An executor's Python lacks the package numpy" in said
    private = "cp data/x.npy /tmp && spark-submit --total-executor-cores 1 jobs/gram.py /tmp/x.npy --method exact"
    said = cluster.run(
        "run", "--rm", "-T", "--entrypoint", "sparkmm-container", "submit", "sh", "-c", private, status=1
    )
    assert "sparkmm: /tmp/x.npy cannot be seen on" in said
    assert "\tat " not in said


def test_the_example_notebook(cluster):
    cluster.run(*in_notebook("jupyter", "execute", "data/tour.ipynb", "--output", "ran"))
    outputs = [
        out for cell in json.loads((cluster.data / "ran.ipynb").read_text())["cells"] for out in cell.get("outputs", [])
    ]
    assert sum("image/png" in out.get("data", {}) for out in outputs) == 5
    apps = cluster.get("master", 8080, "/json/")
    assert "sparkmm" in [app["name"] for app in apps["completedapps"] + apps["activeapps"]]


def test_a_job_runs_on_both_workers_and_survives_the_loss_of_one(cluster, x):
    job = cluster.submit("data/programs/faults.py", "killed worker")
    try:
        cluster.wait_for(job, (cluster.data / "faults/kill me").exists)
        victim = (cluster.data / "faults/kill me").read_text()
        assert victim in cluster.workers()
        docker("kill", victim)
        cluster.finish(job)
    finally:
        cluster.run("up", "-d")
    assert_unchanged(cluster, x, ["killed worker"])


def client_without_spark(folder):
    """A Python with pyspark-client, of the server's version, in place of pyspark. The rest is borrowed."""
    borrowed, installed = folder / "borrowed", Path(np.__file__).parents[1]
    borrowed.mkdir()
    for path in installed.iterdir():
        if not path.name.startswith(("pyspark", "py4j", "findspark")):
            (borrowed / path.name).symlink_to(path)
    wanted = f"pyspark-client=={pyspark.__version__}"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", folder / "client", wanted], check=True
    )
    return {
        "PYTHONPATH": os.pathsep.join(map(str, [folder / "client", ROOT, borrowed])),
        "HOME": str(folder),
        "PATH": "",
    }


def test_a_client_with_no_java_works_on_the_connect_servers_files(cluster, x, tmp_path):
    """It comes last, as the server then keeps its executors for a while."""
    theirs = docker(
        "exec", cluster.containers("connect")[0]["Id"], "python", "-c", "import sys; print(sys.version_info[:2])"
    )
    if theirs.strip() != str(sys.version_info[:2]):
        pytest.skip("a client needs the server's minor version of Python")
    environment, url = client_without_spark(tmp_path), f"sc://{cluster.address('connect', 15002)}"

    def sparkmm(*arguments, status=0, **more):
        command = [sys.executable, "-S", "-m", "sparkmm", *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | more, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == status, done.stderr
        return done.stdout or done.stderr

    sparkmm("prepare", "data/x.npy", "-o", "data/store", "--master", url)
    job = "gram data/store --method hybrid --seed 1 -o data/remote.npy --json".split()
    facts = json.loads(sparkmm(*job, SPARK_REMOTE=url))
    assert facts["engine"] == "spark"
    assert 0 < distance(np.load(cluster.data / "remote.npy"), x.T @ x) < facts["error_bound"]
    assert "only a client" in sparkmm("norm", str(cluster.data / "x.npy"), "--engine", "spark", status=1)
