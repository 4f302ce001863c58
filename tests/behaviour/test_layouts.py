"""Every engine must agree with the in-memory code, whichever way the operands are held and partitioned."""

import numpy as np
import pytest

import sparkmm
from sparkmm import limits
from sparkmm.algorithms import exact, overlaps
from sparkmm.distributed.pairing import Pairs
from tests.support import as_distributed, assert_close, scattered, skewed

SAMPLED = {"method": "dkm", "samples": 150, "repetitions": 3, "rng": 5}


def assert_same(found, expected):
    assert_close(found, expected)
    assert found.error_bound == pytest.approx(expected.error_bound, rel=1e-7)
    assert found.error_estimate == pytest.approx(expected.error_estimate, rel=1e-7)
    if expected.selection:
        assert found.selection.winner == expected.selection.winner
        assert_close(found.selection.distances, expected.selection.distances, rtol=1e-6)


def held(by_ids, x, by_rows):
    return by_ids(x, 2) if by_rows else by_ids(x.T, 2).T


@pytest.mark.parametrize("left_by_rows", [False, True])
@pytest.mark.parametrize("right_by_rows", [False, True])
def test_every_way_of_holding_the_operands(by_ids, rng, left_by_rows, right_by_rows):
    a, b = skewed(rng, 90, 7).T, skewed(rng, 90, 5)
    A, B = held(by_ids, a, left_by_rows), held(by_ids, b, right_by_rows)
    assert_close(sparkmm.multiply(A, B, method="exact"), a @ b)
    P = sparkmm.multiply(A, B, **SAMPLED)
    assert_same(P, sparkmm.multiply(a, b, **SAMPLED))
    C, R = P.factors
    assert_close(C.to_numpy() @ R.to_numpy(), P)


@pytest.mark.parametrize("make", [skewed, scattered])
@pytest.mark.parametrize(
    ("route", "inner", "summary_bytes"),
    [("panels", True, 8), ("panels", False, 8), ("transpose and sum", False, 2**20)],
)
def test_operands_too_large_to_broadcast(monkeypatch, rng, make, route, inner, summary_bytes):
    a, b = make(rng, 40, 60), make(rng, 60, 30)
    A, B = (sparkmm.matrix(x, partitions=2) for x in (a, b))
    if inner:
        A = sparkmm.matrix(a.T.tocsr() if make is scattered else a.T.copy(), partitions=2).T
    A, B = (as_distributed(M) for M in (A, B))
    monkeypatch.setattr(limits, "BROADCAST_BYTES", 0)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(limits, "MOST_SUMMARY_BYTES", summary_bytes)
    monkeypatch.setattr(exact, "_PANEL_BYTES", (2000, 2000))
    assert exact.route(A._view.T, B._view) == route
    assert_close(sparkmm.multiply(A, B, method="exact"), a @ b)


@pytest.mark.parametrize("route", ["zip", "read both", "look up right", "look up left", "shuffle"])
def test_every_way_of_pairing_rows(on_connect, rng, route):
    x = skewed(rng, 700, 12)
    a, b = x[:, :7].copy(), x[:, 6:].copy()
    A, B = sparkmm.matrix(a, partitions=2), sparkmm.matrix(b, partitions=2 if route == "zip" else 3)
    A = A if route in ("read both", "look up left") else as_distributed(A)
    B = B if route in ("read both", "look up right") else as_distributed(B)
    if route == "zip":
        A.cache(), B.cache()
    assert Pairs(A._view.source, B._view.source).route == ("shuffle" if on_connect and route == "zip" else route)
    assert_close(sparkmm.multiply(A.T, B, method="exact"), a.T @ b)
    if route in ("zip", "shuffle"):
        options = {"method": "hybrid", "samples": 200, "rng": 1}
        assert_same(sparkmm.multiply(A.T, B, **options), sparkmm.multiply(a.T, b, **options))


@pytest.mark.parametrize("method", ["dkm", "hybrid"])
def test_one_seed_gives_one_result_under_any_partitioning(by_ids, rng, method):
    x = np.tile(skewed(rng, 100, 6), (8, 1))  # eight identical partitions, full of ties
    options = {"method": method, "samples": 150, "rng": 3}
    expected = sparkmm.gram(x, **options)
    for rows in (by_ids(x, 8), by_ids(x, 3, rng.permutation(800))):
        assert_same(sparkmm.gram(rows, **options), expected)


