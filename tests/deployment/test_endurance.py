"""The Compose cluster's long runs: waiting for executors, the other faults, many calls, and large matrices."""

import json
import re

import pytest

import sparkmm
from benchmarks.accuracy import on_driver
from tests.deployment.compose import COMPOSE, docker, in_notebook, new_cluster
from tests.deployment.faults import assert_unchanged
from tests.support import assert_close, within

# These bring back Java's usual collector and compiler, for runs that measure memory or are long enough to gain by them.
USUAL_COLLECTOR = "-XX:-UseSerialGC"
USUAL_OPTIONS = f"{USUAL_COLLECTOR} -XX:TieredStopAtLevel=4"
USUAL_JAVA = ["--driver-java-options", USUAL_OPTIONS, "--conf", f"spark.executor.extraJavaOptions={USUAL_OPTIONS}"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with new_cluster(tmp_path_factory.mktemp("cluster"), COMPOSE, "start-cluster") as made:
        yield made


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
    """The program checks that each fault did happen."""
    faults = ["failed tasks", "speculation", "lost executor"]
    speculation = ["spark.speculation=true", "spark.speculation.quantile=0.5", "spark.speculation.minTaskRuntime=8s"]
    settings = [word for setting in speculation for word in ("--conf", setting)]
    cluster.finish(cluster.submit(*settings, "data/programs/faults.py", *faults))
    assert_unchanged(cluster, x, faults)
    for fault in ("failed tasks", "speculation"):
        assert_close(sparkmm.read(cluster.data / f"faults/{fault}.store"), x, 0)


def test_a_driver_killed_while_writing_leaves_the_earlier_output_whole(cluster, x):
    job = cluster.submit("data/programs/interrupted.py", name=f"{cluster.name}-writer")
    folder = cluster.data / "interrupted"
    cluster.wait_for(job, lambda: len(list(folder.glob("stuck-*"))) == 3)
    drafts = [".out.parquet.*.tmp/*", ".out.npy.*.tmp/*"]
    assert within(60, lambda: all(any(folder.glob(pattern)) for pattern in drafts))
    assert within(60, lambda: len({path.parent for path in folder.glob("out.store/write-*/*.values.npy")}) == 2)
    docker("kill", f"{cluster.name}-writer")
    cluster.finish(job, 137)
    for name in ("out.parquet", "out.npy", "out.store"):
        assert_close(sparkmm.read(folder / name), x[:100], 0)


def test_200_calls_leave_memory_and_storage_flat(cluster, x):
    cluster.finish(cluster.submit("--driver-java-options", USUAL_COLLECTOR, "data/programs/endurance.py"), timeout=1800)
    early, late = json.loads((cluster.data / "endurance.json").read_text())
    print(early, late)
    for name in ("cached", "scratch files", "threads"):
        assert late[name] <= early[name] + 2, name
    assert late["storage bytes"] < early["storage bytes"] + 1e6  # caches and broadcasts
    # Keeping each call's rows or result would add hundreds of megabytes.
    assert late["python bytes"] < early["python bytes"] + 30e6
    assert late["heap bytes"] < early["heap bytes"] + 30e6


def test_more_data_than_the_executors_have_memory(cluster):
    small = "--executor-memory 512m --total-executor-cores 2".split()
    job = cluster.submit(*USUAL_JAVA, *small, "data/programs/large.py", "wide")
    assert "spilled to disk" in cluster.finish(job, timeout=1800)


def test_a_hundred_million_rows_with_a_small_driver(cluster):
    job = cluster.submit(*USUAL_JAVA, "--driver-memory", "512m", "data/programs/large.py", "long")
    assert int(re.search(r"driver peak (\d+) MB", cluster.finish(job, timeout=1800))[1]) < 1000


def test_400_000_rows_against_400_000_on_two_small_executors(cluster):
    small = "--executor-memory 1g --total-executor-cores 2".split()
    said = cluster.finish(cluster.submit(*USUAL_JAVA, *small, "data/programs/nearest.py"), timeout=1800)
    found = re.findall(r"> (by queries|in meetings), worker peak (\d+) MB", said)
    assert [route for route, _ in found] == ["by queries", "in meetings"]
    assert 100 < int(found[0][1]) < 1000  # the second peak may be that of new workers, which did not search
