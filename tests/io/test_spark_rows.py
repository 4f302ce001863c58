"""Rows that come from Spark: their ids, their order, and how often they are read."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.mllib.linalg.distributed import CoordinateMatrix, IndexedRowMatrix, RowMatrix
from pyspark.sql import functions as F
from scipy import sparse
from sklearn.decomposition import PCA

import sparkmm
from sparkmm.algorithms import select
from sparkmm.distributed import order
from sparkmm.engine.rdd import mllib, ordering
from tests.support import assert_close, indexed, skewed


def test_ids_from_spark_only_name_the_rows(spark, sc, rng):
    x = rng.normal(50, 2, (200, 3))
    frame = spark.createDataFrame(sc.parallelize(x.tolist(), 2), "a double, b double, c double")
    A = sparkmm.matrix(frame.withColumn("id", F.monotonically_increasing_id())).cache()
    assert A.shape[0] > 2**33
    assert_close(sparkmm.correlation(A), np.corrcoef(x, rowvar=False))
    options = {"method": "dkm", "samples": 50, "rng": 1}
    assert_close(sparkmm.covariance(A, **options), sparkmm.covariance(x, **options))
    scores = sparkmm.pca(A, 1).transform(A).to_dataframe().orderBy("index").collect()
    assert scores[100]["index"] == 2**33
    assert_close(np.abs([row["values"] for row in scores]), np.abs(PCA(1).fit_transform(x)))
    nearest = sparkmm.cosine_similarity(A.T).top_k(1, diagonal=False).orderBy("row").collect()
    unit, ids = x / np.linalg.norm(x, axis=1)[:, None], np.array([row["index"] for row in scores])
    assert [row.column for row in nearest] == ids[np.argmax(unit @ unit.T - np.eye(200), axis=1)].tolist()


def test_ids_that_are_made_after_a_shuffle_are_pinned(spark):
    frame = spark.range(0, 40, 1, 2).select((F.col("id") + 50.0).alias("a"), (F.col("id") % 7 + 50.0).alias("b"))
    numbered = frame.repartition(3).withColumn("id", F.monotonically_increasing_id())
    assert ordering.changes_between_readings(numbered)
    assert not ordering.changes_between_readings(frame.withColumn("id", F.monotonically_increasing_id()))
    assert_close(sparkmm.covariance(numbered), np.cov([np.arange(40), np.arange(40) % 7]))


def test_an_indexed_row_matrix_with_gaps(sc, rng):
    x = rng.normal(50, 2, (20, 2))
    A = sparkmm.matrix(IndexedRowMatrix(sc.parallelize([(3 * i, row) for i, row in enumerate(x)], 2), numRows=70))
    assert A.shape == (70, 2)
    assert_close(sparkmm.covariance(A), np.cov(x, rowvar=False))


def test_an_rdd_with_gaps_and_repeats(sc):
    rows = [(4, [1.0, 0.0]), (4, [2.0, 5.0]), (9, [0.0, 0.0]), (2, [7.0, 1.0]), (4, [1.0, 1.0])]
    with pytest.warns(UserWarning, match="2 rows whose id an earlier row has too, such as 4"):
        C = sparkmm.covariance(sc.parallelize(rows, 2))
    assert_close(C, np.cov([[7, 1], [4, 6], [0, 0]], rowvar=False))


def test_rows_of_a_dataframe_that_share_an_id_stay_apart(spark):
    rows = [(7, Vectors.sparse(2, [0], [9.0])), (7, Vectors.sparse(2, [], [])), (8, Vectors.dense([2.0, 3.0]))]
    A = sparkmm.matrix(spark.createDataFrame(rows, ["id", "v"]))
    assert A.row_labels.tolist() == [7, 7, 8]
    assert_close(A, [[9, 0], [0, 0], [2, 3]])


def test_a_pandas_index_that_spark_read_is_not_a_feature(spark):
    frame = spark.createDataFrame([(1.5, 30), (2.5, 10)], "x double, __index_level_0__ long").repartition(2)
    A = sparkmm.matrix(frame)
    assert A.to_pandas()["x"].to_dict() == {30: 1.5, 10: 2.5}
    assert_close(sparkmm.multiply(A.T, pd.DataFrame({"y": [1.0, 100]}, [10, 30])), [[152.5]])  # by label, in any order


def verdict(found):
    return "refused" if order.is_arbitrary(found) else "warned" if order.doubt(found) else "trusted"


def test_which_orders_are_trusted(spark, sc, tmp_path):
    for number in range(2):
        pd.DataFrame({"k": [number, number + 2], "group": 1}).to_parquet(tmp_path / f"{number}.parquet")
    both, one = spark.read.parquet(str(tmp_path)), spark.read.parquet(str(tmp_path / "0.parquet"))
    listed = sc.parallelize([(2,), (1,)], 2)
    frames = {
        "trusted": [
            one.where("k > 0"),
            one.union(spark.read.parquet(str(tmp_path / "1.parquet"))),
            both.orderBy(F.desc("k")).select("group"),
            one.sortWithinPartitions("k"),
            spark.createDataFrame(listed, "k long"),
        ],
        "warned": [
            both.orderBy("group"),
            spark.range(0, 4, 1, 2).sortWithinPartitions("id"),
            spark.createDataFrame(listed.repartition(2), "k long"),
        ],
        "refused": [both, both.sortWithinPartitions("k"), both.orderBy("k").union(both), one.orderBy(F.rand())],
    }
    for expected, cases in frames.items():
        assert [verdict(ordering.of_frame(frame)) for frame in cases] == [expected] * len(cases)
    with pytest.raises(sparkmm.DataError, match=r"no set row order.*several files.*row="):
        sparkmm.multiply(np.ones((1, 4)), sparkmm.matrix(both.sortWithinPartitions("k").select("k")))

    (tmp_path / "lines.txt").write_text("1\n2\n3\n")
    from_text = RowMatrix(sc.textFile(str(tmp_path / "lines.txt"), 2).map(lambda line: [float(line)]))
    assert verdict(mllib.row_order(from_text)) == "trusted"


def test_a_coordinate_matrix_loses_its_order_as_a_row_matrix(sc):
    rows = CoordinateMatrix(sc.parallelize([(i, 0, i + 1.0) for i in range(6)], 2)).toRowMatrix()
    A = sparkmm.matrix(rows)
    assert_close(sparkmm.gram(A), [[91]])
    with pytest.raises(sparkmm.DataError, match=r"no set row order.*shuffled"):
        sparkmm.multiply(A.T, np.arange(6.0))


def test_a_database_table_is_paired_with_a_warning(spark, tmp_path):
    spark.sparkContext._jvm.java.lang.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    database = "jdbc:derby:memory:rows;create=true"
    spark.range(1, 4, 1, 1).selectExpr("cast(id as double) as x").write.jdbc(database, "numbers")
    A = sparkmm.matrix(spark.read.jdbc(database, "numbers"))
    for M in (A, sparkmm.prepare(A, tmp_path / "store")):
        with pytest.warns(UserWarning, match="paired by position.*database"):
            assert_close(sparkmm.multiply(M.T, np.array([1.0, 10, 100])), [[321]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_close(sparkmm.gram(A), [[14]])


def counted(sc, x, partitions=3):
    """An RDD of x's rows, and a function that tells how often it has been read."""
    seen = sc.accumulator(0)
    rows = indexed(sc, x, partitions) if isinstance(x, np.ndarray) else sc.parallelize(list(enumerate(x)), partitions)
    return rows.map(lambda pair: (seen.add(1), pair)[1]), lambda: seen.value / len(x)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "select", "samples": 200},
        {"method": "select", "rtol": 0.2},
        {"method": "countsketch", "eps": 0.5, "repetitions": 3},
        {"method": "gaussian", "samples": 50},
    ],
)
def test_a_one_pass_method_reads_an_rdd_once(sc, rng, options):
    x = skewed(rng, 300, 4, rank=1)
    rows, reads = counted(sc, x)
    G = sparkmm.gram(rows, rng=1, **options)
    assert (G.passes, reads()) == (1, 1)
    assert_close(G, sparkmm.gram(x, rng=1, **options))


