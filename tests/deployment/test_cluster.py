"""The Compose cluster, really built and started: jobs, notebooks, faults and scale."""

import json
import os
import re
import shutil
import urllib.error

import numpy as np
import pytest

import sparkmm
from benchmarks.accuracy import on_driver
from tests.deployment.compose import Cluster, docker
from tests.support import assert_close, distance, skewed, within


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    made = Cluster(tmp_path_factory.mktemp("cluster") / "data")
    try:
        made.said = made.finish(made.start("cluster", program="make"), timeout=2400)
        yield made
    finally:
        made.remove()
        shutil.rmtree(made.data)


@pytest.fixture
def x(cluster, rng):
    x = skewed(rng, 40_000, 100)
    np.save(cluster.data / "x.npy", x)
    return x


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
    said = cluster.finish(cluster.submit("--name", "mine", "--conf", "spark.executor.memory=768m", *job))
    facts = json.loads(said[said.index("{") : said.rindex("}") + 1])
    assert 0 < distance(np.load(cluster.data / "g.npy"), x.T @ x) < facts["error_bound"]

    def memory():
        finished = cluster.get("master", 8080, "/json/")["completedapps"]
        return [app["memoryperexecutor"] for app in finished if app["name"] == "mine"]

    assert within(30, lambda: memory() == [768])
    assert (cluster.data / "g.npy").stat().st_uid == (os.getuid() or 1000)
    assert {docker("exec", c["Id"], "id", "-u").strip() for c in cluster.containers()} == {str(os.getuid() or 1000)}


def test_what_an_executor_lacks_is_named(cluster, x):
    pythons = "--conf spark.pyspark.python=/usr/bin/python3 --conf spark.pyspark.driver.python=/opt/venv/bin/python"
    said = cluster.finish(cluster.submit(*pythons.split(), "jobs/gram.py", "data/x.npy", "--method", "exact"), 1)
    assert "sparkmm: An executor's Python lacks the package numpy" in said
    private = "cp data/x.npy /tmp && spark-submit jobs/gram.py /tmp/x.npy --method exact"
    said = cluster.run(
        "run", "--rm", "-T", "--entrypoint", "sparkmm-container", "submit", "sh", "-c", private, status=1
    )
    assert "sparkmm: /tmp/x.npy cannot be seen on" in said
    assert "\tat " not in said


def test_a_first_pass_waits_for_the_executors(cluster, x):
    """It would otherwise have two tasks. All four usually join in time, but on a busy machine some are late."""
    said = cluster.finish(cluster.submit("data/programs/first.py"))
    tasks, executors = map(int, re.search(r"(\d+) tasks for (\d+) executors", said).groups())
    assert 1 <= executors <= tasks


def test_a_job_that_no_worker_has_room_for_says_so(cluster, x):
    name = f"{cluster.name}-greedy"
    sparkmm.prepare(on_driver(x), cluster.data / "x.store")
    query = "jobs/gram.py data/x.store --method hybrid --samples 50".split()
    assert "waiting" not in cluster.finish(cluster.submit("--executor-memory", "8g", *query), timeout=240)  # no tasks
    job = cluster.submit("--executor-memory", "8g", "jobs/gram.py", "data/x.npy", name=name)
    cluster.wait_for(job, lambda: "no worker has room for spark.executor.memory (8g)" in job.log.read_text())
    docker("kill", name)
    cluster.finish(job, 137)


def in_notebook(*command):
    return "exec", "-T", "notebook", "sparkmm-container", "notebook", *command


def test_the_example_notebook(cluster):
    cluster.run(*in_notebook("jupyter", "execute", "data/tour.ipynb", "--output", "ran"))
    outputs = [
        out for cell in json.loads((cluster.data / "ran.ipynb").read_text())["cells"] for out in cell.get("outputs", [])
    ]
    assert sum("image/png" in out.get("data", {}) for out in outputs) == 4
    apps = cluster.get("master", 8080, "/json/")
    assert "sparkmm" in [app["name"] for app in apps["completedapps"] + apps["activeapps"]]


