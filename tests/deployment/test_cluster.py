"""The Compose cluster, really built and started: the demo, jobs, the notebook and a killed worker."""

import json
import os
import re
import urllib.error

import numpy as np
import pytest

from tests.deployment.compose import docker, in_notebook, new_cluster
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
    assert [container["State"]["Health"]["Status"] for container in cluster.containers()] == ["healthy"] * 4
    assert cluster.get("master", 8080, "/json/")["aliveworkers"] == 2


def test_only_the_web_pages_are_published_and_jupyter_needs_its_token(cluster):
    ports = [(port, bound) for c in cluster.containers() for port, bound in c["NetworkSettings"]["Ports"].items()]
    published = sorted((port, binding["HostIp"]) for port, bound in ports for binding in bound or [])
    assert published == [("8080/tcp", "127.0.0.1"), ("8888/tcp", "127.0.0.1")]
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