def test_a_sketch_reads_an_rdd_of_mixed_vectors_once(sc, rng):
    x = skewed(rng, 30, 4)
    rows, reads = counted(sc, [row if i < 10 else sparse.csr_array(row[None]) for i, row in enumerate(x)])
    S = sparkmm.sketch(rows, 8, offset=5, rng=1)
    assert (S.is_sparse, reads()) == (True, 1)
    assert_close(S, sparkmm.sketch(x, 8, offset=5, rng=1))


def test_a_sample_that_is_cut_down_to_fit_still_takes_one_read(sc, rng, monkeypatch):
    monkeypatch.setattr(select, "_FIRST_BYTES", 2**17)
    x = np.abs(skewed(rng, 4000, 8, rank=1))
    rows, reads = counted(sc, x)
    G = sparkmm.gram(rows, method="select", rtol=0.05, rng=1)
    assert (G.passes, reads()) == (1, 1)
    assert 1024 < G.samples < 2000
    assert_close(G, sparkmm.gram(x, method="select", samples=G.samples, rng=1))


def test_passes_counts_every_read(sc, rng):
    x = skewed(rng, 60, 3)
    for call, options, expected in [
        (sparkmm.gram, {"method": "exact"}, 1),
        (sparkmm.covariance, {}, 1),
        (sparkmm.pca, {"k": 1}, 1),
        (sparkmm.gram, {"method": "dkm", "samples": 20}, 3),
    ]:
        rows, reads = counted(sc, x, 2)
        assert call(rows, **options).passes == reads() == expected


def test_repeated_ids_are_added_before_a_one_pass_method_weighs_them(sc):
    with pytest.warns(UserWarning, match="were added up"):
        G = sparkmm.gram(sc.parallelize([(0, [1.0]), (0, [2.0])], 2), method="select", samples=5)
    assert_close(G, [[9]])
    assert G.passes == 2