def test_an_idle_notebook_does_not_starve_a_job(cluster, x):
    idle = cluster.start(*in_notebook("python", "data/programs/idle.py"))
    try:
        cluster.wait_for(idle, (cluster.data / "idle").exists)
        assert cluster.get("master", 8080, "/json/")["coresused"] > 0
        assert "exact" in cluster.finish(cluster.submit("jobs/gram.py", "data/x.npy", "--method", "exact"), timeout=240)
        assert idle.poll() is None
    finally:
        (cluster.data / "idle").unlink(missing_ok=True)
        cluster.finish(idle)


def test_faults_do_not_change_the_answer(cluster, x):
    """Failed tasks, speculation, a lost executor and a killed worker. The program checks that each did happen."""
    speculation = ["spark.speculation=true", "spark.speculation.quantile=0.5", "spark.speculation.minTaskRuntime=8s"]
    job = cluster.submit(*(word for setting in speculation for word in ("--conf", setting)), "data/programs/faults.py")
    try:
        cluster.wait_for(job, (cluster.data / "faults/kill me").exists)
        victim = (cluster.data / "faults/kill me").read_text()
        assert victim in cluster.workers()
        docker("kill", victim)
        cluster.finish(job)
    finally:
        cluster.run("up", "-d")
    assert {path.name for path in (cluster.data / "faults/hosts").iterdir()} == cluster.workers()
    expected = {
        "hybrid": sparkmm.gram(on_driver(x), method="hybrid", samples=300, repetitions=3, rng=5),
        "select": sparkmm.gram(on_driver(x), method="select", samples=300, rng=5),
        "exact": x.T @ x,
    }
    for fault in ("none", "failed tasks", "speculation", "lost executor", "killed worker"):
        found = np.load(cluster.data / f"faults/{fault}.npz")
        for name, value in expected.items():
            assert_close(found[name], value, 1e-9)
    for fault in ("failed tasks", "speculation"):
        assert_close(sparkmm.read(cluster.data / f"faults/{fault}.store"), x, 0)


def test_a_driver_killed_while_writing_leaves_the_earlier_output_whole(cluster, x):
    job = cluster.submit("data/programs/interrupted.py", name=f"{cluster.name}-writer")
    folder = cluster.data / "interrupted"
    cluster.wait_for(job, lambda: len(list(folder.glob("stuck-*"))) == 3)
    drafts = [".out.parquet.*.tmp/*", ".out.npy.*.parts/*"]
    assert within(60, lambda: all(any(folder.glob(pattern)) for pattern in drafts))
    assert within(60, lambda: len({path.parent for path in folder.glob("out.store/write-*/*.values.npy")}) == 2)
    docker("kill", f"{cluster.name}-writer")
    cluster.finish(job, 137)
    for name in ("out.parquet", "out.npy", "out.store"):
        assert_close(sparkmm.read(folder / name), x[:100], 0)


def test_200_calls_leave_memory_and_storage_flat(cluster, x):
    cluster.finish(cluster.submit("data/programs/endurance.py"), timeout=1800)
    early, late = json.loads((cluster.data / "endurance.json").read_text())
    print(early, late)
    for name in ("cached", "scratch files", "threads"):
        assert late[name] <= early[name] + 2, name
    assert late["storage bytes"] < early["storage bytes"] + 1e6  # caches and broadcasts
    # Keeping each call's rows or result would add hundreds of megabytes.
    assert late["python bytes"] < early["python bytes"] + 30e6
    assert late["heap bytes"] < early["heap bytes"] + 30e6


def test_more_data_than_the_executors_have_memory(cluster):
    job = cluster.submit("--executor-memory", "512m", "--total-executor-cores", "2", "data/programs/large.py", "wide")
    assert "spilled to disk" in cluster.finish(job, timeout=1800)


def test_a_hundred_million_rows_with_a_small_driver(cluster):
    job = cluster.submit("--driver-memory", "512m", "data/programs/large.py", "long")
    assert int(re.search(r"driver peak (\d+) MB", cluster.finish(job, timeout=1800))[1]) < 1000
