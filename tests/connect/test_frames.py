"""DataFrames and tables on a real Spark Connect server."""

import warnings

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from benchmarks.workloads import as_lists
from sparkmm.cli import main
from sparkmm.engine.connect.plans import Plan
from tests.support import assert_close, scattered, skewed

SAMPLED = {"method": "dkm", "samples": 60, "rng": 1}


@pytest.fixture
def x(rng):
    return skewed(rng, 300, 4)


@pytest.fixture
def frame(spark, x):
    return spark.createDataFrame(pa.table({"values": as_lists(x)}))


@pytest.fixture
def forbidding(monkeypatch):
    """As on a serverless service, which refuses caches, checkpoints and settings."""
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect import conf, dataframe

    def refuse(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED] This server does not allow that.")

    for kind, names in [(dataframe.DataFrame, "persist localCheckpoint"), (conf.RuntimeConf, "set unset")]:
        for name in names.split():
            monkeypatch.setattr(kind, name, refuse)


def test_frames_go_in_and_come_out_with_the_answer_that_the_seed_gives_anywhere(frame, x):
    X = sparkmm.matrix(frame)
    found, expected = sparkmm.gram(X, **SAMPLED), sparkmm.gram(x, **SAMPLED)
    assert_close(found, expected)
    assert (found.engine, found.error_bound) == ("spark", pytest.approx(expected.error_bound))
    product = (X @ sparkmm.matrix(x[:4])).to_dataframe().coalesce(1).toPandas().sort_values("index")
    assert_close(np.stack(product["values"]), x @ x[:4])
    with pytest.raises(sparkmm.SparkError, match=r"to_mllib\(\) needs classic Spark.*to_dataframe"):
        X.to_mllib()


def test_a_frame_that_only_scans_parquet_is_read_from_its_files_in_sparks_order(spark, tmp_path, rng):
    x = rng.normal(size=(200, 40))
    for number, rows in enumerate(np.split(np.arange(200), [30, 120])):
        table = pa.table({"k": rows % 3, "values": as_lists(x[rows])})
        pq.write_table(table, tmp_path / f"{number}.parquet")
    whole = spark.read.parquet(str(tmp_path))
    for frame in (whole.select("values"), whole.where("k > 0").selectExpr("values as renamed")):
        X = sparkmm.matrix(frame)
        assert "read straight from its Parquet files" in X._labelled.notes
        assert_close(X, np.array([row[0] for row in frame.collect()]))


def test_vectors_of_mllib_and_a_bad_value(spark):
    from pyspark.ml.linalg import Vectors

    rows = [(Vectors.dense([1.0, 2.0]),), (Vectors.sparse(2, [1], [3.0]),)]
    assert_close(sparkmm.matrix(spark.createDataFrame(rows, ["features"])), [[1, 2], [0, 3]])
    with pytest.raises(sparkmm.DataError, match="null in row 1, column 'a'"):
        sparkmm.gram(spark.createDataFrame([(1.0,), (None,)], "a double"), method="exact")


def test_only_an_order_that_the_plan_shows_is_trusted(spark, tmp_path):
    numbers = spark.range(0, 20, 1, 2).selectExpr("id * 1.0d as a", "id % 2 * 1.0d as b")
    numbers.write.parquet(str(tmp_path / "two"))

    def verdict(frame):
        order = Plan(frame).order()
        is_doubted = order is not None and (order.holds is None or order.holds())
        return "trusted" if not is_doubted else "refused" if order.arbitrary else "warned"

    cases = {
        "trusted": [numbers.where("a > 2").limit(5), numbers.repartition(2).sort("a"), spark.createDataFrame([(1,)])],
        "warned": [numbers.sort("b"), numbers.sort("a").drop("a"), numbers.sortWithinPartitions("a")],
        "refused": [numbers.repartition(2), numbers.selectExpr("rand()"), spark.read.parquet(str(tmp_path / "two"))],
    }
    assert {name: list(map(verdict, frames)) for name, frames in cases.items()} == {name: [name] * 3 for name in cases}
    with pytest.raises(sparkmm.DataError, match="Repartition"):
        sparkmm.multiply(sparkmm.matrix(numbers.repartition(2)).T, np.ones((20, 2)))


