"""Every test in this folder runs once on each engine. Spark Connect takes a run of its own: --engine connect."""

import itertools
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkmm
from tests.support import as_distributed, indexed, watched


def pytest_generate_tests(metafunc):
    if metafunc.config.getoption("engine") == "connect":
        metafunc.parametrize("engine", ["spark"], indirect=True, ids=["connect"])
    else:
        metafunc.parametrize("engine", ["local", "spark"], indirect=True)


@pytest.fixture
def by_ids(engine, on_connect, request, tmp_path):
    """Makes a matrix whose rows come with their ids, in any order: an RDD, a DataFrame or Parquet files."""
    folders = (tmp_path / f"rows-{number}" for number in itertools.count())

    def make(x, partitions, order=None, **options):
        if on_connect:
            ids = np.arange(len(x)) if order is None else np.array(order)
            table = pa.table({"index": ids, "values": pa.array(list(x[ids]), pa.list_(pa.float64()))})
            rows = request.getfixturevalue("spark").createDataFrame(table).repartition(partitions)
            return sparkmm.matrix(rows, row="index", **options)
        if engine == "spark":
            return sparkmm.matrix(indexed(request.getfixturevalue("sc"), x, partitions, order), **options)
        (folder := next(folders)).mkdir()
        for number, ids in enumerate(np.array_split(np.arange(len(x)) if order is None else order, partitions)):
            values = pa.array(list(x[ids]), pa.list_(pa.float64()))
            pq.write_table(pa.table({"index": ids, "values": values}), folder / f"{number}.parquet")
        return as_distributed(sparkmm.read(folder, row="index", **options))

    return make


@pytest.fixture
def counted(engine, on_connect, request, by_ids, tmp_path):
    """Makes a matrix, and a function that says how often its rows have been read since."""

    def make(x):
        if on_connect:  # whose executors are on this machine, and add a byte for each row
            (log := tmp_path / uuid.uuid4().hex).touch()

            def note(block):
                with log.open("ab") as file:
                    file.write(bytes(len(block)))

            return watched(by_ids(x, 3), note), lambda: log.stat().st_size / len(x)
        if engine == "local":
            seen = []
            return watched(by_ids(x, 3), lambda block: seen.append(len(block))), lambda: sum(seen) / len(x)
        sc = request.getfixturevalue("sc")
        reads = sc.accumulator(0)
        X = sparkmm.matrix(indexed(sc, x, 3).map(lambda row: (reads.add(1), row)[1]))
        reads.value = 0
        return X, lambda: reads.value / len(x)

    return make
