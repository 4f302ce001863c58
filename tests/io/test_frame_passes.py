"""How often a DataFrame is read, when it is pinned, and when it is read as its files."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from benchmarks.workloads import as_lists
from sparkmm.engine.rdd import frames
from sparkmm.io import scanned
from tests.support import assert_close, skewed

AS_FILES = "read straight from its Parquet files"


@pytest.fixture
def pins(monkeypatch):
    made, pinned = [], frames._pinned
    monkeypatch.setattr(frames, "_pinned", lambda frame: made.append(frame) or pinned(frame))
    return made


@pytest.fixture
def x(rng):
    return skewed(rng, 900, 40) + 5


@pytest.fixture
def folder(tmp_path, x):
    """Files of several sizes and row groups, so that Spark's order is not that of their names."""
    folder = tmp_path / "a table"
    folder.mkdir()
    for number, rows in enumerate(np.split(np.arange(900), [100, 600, 650])):
        table = pa.table({"n": rows, "day": [datetime.date(2020, 1, 1)] * len(rows), "v": as_lists(x[rows])})
        pq.write_table(table, folder / f"part-{number}.parquet", row_group_size=60)
    return folder


@pytest.fixture
def small_splits(spark):
    spark.conf.set("spark.sql.files.maxPartitionBytes", "70000")
    yield
    spark.conf.unset("spark.sql.files.maxPartitionBytes")


def rows_of(frame, name="v"):
    return np.array([row[name] for row in frame.collect()])


@pytest.mark.usefixtures("small_splits")
def test_a_scan_is_read_as_its_files_in_sparks_order(spark, folder, x, pins):
    whole = spark.read.parquet(str(folder))
    assert not np.array_equal(rows_of(whole), x)
    for frame, name in [
        (whole, "v"),
        (whole.select(whole.v.alias("other")), "other"),
        (whole.where("n % 7 != 3 and (n < 130 or n > 260)").select("v"), "v"),
        (whole.where("v[0] > 5"), "v"),
    ]:
        X = sparkmm.matrix(frame)
        assert AS_FILES in X._notes
        assert np.array_equal(X.to_numpy(), rows_of(frame, name))
    assert not pins
    with pytest.raises(sparkmm.DataError, match="no set row order"):
        sparkmm.multiply(sparkmm.matrix(whole).T, x)


def test_ids_and_sparse_vectors_of_a_filtered_scan(spark, tmp_path, x):
    from pyspark.ml.linalg import DenseVector, SparseVector

    x[::3, 1:] = 0
    vectors = [DenseVector(row) if i % 3 else SparseVector(40, [0], row[:1]) for i, row in enumerate(x[:90])]
    spark.createDataFrame(list(enumerate(vectors)), ["id", "v"]).coalesce(1).write.parquet(str(tmp_path / "t"))
    filtered = spark.read.parquet(str(tmp_path / "t")).where("id % 4 != 1")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanned, "_LEAST_FILTERED_ROW_BYTES", 0)
        X = sparkmm.matrix(filtered)
    assert AS_FILES in X._notes
    assert_close(sparkmm.covariance(X), np.cov(x[:90][np.arange(90) % 4 != 1], rowvar=False))


def test_what_the_files_alone_would_give_differently_goes_through_spark(spark, tmp_path, folder, x):
    whole = spark.read.parquet(str(folder))
    pq.write_table(pa.table({"a": np.arange(3, dtype=np.uint8), "b": [1.0, 2, 4]}), tmp_path / "unsigned.parquet")
    (tmp_path / "keyed/k=7").mkdir(parents=True)
    pq.write_table(pa.table({"b": [1.0, 2, 4]}), tmp_path / "keyed/k=7/part.parquet")
    cached = whole.select("v").cache()
    for frame, expected in [
        (whole.selectExpr("transform(v, e -> 2 * e) as v"), 2 * rows_of(whole)),
        (cached, rows_of(cached)),
        (spark.read.parquet(str(tmp_path / "unsigned.parquet")), [[0, 1], [1, 2], [2, 4]]),
        (spark.read.parquet(str(tmp_path / "keyed")), [[1, 7], [2, 7], [4, 7]]),
    ]:
        X = sparkmm.matrix(frame, layout="grid")
        assert AS_FILES not in X._notes
        assert_close(X, expected)
    cached.unpersist()