def test_identical_partitions_draw_different_samples(by_ids):
    x = np.tile(np.eye(50), (8, 1))
    drawn = np.diag(sparkmm.gram(by_ids(x, 8), method="dkm", samples=80, rng=0)) * 80 / 400
    # Had each partition drawn the same ten rows, at most ten directions would appear.
    assert np.count_nonzero(drawn) > 25


@pytest.mark.usefixtures("on_executors")
@pytest.mark.parametrize(
    ("make", "gram", "options"),
    [
        (skewed, True, {"method": "hybrid", "samples": 200, "repetitions": 3}),
        (skewed, False, {"method": "dkm", "samples": 200, "probabilities": "left"}),
        (scattered, True, {"method": "hybrid", "samples": 200}),
    ],
)
def test_a_sample_summed_on_the_executors(rng, make, gram, options):
    a, b = make(rng, 900, 9), make(rng, 900, 4)
    A = sparkmm.matrix(a, partitions=2)
    B, b = (A, a) if gram else (sparkmm.matrix(b, partitions=2), b)
    resident = sparkmm.matrix(a)
    P = sparkmm.multiply(A.T, B, rng=2, **options)
    assert_same(P, sparkmm.multiply(resident.T, resident if gram else b, rng=2, **options))
    C, R = P.factors
    assert_close(C.to_numpy() @ R.to_numpy(), P)


@pytest.mark.parametrize("make", [skewed, scattered])
def test_every_route_to_the_vote_agrees(monkeypatch, rng, make):
    a, b = make(rng, 300, 400), make(rng, 300, 390)
    options = {"method": "hybrid", "samples": 100, "repetitions": 3, "rng": 4}
    by_kernel = sparkmm.multiply(a.T, b, **options)
    monkeypatch.setattr(overlaps, "MOST_KERNEL_TERMS", 0)
    assert_same(sparkmm.multiply(a.T, b, **options), by_kernel)
    monkeypatch.setattr(overlaps, "STRIPE_BYTES", 10**6)
    assert_same(sparkmm.multiply(a.T, b, **options), by_kernel)
    monkeypatch.setattr(exact, "summable", lambda a, b, copies=1: False)
    assert_same(sparkmm.multiply(a.T, b, **options), by_kernel)


def test_norms_can_stay_on_the_executors(monkeypatch, rng):
    x = skewed(rng, 3000, 6)
    options = {"method": "hybrid", "samples": 200, "rng": 1}
    expected = sparkmm.gram(x, **options)
    monkeypatch.setattr(limits, "DRIVER_TERMS", 100)
    X = sparkmm.matrix(x, partitions=2)
    assert_same(sparkmm.gram(X, **options), expected)
    assert not X._view.source.learnt.norms[False].is_resident


def test_few_rows_in_many_partitions(by_ids):
    x = np.array([[1.0, 2.0], [0.0, 0.0], [3.0, 4.0]])
    X = by_ids(x, 16)
    assert_close(sparkmm.gram(X, method="exact"), x.T @ x)
    options = {"method": "dkm", "samples": 1, "rng": 0}
    assert_same(sparkmm.gram(X, **options), sparkmm.gram(x, **options))


def test_rows_pair_by_index_and_gaps_are_zeros(by_ids, rng):
    a, b = np.zeros((7, 2)), np.zeros((7, 3))
    a[[0, 2, 5]], b[[0, 1, 5]] = rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
    A = by_ids(a, 2, [5, 0, 2], shape=(7, 2))
    B = by_ids(b, 3, [0, 1, 5], shape=(7, 3))
    assert_close(A, a)
    assert_close(sparkmm.multiply(A.T, B), a.T @ b)
    assert_close(sparkmm.multiply(A.T, B, method="hybrid", samples=2), a.T @ b)
    assert_close(sparkmm.multiply(A, A.T), a @ a.T)


def test_an_inferred_size_stretches_and_a_declared_one_does_not(by_ids, rng):
    a, b = rng.normal(size=(4, 2)), rng.normal(size=(9, 3))
    P = sparkmm.multiply(by_ids(a, 2).T, b)
    assert_close(P, a.T @ b[:4])
    assert [factor.shape for factor in P.factors] == [(2, 9), (9, 3)]
    with pytest.raises(sparkmm.DataError, match="4 columns and the second 9 rows"):
        sparkmm.multiply(by_ids(a, 2, shape=(4, 2)).T, b)
