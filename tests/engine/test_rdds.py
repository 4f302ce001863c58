"""What only the engine on RDDs does: slice its cache in the JVM, and read the user's own RDD."""

import numpy as np
import pytest

import sparkmm
from sparkmm.engine.rdd import cache
from tests.behaviour.test_layouts import assert_same
from tests.maths.test_one_pass import WEIGHTS, fits
from tests.support import as_distributed, assert_close, dense, scattered, skewed


@pytest.mark.parametrize(("make", "dtype"), [(skewed, np.float32), (scattered, np.float64)])
def test_a_cache_hands_python_only_the_rows_drawn(monkeypatch, sc, rng, make, dtype):
    x = make(rng, 4000, 6).astype(dtype)
    X = as_distributed(sparkmm.matrix(x, partitions=3)).cache()
    options = {"method": "dkm", "samples": 100}
    assert sparkmm.gram(X, rng=0, **options).passes == 2
    unpacked = sc.accumulator(0)
    blocks_of = cache.Cache._blocks
    monkeypatch.setattr(cache.Cache, "_blocks", lambda *args: blocks_of(*args).map(lambda b: (unpacked.add(1), b)[1]))
    expected = sparkmm.gram(x, rng=1, **options)
    monkeypatch.setattr(cache, "SLICE_ABOVE_BYTES", 0)
    P = sparkmm.gram(X, rng=1, **options)
    assert_same(P, expected)
    assert (P.passes, unpacked.value) == (1, 0)
    monkeypatch.setattr(cache, "SLICE_ABOVE_BYTES", 2**30)
    assert_same(sparkmm.gram(X, rng=1, **options), expected)
    assert unpacked.value > 0


def test_repeated_rows_add_before_norms_are_taken(sc):
    X = sparkmm.matrix(sc.parallelize([(0, [1.0, 0.0]), (1, [0.0, 5.0]), (0, [2.0, 0.0]), (1, [0.0, -5.0])], 2))
    assert_close(sparkmm.gram(X, method="dkm", samples=3), dense([[9, 0], [0, 0]]))


def test_select_reads_any_rdd_once(sc):
    reads = sc.accumulator(0)
    items = [{"place": i, "weight": weight} for i, weight in enumerate(WEIGHTS)]
    rdd = sc.parallelize(items, 12).map(lambda item: (reads.add(1), item)[1])
    sample = sparkmm.select(rdd, 20_000, weight=lambda item: item["weight"], rng=0)
    assert reads.value == len(items)
    places = np.array([item["place"] for item in sample])
    assert fits(places, WEIGHTS / WEIGHTS.sum())
    assert not fits(places, (WEIGHTS > 0) / 5)
    assert_close(sample.probabilities, WEIGHTS[places] / sample.total_weight)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -2], "that of -2 is -2"), ([1, None], "that of None is None"), ([1, "2"], "of '2' is '2'"), ([0], "nothing")],
)
def test_select_refuses_a_bad_weight(sc, weights, message):
    with pytest.raises(sparkmm.DataError, match=message):
        sparkmm.select(sc.parallelize(weights, 1), 3, weight=lambda item: item)
