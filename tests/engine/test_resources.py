"""What a product costs Spark, and what it leaves behind."""

import dataclasses
import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import sparkmm
from sparkmm.distributed import passes
from sparkmm.distributed.pairing import Pairs
from sparkmm.engine.rdd import cluster
from sparkmm.engine.rdd.engine import RddEngine
from sparkmm.maths import blocks
from tests.support import (
    as_distributed,
    assert_close,
    cached_rdds,
    distance,
    indexed,
    jobs_run,
    skewed,
    stage_total,
    within,
)

pytestmark = pytest.mark.usefixtures("spark")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0.1, "eps": 0.1}, "one of rtol, eps and samples"),
        ({"rtol": 0}, "rtol must be"),
        ({"rtol": 5}, "rtol must be a fraction"),
        ({"eps": float("nan")}, "eps must be"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"samples": True}, "samples must be a whole number"),
        ({"delta": 1}, "delta must be"),
        ({"method": "fast"}, "method must be one of 'auto'"),
        ({"probabilities": "best"}, "probabilities must be one of"),
        ({"probabilities": [1, 2]}, "2 numbers, but the product has 6 terms"),
        ({"probabilities": [1, 1, 1, -1, 1, 1]}, "entry 3 is -1"),
        ({"probabilities": np.zeros(6)}, "all zeros"),
        ({"probabilities": "left", "method": "hybrid"}, "applies to the method 'dkm'"),
        ({"repetitions": 0}, "repetitions"),
        ({"repetitions": 3, "method": "exact"}, "applies to sampling"),
        ({"rng": -1}, "non-negative integer"),
    ],
)
def test_senseless_options_fail_before_any_job(sc, options, message):
    X = sparkmm.matrix(np.ones((6, 2)), partitions=2)
    with jobs_run(sc) as ran, pytest.raises(sparkmm.UsageError, match=message):
        sparkmm.multiply(X.T, X, **options)
    assert not ran


def test_mismatched_shapes_fail_before_any_job(sc):
    X = sparkmm.matrix(np.ones((6, 2)), partitions=2)
    with jobs_run(sc) as ran, pytest.raises(sparkmm.DataError, match=r"6 x 2 by 6 x 2.*use A\.T"):
        sparkmm.multiply(X, X)
    assert not ran
    with jobs_run(sc) as ran:
        sparkmm.multiply(X.T, X)
    assert ran


def test_a_million_terms_in_fifty_partitions(rng):
    a, b = rng.random((4, 1_000_000)), rng.random((1_000_000, 4))
    A, B = sparkmm.matrix(a, partitions=50), sparkmm.matrix(b, partitions=50)
    P = sparkmm.multiply(A, B, method="dkm", samples=20_000, rng=0)
    assert distance(P, a @ b) < P.error_bound

    pairs = Pairs(A._view.source.flipped(), B._view.source)
    largest = passes.fold(
        pairs, lambda part: max((x.nbytes for pair in part for x in pair), default=0), max, nbytes=8, what="test"
    )
    assert 0 < largest <= blocks.BLOCK_BYTES
    assert_close(sparkmm.multiply(A, B, method="exact"), a @ b)


def test_sampling_shuffles_only_the_sample(sc, rng, on_executors):
    a, b = skewed(rng, 20_000, 20), skewed(rng, 20_000, 20)
    A, B = (as_distributed(sparkmm.matrix(x, partitions=n)) for x, n in [(a, 2), (b, 3)])
    shuffled = {}
    for method in ("exact", "dkm", "hybrid"):
        with jobs_run(sc) as ran:
            sparkmm.multiply(A.T, B, method=method, samples=100, rng=0)
        shuffled[method] = stage_total(sc, ran, "shuffleWriteBytes")
    assert max(shuffled["dkm"], shuffled["hybrid"]) < a.nbytes / 20
    assert shuffled["exact"] > a.nbytes


def test_a_product_of_rows_by_rows_shuffles_nothing(sc, rng):
    a, b = skewed(rng, 3000, 200), skewed(rng, 200, 10)
    with jobs_run(sc) as ran:
        P = sparkmm.multiply(as_distributed(sparkmm.matrix(a, partitions=2)), b, method="dkm", samples=50, rng=0)
        assert distance(P, a @ b) < P.error_bound
    assert stage_total(sc, ran, "shuffleWriteBytes") == 0


