"""Matrices and measurements that several test files use."""

import contextlib
import time
import uuid

import numpy as np
from scipy import sparse, stats

import sparkmm
from sparkmm.distributed import passes
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.source import View
from sparkmm.engine import Placement
from sparkmm.maths import section_fits

LEVEL = 1e-4  # of each statistical test
# For a JVM that lives briefly: the plain compiler and collector, fewer collections, and no checks of Spark's classes.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xmn300m -XX:MetaspaceSize=300m -XX:-PrintWarnings -Xverify:none"


def skewed(rng, rows, columns, rank=3):
    """A few strong directions, noise, and row norms that vary several-fold."""
    signal = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    return (signal + 0.3 * rng.normal(size=(rows, columns))) * rng.lognormal(0, 0.5, (rows, 1))


def scattered(rng, rows, columns, density=0.1):
    return sparse.csr_array(skewed(rng, rows, columns) * (rng.random((rows, columns)) < density))


def dense(x):
    return x.toarray() if sparse.issparse(x) else np.asarray(x)


def distance(x, y):
    return np.linalg.norm(dense(x) - dense(y))


def assert_close(found, expected, rtol=1e-10):
    found, expected = dense(found).astype(float), dense(expected).astype(float)
    assert found.shape == expected.shape
    scale = np.abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=rtol)


def best_residual(x, k):
    return np.linalg.norm(np.linalg.svd(dense(x), compute_uv=False)[k:])


def rebuilt(found):
    return found.U.to_numpy() * found.s @ found.Vt.to_numpy()


def assert_svd(found, x, k, best=None):
    """Orthonormal factors, whose residual is the one reported and within 1% of the best."""
    U, Vt, rounding = found.U.to_numpy(), found.Vt.to_numpy(), 1e-13 * np.linalg.norm(dense(x))
    assert_close(U.T @ U, np.eye(k))
    assert_close(Vt @ Vt.T, np.eye(k))
    residual = distance(x, U * found.s @ Vt)
    assert residual <= 1.01 * (best or best_residual(x, k)) + rounding
    assert abs(found.residual - residual) <= 1e-5 * residual + rounding


def indexed(sc, x, partitions, order=None):
    return sc.parallelize([(int(i), x[i]) for i in (range(len(x)) if order is None else order)], partitions)


def matrix_of(source):
    return sparkmm.Matrix(Labelled(View(source)))


def as_distributed(M):
    """The same matrix, with no way to reach it but through a pass of the engine."""
    source = M._view.source

    def stream(wanted):
        return source.stream(wanted).at_least(Placement.ANYWHERE)

    derived = Derived(stream, source.count, source.packing, nbytes=source.nbytes, pace=1.0, stored=source.stored)
    derived.learnt.census, derived.present = source.learnt.census, source.present
    return sparkmm.Matrix(Labelled(View(derived, M._view.transposed), M._axes, has_unknowns=M._labelled.has_unknowns))


def watched(M, look):
    """The same distributed matrix, with ``look`` called inside the task on each block that is read."""
    source = M._view.source
    seen = passes.mapped(source, lambda block: (look(block), [block])[1], packing=source.packing, nbytes=source.nbytes)
    return matrix_of(seen)


def within(seconds, condition):
    """Whether ``condition`` comes true in that time."""
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return bool(met)


def most_misses(runs, delta):
    """More misses than this show, at LEVEL, that the miss rate is above delta."""
    return stats.binom.isf(LEVEL, runs, delta)


def z_limit(comparisons=1):
    return stats.norm.isf(LEVEL / 2 / comparisons)


@contextlib.contextmanager
def jobs_run(sc):
    """A list that afterwards holds the ids of the Spark jobs run inside the block."""
    group, found = uuid.uuid4().hex, []
    sc.setLocalProperty("spark.jobGroup.id", group)
    try:
        yield found
    finally:
        sc.setLocalProperty("spark.jobGroup.id", None)
        sc._jsc.sc().listenerBus().waitUntilEmpty()
        found += sc.statusTracker().getJobIdsForGroup(group)


def stage_total(sc, jobs, metric):
    """The sum of one of Spark's stage metrics, such as shuffleWriteBytes."""
    store = sc._jsc.sc().statusStore()
    stages = {stage for job in jobs for stage in sc.statusTracker().getJobInfo(job).stageIds}
    return sum(getattr(store.lastStageAttempt(stage), metric)() for stage in stages)


def cached_rdds(sc):
    return set(sc._jsc.getPersistentRDDs().keySet())


def punched(rng, x, share=0.1):
    """A copy with NaN in about that share of its places."""
    return np.where(rng.random(x.shape) < share, np.nan, x)


def assert_same(found, expected, rtol=1e-10):
    """As assert_close, with NaN in the same places."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert_close(np.nan_to_num(found), np.nan_to_num(expected), rtol)


def with_condition(rng, rows, columns, condition):
    left, right = (np.linalg.qr(rng.normal(size=(size, columns)))[0] for size in (rows, columns))
    return left * np.geomspace(1, 1 / condition, columns) @ right.T


def assert_qr(found, x):
    Q, R = (factor.to_numpy() for factor in found)
    assert np.linalg.norm(Q.T @ Q - np.eye(Q.shape[1]), 2) < 1e-12
    assert np.array_equal(R, np.triu(R))
    assert np.all(np.diag(R) >= 0)
    sizes = np.abs(dense(x)).max(axis=0)
    assert np.all(np.abs(Q @ R - dense(x)).max(axis=0) <= 1e-12 * sizes)


def small_sections(monkeypatch):
    """A store then has sections of 512 rows, and counts as wide from 9 columns, of which it keeps 8 directions."""
    for name, value in {
        "SECTION_BYTES": 0,
        "_ROWS_OVER_SUMMARY": 0,
        "_FEWEST_ROWS": 512,
        "WIDEST_WHOLE": 8,
        "RANK": 8,
    }.items():
        monkeypatch.setattr(section_fits, name, value)
