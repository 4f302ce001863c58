"""Every test in this folder runs once on each engine."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from tests.support import as_distributed, indexed, watched


def pytest_generate_tests(metafunc):
    metafunc.parametrize("engine", ["local", "spark"], indirect=True)


@pytest.fixture
def by_ids(engine, request, tmp_path):
    """Makes a matrix whose rows come with their ids, in any order: an RDD on Spark, and otherwise Parquet files."""
    folders = (tmp_path / f"rows-{number}" for number in itertools.count())

    def make(x, partitions, order=None, **options):
        if engine == "spark":
            return sparkmm.matrix(indexed(request.getfixturevalue("sc"), x, partitions, order), **options)
        (folder := next(folders)).mkdir()
        for number, ids in enumerate(np.array_split(np.arange(len(x)) if order is None else order, partitions)):
            values = pa.array(list(x[ids]), pa.list_(pa.float64()))
            pq.write_table(pa.table({"index": ids, "values": values}), folder / f"{number}.parquet")
        return as_distributed(sparkmm.read(folder, row="index", **options))

    return make


@pytest.fixture
def counted(engine, request, by_ids):
    """Makes a matrix, and a function that says how often its rows have been read since."""

    def make(x):
        if engine == "local":
            seen = []
            return watched(by_ids(x, 3), lambda block: seen.append(len(block))), lambda: sum(seen) / len(x)
        sc = request.getfixturevalue("sc")
        reads = sc.accumulator(0)
        X = sparkmm.matrix(indexed(sc, x, 3).map(lambda row: (reads.add(1), row)[1]))
        reads.value = 0
        return X, lambda: reads.value / len(x)

    return make
