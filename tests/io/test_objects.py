"""RDDs, DataFrames and arrays as matrices."""

import random

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.mllib.linalg import Vectors as OldVectors
from pyspark.sql import functions as F
from scipy import sparse

import sparkmm
from tests.support import assert_close, indexed, skewed

X = np.array([[1.0, 0.0, 2.0], [0.0, 0.0, 0.0], [0.0, 3.5, 0.0]])


def mixed(vectors):
    return [vectors.dense(X[0]), vectors.sparse(3, [], []), vectors.sparse(3, [1], [3.5])]


@pytest.mark.parametrize(
    ("values", "schema", "is_sparse", "dtype"),
    [
        (X.tolist(), "id long, v array<float>", False, np.float32),
        ([Vectors.dense(row) for row in X], ["id", "v"], False, np.float64),
        (mixed(Vectors), ["id", "v"], True, np.float64),
        (mixed(OldVectors), ["id", "v"], True, np.float64),
    ],
)
def test_a_dataframe_of_arrays_or_vectors(spark, values, schema, is_sparse, dtype):
    M = sparkmm.matrix(spark.createDataFrame(list(enumerate(values))[::-1], schema))
    assert (M.is_sparse, M.dtype) == (is_sparse, dtype)
    assert_close(M, X)


def test_a_dataframe_of_numeric_columns(spark):
    frame = spark.createDataFrame([("a", 2, 1, 0.5), ("b", 0, 3, 1.5)], "name string, key int, `x.1` int, y double")
    assert_close(sparkmm.matrix(frame, row="key", drop="name"), [[3, 1.5], [0, 0], [1, 0.5]])
    with pytest.raises(sparkmm.DataError, match=r"'name' of type string.*drop="):
        sparkmm.matrix(frame)
    with pytest.raises(sparkmm.DataError, match=r"no column 'z'.*'name', 'key'"):
        sparkmm.matrix(frame, columns=["z"])


def test_a_dataframe_is_sampled_like_the_same_rows_in_memory(spark, rng):
    x = skewed(rng, 300, 4)
    frame = spark.createDataFrame(list(enumerate(x.tolist())), "id long, v array<double>").repartition(3)
    options = {"method": "dkm", "samples": 30, "rng": 1}
    assert_close(sparkmm.gram(frame, **options), sparkmm.gram(x, **options))


def test_a_dataframe_whose_order_changes_is_pinned(spark, sc, rng):
    x = skewed(rng, 200, 3)
    rows = sc.parallelize([(row,) for row in x.tolist()], 2).glom()
    M = sparkmm.matrix(
        spark.createDataFrame(rows.flatMap(lambda r: random.SystemRandom().sample(r, len(r))), "v array<double>")
    )
    pinned = M.to_numpy()
    assert_close(np.sort(pinned, axis=0), np.sort(x, axis=0))
    options = {"method": "dkm", "samples": 30, "rng": 1}
    assert_close(sparkmm.gram(M, **options), sparkmm.gram(pinned, **options))


def test_unindexed_dataframes_pair_by_position_only_if_they_have_an_order(spark):
    frame = spark.range(0, 50, 1, 3).select(F.array("id", F.lit(1)).alias("a"), F.array(F.col("id") * 2).alias("b"))
    A = sparkmm.matrix(frame.select("a"))
    assert_close(
        sparkmm.multiply(A.T, frame.select("b")), [[2 * np.sum(np.arange(50) ** 2)], [2 * np.arange(50).sum()]]
    )
    shuffled = sparkmm.matrix(frame.select("b").repartition(2))
    with pytest.raises(sparkmm.DataError, match=r"no set row order.*row="):
        sparkmm.multiply(A.T, shuffled)
    assert_close(sparkmm.gram(shuffled), [[4 * np.sum(np.arange(50) ** 2)]])


@pytest.mark.parametrize("vectors", [mixed(Vectors), [sparse.csr_array(X[[i]]) for i in range(3)], X.tolist()])
def test_an_rdd_of_any_kind_of_vector(sc, vectors):
    assert_close(sparkmm.matrix(sc.parallelize(list(enumerate(vectors)), 2)), X)


FAULTS = [([1.0, float("nan")], "NaN in row 7"), ([float("inf"), 1.0], "infinite value in row 7")]
FAULTS += [([1.0, None], "(null|NaN) in row 7"), ([1.0], "row 7 has 1 values")]


@pytest.mark.parametrize(("row", "message"), FAULTS)
@pytest.mark.parametrize("kind", ["list", "rdd", "dataframe"])
def test_a_bad_row_is_named(spark, sc, kind, row, message):
    rows = [row if i == 7 else [1.0, 2.0] for i in range(10)]
    make = {
        "list": lambda: rows,
        "rdd": lambda: sc.parallelize(list(enumerate(rows)), 2),
        "dataframe": lambda: spark.createDataFrame(list(enumerate(rows)), "id int, v array<double>"),
    }
    with pytest.raises(sparkmm.DataError, match=message):
        sparkmm.gram(make[kind]())


@pytest.mark.parametrize(
    ("records", "shape", "message"),
    [
        ([[1.0, 2.0, 3.0]], None, "zipWithIndex"),
        ([[1.0, 2.0]], None, "zipWithIndex"),
        ([(-1, [1.0])], None, "id -1"),
        ([(0, [1.0]), (1, [1.0, 2.0])], None, "row 1 has 2 values, but row 0 has 1"),
        ([(5, [1.0])], (3, 1), "row 5, which is outside the shape 3 x 1"),
        ([], None, "empty"),
    ],
)
def test_an_rdd_that_is_not_a_matrix(sc, records, shape, message):
    with pytest.raises(sparkmm.DataError, match=message):
        sparkmm.matrix(sc.parallelize(records, 2), shape=shape)


def test_huge_row_ids_need_no_huge_array(sc):
    M = sparkmm.matrix(sc.parallelize([(2**62, [1.0, 2.0]), (5, [3.0, 4.0])], 2))
    P = sparkmm.gram(M, method="dkm", samples=1000, rng=0)
    assert np.linalg.norm(P.to_numpy() - [[10, 14], [14, 20]]) < P.error_bound
    with pytest.raises(sparkmm.TooLargeError, match="indices are unused"):
        M.to_numpy()


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (np.ones((2, 2), complex), sparkmm.DataError, "complex"),
        (np.ones((2, 2, 2)), sparkmm.DataError, "two dimensions"),
        ([["a"]], sparkmm.DataError, "holds numbers"),
        (np.ma.masked_equal([[1, 2]], 2), sparkmm.DataError, "masked"),
        (np.array([[1, 2], [np.nan, 4]], order="F"), sparkmm.DataError, "row 1, column 0"),
        (sparse.csc_array([[1, 0], [np.nan, 4]]), sparkmm.DataError, "row 1, column 0"),
        ("data.npy", sparkmm.UsageError, r"sparkmm\.read"),
        ({}, sparkmm.UsageError, "from dict"),
    ],
)
def test_objects_that_are_not_matrices(x, error, message):
    with pytest.raises(error, match=message):
        sparkmm.matrix(x)


def test_back_to_a_dataframe(sc):
    rows = sparkmm.matrix(indexed(sc, X, 2)).T.to_dataframe().orderBy("index").collect()
    assert [row["values"] for row in rows] == X.T.tolist()
    entries = sparkmm.matrix(sparse.csc_array(X)).to_dataframe().collect()
    assert sorted(map(tuple, entries)) == [(0, 0, 1.0), (0, 2, 2.0), (2, 1, 3.5)]
