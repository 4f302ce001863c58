import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import sparkmm
from sparkmm.algorithms import costs
from sparkmm.engine.rdd import session
from tests import workers
from tests.connect import server as connect_server
from tests.storage import s3
from tests.support import QUICK_JVM

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Between them, these use each operation of the engine and each route to storage.
CORE_ON_CONNECT = [
    "tests/connect/",
    "test_each_method_of_the_product[connect-hybrid]",
    "test_every_way_of_holding_the_operands[connect-True-False]",
    "test_statistics_and_pca_with_absent_rows",
    "test_a_range_of_a_store_that_tasks_have_summarised",
    "test_q_is_orthonormal_at_a_condition_number_of_1e12",
    "test_rows_with_ids_have_gaps_and_slices",
    "test_the_statistics_of_a_real_file_with_gaps[connect-MNIST]",
    "test_a_cache_is_used_until_it_is_freed",
    "test_a_sampled_search_through_meetings",
    "test_parts_of_parquet_are_written_replaced_and_checked",
    "test_a_store_is_written_appended_to_and_sampled[scattered]",
    "test_with_keys_only_in_sparks_settings_everything_is_read_and_written[spark]",
]


def pytest_addoption(parser):
    about = "where to run the tests that work on either engine but are written once, such as those of the readers"
    about += ". With connect, those of behaviour run on a Spark Connect server, and so do those in tests/connect."
    parser.addoption("--engine", choices=("local", "spark", "connect"), default="local", help=about)


def pytest_configure():
    """For the processes that the tests start. They share the cores, and end before the JVM's best compiler pays."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("SPARK_SUBMIT_OPTS", QUICK_JVM)
    os.environ["SPARKMM_SPEEDS"] = "32,64,1"  # so that the planner chooses alike on every machine
    os.environ.update(s3.ENVIRONMENT)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in CORE_ON_CONNECT):
            item.add_marker("core")


def pytest_ignore_collect(collection_path, config):
    """One process cannot have both kinds of session."""
    return True if collection_path.name == "connect" and config.getoption("engine") != "connect" else None


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with connect_server.running(tmp_path_factory.mktemp("server")) as started:
        yield started


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    """One session for the whole suite, with Python workers that start quickly."""
    if request.config.getoption("engine") == "connect":
        started = sparkmm.session(master=request.getfixturevalue("server").url)
        yield started
        started.stop()
        return
    settings = {"spark.driver.memory": "2g", "spark.sql.shuffle.partitions": 2}
    with session.for_command("local[2]"):  # for its quicker sockets
        started = sparkmm.session(**settings)
    started.sparkContext.pythonExec = str(workers.launcher(tmp_path_factory.mktemp("workers")))
    yield started


@pytest.fixture(autouse=True)
def engine(request, monkeypatch):
    """The name of the engine that the test runs on. Only a test that asks for Spark may use it."""
    if request.path.parent.name == "deployment":
        return None
    name = getattr(request, "param", None)
    if name is None:
        by_option = request.config.getoption("engine") if request.path.parent.name != "maths" else "local"
        name = "spark" if "spark" in request.fixturenames or by_option == "connect" else by_option
    if name == "spark":
        request.getfixturevalue("spark")
        monkeypatch.delenv("SPARKMM_ENGINE", raising=False)
    else:
        monkeypatch.setenv("SPARKMM_ENGINE", "local")  # an earlier test may have left the session running
        monkeypatch.setattr(session, "context", lambda: pytest.fail("This test used Spark without asking for it."))
    return name


@pytest.fixture
def on_connect(request):
    return request.config.getoption("engine") == "connect"


@pytest.fixture
def sc(spark, on_connect):
    if on_connect:
        pytest.skip("Spark Connect has no RDDs")
    return spark.sparkContext


@pytest.fixture(scope="session")
def shared():
    """A folder of public matrices and other projects' format tests. CONTRIBUTING.md lists them."""
    folder = os.environ.get("SPARKMM_TEST_DATA")
    if not folder:
        pytest.skip("SPARKMM_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def real_matrices(shared):
    from benchmarks import workloads

    return workloads.real_matrices()


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def slow_arithmetic(monkeypatch):
    """Make the planner treat a small matrix as it would a wide one."""
    monkeypatch.setenv("SPARKMM_SPEEDS", "0.1,0.2,1")


@pytest.fixture
def on_executors(monkeypatch):
    """Sum a sample on the executors, as happens when it is large."""
    monkeypatch.setattr(costs, "place_of_sum", lambda a, b, rows: "executors")
