"""Tables in Spark's catalogue, by name."""

import uuid

import numpy as np
import pytest
from scipy import sparse

import sparkmm
from tests.support import assert_close, watched


@pytest.fixture
def name(spark, tmp_path):
    schema = f"s{uuid.uuid4().hex}"
    spark.sql(f"CREATE SCHEMA {schema} LOCATION '{tmp_path.as_uri()}'")
    yield f"{schema}.matrix"
    spark.sql(f"DROP SCHEMA {schema} CASCADE")


def test_a_table_keeps_its_shape_and_is_replaced_only_by_a_whole_one(spark, name):
    x = sparse.csr_array(([1.0, 2.0], ([0, 3], [1, 2])), shape=(10, 8))
    sparkmm.matrix(x).write(name, format="table")
    with pytest.raises(sparkmm.DataError, match=f"table {name} exists"):
        sparkmm.matrix(x).write(name, format="table")
    with pytest.raises(sparkmm.SparkError, match="ZeroDivisionError"):
        watched(sparkmm.matrix(x, partitions=2), lambda block: 1 / 0).write(name, format="table", overwrite=True)
    assert_close(sparkmm.read(name), x)
    (sparkmm.read(name, format="table") @ sparkmm.matrix(np.ones((8, 2)))).write(name, format="table", overwrite=True)
    assert_close(sparkmm.read(name), x @ np.ones((8, 2)))
    assert spark.sql(f"SHOW TABLES IN {name.partition('.')[0]}").where("not isTemporary").count() == 1


def test_a_name_that_is_neither_a_file_nor_a_table(spark):
    with pytest.raises(sparkmm.DataError, match="no table or view named absent"):
        sparkmm.read("absent", format="table")
    with pytest.raises(sparkmm.DataError, match="no file or folder"):
        sparkmm.read("absent.csv")


def test_a_filtered_view_or_a_shortened_table_does_not_gain_rows_of_zeros(spark, name, rng):
    x = rng.normal(size=(9, 2)) + 50
    sparkmm.matrix(x).write(name, format="table")
    spark.table(name).where("index < 4").createOrReplaceTempView("matrix")
    assert_close(sparkmm.covariance(sparkmm.read("matrix")), np.cov(x[:4].T))
    spark.catalog.dropTempView("matrix")
    spark.createDataFrame(spark.table(name).where("index < 4").collect(), spark.table(name).schema).write.insertInto(
        name, True
    )
    assert_close(sparkmm.covariance(sparkmm.read(name)), np.cov(x[:4].T))