def test_norms_are_found_once_and_repetitions_share_one_fetch(sc, rng, on_executors):
    reads = sc.accumulator(0)
    X = sparkmm.matrix(indexed(sc, skewed(rng, 500, 4), 2).map(lambda row: (reads.add(1), row)[1]))
    for expected in (2, 1):
        reads.value = 0
        P = sparkmm.gram(X, method="dkm", samples=100, repetitions=5, rng=expected)
        assert P.passes == reads.value / 500 == expected


def test_uniform_draws_need_no_norm_pass(rng):
    x = skewed(rng, 500, 4)
    P = sparkmm.gram(sparkmm.matrix(x, partitions=2), method="dkm", samples=100, probabilities="uniform", rng=0)
    assert P.passes == 1
    assert distance(P, x.T @ x) < P.error_bound


def test_a_task_is_the_same_size_at_any_width(monkeypatch, sc, rng, on_executors):
    module = sys.modules[type(sc.emptyRDD()).__module__]
    prepare, sizes = module._prepare_for_python_RDD, []

    def recording(sc, command):
        prepared = prepare(sc, command)
        sizes[-1].append(len(prepared[0]))
        return prepared

    monkeypatch.setattr(module, "_prepare_for_python_RDD", recording)
    for width in (50, 600):
        sizes.append([])
        X = sparkmm.matrix(skewed(rng, 400, width), partitions=2)
        sparkmm.gram(X, method="exact")
        sparkmm.gram(X, method="hybrid", samples=100, rng=0)
    assert max(sizes[1]) == pytest.approx(max(sizes[0]), abs=100)  # numbers take a few more digits
    assert max(sizes[1]) < 20_000


@pytest.mark.parametrize("fit", [5, 1])
def test_the_tree_sends_the_driver_only_what_fits(monkeypatch, sc, fit):
    small = dataclasses.replace(cluster.resources(), result_bytes=fit * 1000)
    monkeypatch.setattr(cluster, "resources", lambda: small)
    with jobs_run(sc) as ran:
        assert RddEngine().fold(sc.parallelize(range(12), 12), lambda x, y: x + y, 1000) == 66
    last = max(sc.statusTracker().getJobInfo(max(ran)).stageIds)
    assert sc.statusTracker().getStageInfo(last).numTasks <= fit


def test_nothing_is_left_behind(spark, sc, rng, on_executors):
    gc.collect()
    x, settings = skewed(rng, 900, 5), spark.sql("SET").collect()
    before = cached_rdds(sc)
    X = sparkmm.matrix(x, partitions=2).cache()
    assert len(cached_rdds(sc) - before) == 1
    sparkmm.gram(X, method="hybrid", samples=100)
    assert len(cached_rdds(sc) - before) == 1
    assert spark.sql("SET").collect() == settings
    assert sc.getLocalProperty("spark.job.description") is None
    del X
    gc.collect()
    assert within(30, lambda: not cached_rdds(sc) - before)


def test_calls_from_several_threads(rng):
    x = skewed(rng, 900, 5)
    X = as_distributed(sparkmm.matrix(x, partitions=2)).cache()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda seed: sparkmm.gram(X, method="dkm", samples=100, rng=seed), range(3)))
    for seed, P in enumerate(found):
        assert_close(P, sparkmm.gram(x, method="dkm", samples=100, rng=seed))


def test_a_failure_in_the_users_code_is_one_line(sc):
    with pytest.raises(sparkmm.SparkError, match=r"^Spark failed while reading the shape: ZeroDivisionError: [^\n]*$"):
        sparkmm.matrix(sc.parallelize([0], 1).map(lambda i: (i, [1 / i])))


def test_a_product_too_large_to_collect_stays_factored():
    n = 100_000
    column = sparse.csr_array((np.ones(n), (np.arange(n), np.zeros(n, int))), shape=(n, n))
    P = sparkmm.multiply(column, column.T)
    with pytest.raises(sparkmm.TooLargeError, match="80 GB"):
        P.to_numpy()
    assert_close(P @ np.ones(n), np.full(n, n))


def test_a_running_session_is_joined_and_left_as_it_is(spark):
    assert sparkmm.session() is spark
    with pytest.warns(UserWarning, match="spark.master was not applied"):
        assert sparkmm.session(master="local[7]") is spark
    with pytest.raises(sparkmm.UsageError, match="'memory'"):
        sparkmm.session(memory="1g")