def test_a_random_step_is_seen_where_the_text_of_the_plan_is_cut_short(spark):
    wide = [f"id + {i} as c{i}" for i in range(40)]
    assert Plan(spark.range(3).selectExpr(*wide)).is_deterministic
    assert not Plan(spark.range(3).selectExpr(*wide, "rand() as last")).is_deterministic


@pytest.mark.usefixtures("forbidding")
def test_without_caches_or_settings_the_answers_are_the_same(spark, frame, x, rng):
    X = sparkmm.matrix(frame).cache()
    assert_close(sparkmm.gram(X, **SAMPLED), sparkmm.gram(x, **SAMPLED))
    shuffled = sparkmm.matrix(frame.repartition(3))
    assert_close(sparkmm.gram(shuffled, **SAMPLED), sparkmm.gram(shuffled.to_numpy(), **SAMPLED))
    y = scattered(rng, 30, 5, 0.5).tocoo()
    entries = spark.createDataFrame(pandas.DataFrame({"row": y.row, "column": y.col, "value": y.data}))
    assert_close(sparkmm.gram(sparkmm.matrix(entries, shape=y.shape), method="exact"), y.T @ y)


@pytest.mark.usefixtures("forbidding")
def test_rows_that_cannot_be_pinned_and_then_change_are_refused(spark):
    changing = spark.range(0, 50, 1, 2).selectExpr("rand(1) * unix_micros(now()) % 1000 as a")
    with pytest.raises(sparkmm.DataError, match=r"changed between two readings.*row="):
        sparkmm.gram(sparkmm.matrix(changing), **SAMPLED)


def test_the_sessions_settings_are_left_as_they_were(spark, rng):
    before = spark.conf.getAll
    wide = spark.createDataFrame(pa.table({"values": as_lists(x := rng.normal(size=(5, 500)))}))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_close(sparkmm.matrix(wide), x)
    assert spark.conf.getAll == before


def test_a_command_reads_a_table_and_writes_one(spark, server, x, capsys):
    spark.createDataFrame(pandas.DataFrame(x, columns=list("zayb"))).createOrReplaceTempView("features")
    command = ["covariance", "features", "--method", "exact", "-o", "covariances", "--output-format", "table"]
    assert [main([*command, "--master", server.url]) for _ in range(2)] == [0, 1]
    assert "The table covariances exists" in capsys.readouterr().err
    expected = pandas.DataFrame(x, columns=list("zayb")).cov()
    pandas.testing.assert_frame_equal(
        sparkmm.read("covariances").to_pandas(), expected, check_column_type=False, check_index_type=False
    )


def test_a_cached_matrix_is_refused_once_its_table_has_been_written(spark):
    rows = spark.range(5).selectExpr("id", "id * 2.0d as a")
    rows.write.saveAsTable("changing")
    X = sparkmm.matrix(spark.table("changing").selectExpr("id", "a + 1 as a"), row="id").cache()
    rows.selectExpr("id + 5", "a").write.insertInto("changing")
    with pytest.raises(sparkmm.DataError, match="have changed since the matrix was made"):
        sparkmm.gram(X, method="exact")


def test_a_plan_that_cannot_be_read_counts_against_the_frame(spark):
    plan = Plan(spark.range(5).selectExpr("id", "rand() as a").where("cast(id as string) != 'a\\nb'"))
    assert (plan.is_readable, plan.moves_rows, plan.has_settled_rows) == (False, True, False)


def test_rows_from_the_client_are_written_as_distinct_parts(spark, x, tmp_path):
    frame = spark.createDataFrame(pa.table({"id": np.arange(len(x)), "values": as_lists(x)}))
    sparkmm.matrix(frame).write(tmp_path / "x.parquet")
    assert_close(sparkmm.read(tmp_path / "x.parquet"), x)
