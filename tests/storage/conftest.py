import shlex

import pytest

from sparkmm.engine.rdd import session
from tests.io import routes
from tests.storage import s3


@pytest.fixture(scope="session")
def s3_server():
    with s3.running() as started:
        yield started


@pytest.fixture
def configure(engine, on_connect, request, monkeypatch):
    """Gives Spark some of Hadoop's settings, and nobody else. Without Spark, they are a future session's."""
    given = {}

    def for_a_new_session(settings):
        given.update(settings)
        words = [word for name, value in given.items() for word in ("--conf", f"spark.hadoop.{name}={value}")]
        monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", shlex.join([*words, "pyspark-shell"]))

    if engine == "local":
        monkeypatch.setattr(session, "active", lambda: None)
        return for_a_new_session
    spark = request.getfixturevalue("spark")
    conf, start = (spark.conf, "spark.hadoop.") if on_connect else (spark.sparkContext._jsc.hadoopConfiguration(), "")

    def for_this_session(settings):
        for name, value in settings.items():
            conf.set(start + name, value)
            request.addfinalizer(lambda name=name: conf.unset(start + name))

    return for_this_session


@pytest.fixture
def bucket(s3_server, configure):
    made = s3.Bucket(*s3_server)
    configure(made.settings)
    return made


@pytest.fixture
def mount(spark, on_connect, request, tmp_path):
    """The URI of a folder that only Spark reaches, and the local folder behind it."""
    if not on_connect:
        return f"{routes.mounted(tmp_path)}/data", tmp_path
    (folder := request.getfixturevalue("server").mounted / tmp_path.name).mkdir()
    return f"viewfs://mount/data/{folder.name}", folder