def counted_frame(spark, x):
    """A DataFrame that no scan can stand for, and a function that tells how many rows it has given since last time."""
    given = spark.sparkContext.accumulator(0)
    frame = spark.createDataFrame(
        spark.sparkContext.parallelize(x.tolist(), 3).map(lambda row: (given.add(1), (row,))[1]), "v array<double>"
    )

    def taken():
        count, given.value = given.value, 0
        return count

    return frame, taken


def test_a_call_that_needs_no_order_reads_the_rows_once_and_pins_nothing(spark, x, pins):
    (frame, taken), covariance = counted_frame(spark, x), np.cov(x, rowvar=False)
    for call, truth in [
        (lambda: sparkmm.gram(frame), x.T @ x),
        (lambda: sparkmm.correlation(frame), np.corrcoef(x, rowvar=False)),
        (lambda: sparkmm.covariance(frame), covariance),
    ]:
        assert_close(call(), truth)
        assert len(x) <= taken() <= len(x) * 4 / 3  # its width is that of its first row, which starts one partition
    C = sparkmm.covariance(frame, method="rounded")
    assert (C.method, C.observations, len(pins)) == ("rounded", 900, 0)
    assert 0 < C.check().frobenius < C.error_bound


def test_the_rows_are_pinned_once_their_order_is_needed(spark, folder, pins):
    frame = spark.read.parquet(str(folder)).selectExpr("reverse(v) as v")
    X, x = sparkmm.matrix(frame), rows_of(frame)
    found = sparkmm.pca(X, 2)
    assert (X.shape, len(pins)) == ((900, 40), 0)
    assert_close(found.transform(X), (x - x.mean(axis=0)) @ found.Vt.to_numpy().T)
    assert_close(X, x)
    assert len(pins) == 1


def test_rows_that_may_differ_between_readings_are_pinned_at_once(spark, folder, pins):
    whole = spark.read.parquet(str(folder)).select("v")
    for number, frame in enumerate([whole.where("rand() < 0.5"), whole.repartition(3).limit(100)]):
        assert sparkmm.covariance(frame).check().relative < 1e-12
        assert len(pins) == number + 1


def test_a_frame_that_has_changed_by_the_time_it_is_pinned_is_refused(spark, tmp_path):
    marker = tmp_path / "more"
    rows = spark.sparkContext.parallelize([0], 1).flatMap(lambda _: [(1.0 * i,) for i in range(3 + marker.exists())])
    found = sparkmm.covariance(spark.createDataFrame(rows, "a double"))
    marker.touch()
    with pytest.raises(sparkmm.DataError, match="had 3 rows when the matrix was made, and now has 4"):
        found.check()


def test_a_bad_value_is_named_by_its_row_although_the_rows_were_not_numbered(spark, tmp_path, x):
    x[700, 3] = np.nan
    pq.write_table(pa.table({"v": as_lists(x)}), tmp_path / "x.parquet")
    for frame in (
        counted_frame(spark, x)[0],
        sparkmm.matrix(spark.read.parquet(str(tmp_path / "x.parquet")).selectExpr("slice(v, 1, 9)")),
    ):
        with pytest.raises(sparkmm.DataError, match="NaN in row 700, column 3"):
            sparkmm.covariance(frame)


def test_the_factors_of_an_svd_come_from_one_reading_of_rows_that_change(spark):
    rows = spark.sparkContext.parallelize(range(60), 2).map(lambda _: (np.random.default_rng().random(4).tolist(),))
    U = sparkmm.svd(spark.createDataFrame(rows, "v array<double>"), 3).U.to_numpy()
    assert_close(U.T @ U, np.eye(3))


def test_lines_that_spark_drops_as_malformed_are_no_observations(spark, tmp_path):
    (tmp_path / "x.csv").write_text("1,2\n2,5\nbad,line\n6,1\n")
    frame = spark.read.schema("a double, b double").csv(str(tmp_path / "x.csv"), mode="DROPMALFORMED")
    assert_close(sparkmm.covariance(sparkmm.matrix(frame)), np.cov([[1, 2, 6], [2, 5, 1]]))


def test_a_count_that_the_rows_do_not_bear_out_is_refused(monkeypatch, spark, folder):
    monkeypatch.setattr(frames.ClassicFrame, "count", lambda frame: 905)
    X = sparkmm.matrix(spark.read.parquet(str(folder)).selectExpr("reverse(v)"))
    with pytest.raises(sparkmm.DataError, match="had 905 rows when the matrix was made, and now has 900"):
        sparkmm.covariance(X)
