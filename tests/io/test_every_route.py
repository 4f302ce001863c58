"""A random table is one matrix by every route, and its statistics are those of pandas."""

import itertools
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.ml.linalg import VectorUDT
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import StructType

import sparkmm
from sparkmm.distributed import observations
from tests.io import routes
from tests.support import assert_close

NAMINGS = ("none", "gaps", "huge gaps", "repeats", "text", "text repeats", "filtered index", "text index")
STORAGES = ("columns", "lists", "sparse vectors")
LAYOUTS = ("one file", "parts", "key folders")
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


@dataclass
class Example:
    naming: str
    storage: str
    layout: str
    seed: int

    def __post_init__(self):
        """``values`` is the table as its user thinks of it: the rows in order, indexed by what names them."""
        rng = np.random.default_rng(self.seed)
        rows, width = int(rng.integers(4, 12)), int(rng.integers(2, 5))
        x = rng.normal(50, 2, (rows, width)) * (rng.random((rows, width)) < 0.7)
        x[0], x[1] = rng.normal(50, 2, width), 0  # no column is constant, and one row is all zeros
        distinct = 1 + rng.permutation(3 * rows)[:rows]
        repeated = np.append(distinct[:-1], distinct[0])
        names = {
            "none": np.arange(rows),
            "gaps": distinct,
            "huge gaps": distinct << 33,
            "repeats": repeated,
            "text": [f"r{i}" for i in distinct],
            "text repeats": [f"r{i}" for i in repeated],
            "filtered index": np.append(np.sort(distinct)[:-1], 100),
            "text index": [f"r{i}" for i in repeated],
        }[self.naming]
        self.values = pd.DataFrame(x, names, [f"x{j}" for j in range(width)])
        self.cuts = [0, rows] if self.layout == "one file" else [0, *sorted(rng.choice(range(1, rows), 2, False)), rows]

    @property
    def has_index(self):
        return self.naming.endswith("index")

    @property
    def is_ordered_by_id(self):
        return self.naming in ("gaps", "huge gaps", "text")

    def frame(self):
        x = self.values.to_numpy()
        if self.storage == "columns":
            frame = self.values.copy()
        elif self.storage == "lists":
            frame = pd.DataFrame({"v": list(x)}, self.values.index)
        else:
            vectors = [{"type": 0, "size": len(row), "indices": row.nonzero()[0], "values": row[row != 0]} for row in x]
            frame = pd.DataFrame({"v": pd.array(vectors, pd.ArrowDtype(VECTOR))}, self.values.index)
        if self.has_index:
            return frame
        return frame.reset_index(drop=True) if self.naming == "none" else frame.reset_index(names="id")

    def write(self, folder, ending):
        frame = self.frame()
        for number, (low, high) in enumerate(itertools.pairwise(self.cuts)):
            place = Path(folder, ending, f"k={number}" if self.layout == "key folders" else "")
            place.mkdir(parents=True, exist_ok=True)
            path, part = place / f"piece-{number}.{ending}", frame.iloc[low:high]
            if ending == "csv":
                part.to_csv(path, index=self.has_index, float_format="%.17e")
            else:
                pq.write_table(pa.Table.from_pandas(part, preserve_index=self.has_index), path)
        return Path(folder, ending)

    def spark_frame(self, spark):
        table = pa.Table.from_pandas(self.frame(), preserve_index=self.has_index)
        schema, rows = StructType(), table.to_pylist()
        for field in table.schema:
            schema.add(field.name, VectorUDT() if field.type == VECTOR else from_arrow_type(field.type))
        for row in rows if self.storage == "sparse vectors" else ():
            row["v"] = VectorUDT().deserialize(tuple(row["v"].values()))
        return spark.createDataFrame(spark.sparkContext.parallelize(rows, len(self.cuts) - 1), schema)

    def check(self, M):
        expected = self.values.sort_index() if self.is_ordered_by_id else self.values
        found = sparkmm.Matrix(observations.listed(M._labelled)).to_pandas()
        assert M.is_sparse == (self.storage == "sparse vectors")
        assert M.shape[0] == (expected.index.max() + 1 if self.naming.endswith("gaps") else len(expected))
        assert found.index.tolist() == expected.index.tolist()
        assert found.columns.tolist() == list(expected.columns if self.storage == "columns" else range(M.shape[1]))
        assert_close(found, expected, 0)
        C = sparkmm.covariance(M)
        assert C.observations == len(expected)
        assert_close(C, self.values.cov())

    def check_more_statistics(self, M):
        assert_close(sparkmm.correlation(M), self.values.corr())
        assert_close(sparkmm.pca(M, 2).explained_variance, np.linalg.eigvalsh(self.values.cov())[:-3:-1])


@settings(max_examples=100)
@given(st.builds(Example, *map(st.sampled_from, (NAMINGS, STORAGES, LAYOUTS)), st.integers(0, 2**32)))
def test_pandas_parquet_and_csv(example):
    with tempfile.TemporaryDirectory() as folder:
        matrices = [sparkmm.matrix(example.frame()), sparkmm.read(example.write(folder, "parquet"))]
        if example.storage == "columns":
            matrices.append(sparkmm.read(example.write(folder, "csv")))
        for M in matrices:
            example.check(M)
        example.check_more_statistics(matrices[1])


def spark_examples():
    """Each route takes seconds, so by default a few tables are tried. SPARKMM_TEST_TABLES asks for more."""
    kinds = list(itertools.product(NAMINGS, STORAGES, LAYOUTS))
    chosen = [("huge gaps", "sparse vectors", "parts"), ("repeats", "columns", "key folders")]
    chosen += [("filtered index", "lists", "parts")]
    more = np.random.default_rng(0).permutation(len(kinds))[: int(os.environ.get("SPARKMM_TEST_TABLES", 0))]
    return [Example(*kind, seed) for seed, kind in enumerate(chosen + [kinds[i] for i in more])]


@pytest.mark.parametrize("example", spark_examples(), ids=repr)
def test_every_route_through_spark(spark, tmp_path, example):
    folder = example.write(tmp_path, "parquet")
    for route in routes.ROUTES:
        example.check(M := routes.read(route, folder))
    example.check_more_statistics(M)
    example.check(sparkmm.matrix(example.spark_frame(spark)))
    example.check(sparkmm.prepare(M, tmp_path / "store"))
