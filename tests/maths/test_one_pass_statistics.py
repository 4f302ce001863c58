"""Covariance, correlation and cosines whose means and norms come from the product's own pass."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from benchmarks.accuracy import on_driver
from benchmarks.workloads import as_lists
from sparkmm.algorithms.statistics import shifted
from sparkmm.distributed.memory import MemorySource
from sparkmm.maths.blocks import whole
from sparkmm.maths.gram_totals import GramTotal, Recipe
from tests.support import assert_close, distance, matrix_of, most_misses, skewed


def cosines(x):
    unit = x / np.linalg.norm(x, axis=0)
    return unit.T @ unit


STATISTICS = {
    sparkmm.covariance: lambda x: np.cov(x, rowvar=False),
    sparkmm.correlation: lambda x: np.corrcoef(x, rowvar=False),
    sparkmm.cosine_similarity: cosines,
}
CENTRED = sparkmm.covariance, sparkmm.correlation
each_statistic = pytest.mark.parametrize("statistic", STATISTICS, ids=lambda call: call.__name__)


@pytest.fixture(autouse=True)
def small_matrices_are_shifted(monkeypatch):
    monkeypatch.setattr(shifted, "FEWEST_VALUES", 0)


@given(st.lists(st.integers(0, 60), max_size=5).map(sorted), st.integers(0, 4), st.sampled_from([0, 1e9]))
def test_centred_totals_merge_however_the_rows_are_shared(cuts, absent_rows, mean):
    x = np.random.default_rng(0).normal(size=(60, 4)) + mean
    x[[5, 40]] = mean
    totals = [GramTotal(4, Recipe("moments")).add_all([whole(rows)]) for rows in np.split(x, cuts)]
    for other in totals[1:]:
        totals[0].merge(other)
    found, x = totals[0].finished(60 + absent_rows), np.vstack([x, np.zeros((absent_rows, 4))])
    deviations = (x - x[0]) - (x - x[0]).mean(axis=0)
    assert_close(found.gram, deviations.T @ deviations)
    assert_close(found.lengths, np.linalg.norm(deviations, axis=0))


@each_statistic
@pytest.mark.parametrize("method", ["exact", "rounded"])
def test_every_term_takes_one_pass_with_large_means_and_mixed_units(rng, statistic, method):
    x = (skewed(rng, 5000, 6) + np.array([0, 1e9, 0, 1e5, 0, -3])) * np.array([1e-1, 1, 1e3, 1, 1, 1])
    x[:, 1] /= 1 if statistic in CENTRED else 1e6  # uncentred, it would leave the others too faint for float32
    x[0, 2] = 1e7  # an outlier comes first
    P, truth = statistic(x, method=method, rng=0), STATISTICS[statistic](x)
    assert (P.method, P.passes) == (method, 1)
    assert distance(P, truth) <= P.error_bound + 1e-7 * np.linalg.norm(truth)
    np.testing.assert_allclose(np.diag(P), np.diag(truth), rtol=1e-7)
    assert_close(P.factors[0].to_numpy() @ P.factors[1].to_numpy(), P, 1e-5)


def test_a_column_that_float32_would_lose_is_not_rounded(rng):
    x = skewed(rng, 500, 3) * np.array([1, 1e-30, 1])
    P = sparkmm.correlation(x, method="rounded")
    assert P.method == "exact"
    assert_close(P, np.corrcoef(x, rowvar=False))


@pytest.mark.parametrize("method", ["exact", "rounded", "hybrid", "streamed"])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_correlations_at_scales_whose_squares_are_out_of_range(rng, method, scale):
    x = skewed(rng, 8000, 5)
    P = sparkmm.correlation(x * np.array([1, scale, 1, scale, 1]), method=method, rng=0)
    assert distance(P, np.corrcoef(x, rowvar=False)) <= P.error_bound + 1e-12


@pytest.mark.parametrize("method", ["rounded", "hybrid", "streamed"])
def test_a_constant_column_has_no_variance_and_no_correlation(rng, method):
    x = skewed(rng, 8000, 6)
    x[:, 2] = 0.1
    assert not sparkmm.covariance(x, method=method, rng=0).to_numpy()[2].any()
    assert np.isnan(sparkmm.correlation(x, method=method, rng=0).to_numpy()).sum() == 11


@each_statistic
@pytest.mark.parametrize(("method", "passes"), [("streamed", 1), ("hybrid", 2)])
def test_a_sample_needs_no_pass_for_the_means(rng, statistic, method, passes):
    x = skewed(rng, 20_000, 24) * rng.lognormal(0, 1, 24) + rng.normal(size=24)
    P, truth = statistic(x, method=method, rng=0), STATISTICS[statistic](x)
    assert (P.method, P.passes) == (method, passes + 2)  # the pilot's rows are read twice from memory
    assert 0 < distance(P, truth) < P.error_bound < 0.0101 * np.linalg.norm(truth)
    assert P.check().frobenius == pytest.approx(distance(P, truth))
    assert_close(np.diag(P), np.diag(truth))
    product = P.factors[0].to_numpy() @ P.factors[1].to_numpy()
    assert_close(np.triu(product, 1), np.triu(P, 1), 1e-3)


@each_statistic
def test_the_bound_holds_where_the_pilot_is_wrong_about_means_and_scales(monkeypatch, rng, statistic):
    x, runs, delta = skewed(rng, 8000, 10), 60, 0.05
    x[4000:] = x[4000:] * np.linspace(0.7, 1.5, 10) + 2
    monkeypatch.setattr(shifted.pilots.deflation, "pilot_ids", lambda terms, row_bytes: np.arange(512))
    X, truth = on_driver(x), STATISTICS[statistic](x)
    found = [statistic(X, method="hybrid", rtol=0.03, delta=delta, rng=seed) for seed in range(runs)]
    errors = np.array([distance(P, truth) for P in found])
    assert all(0 < P.relative_error_bound <= 0.03 for P in found)
    assert np.sum(errors > [P.error_bound for P in found]) <= most_misses(runs, delta)
    assert np.sum(errors > [P.error_bound / 30 for P in found]) > most_misses(runs, delta)  # the control


@pytest.mark.parametrize("method", ["hybrid", "streamed"])
def test_rows_that_turn_out_to_be_absent_count_as_zeros(rng, method):
    x = skewed(rng, 8000, 8) + 3
    x[rng.random(8000) < 0.6] = 0
    source = MemorySource(whole(x).take(np.flatnonzero(x.any(axis=1))), len(x))
    source.stored = len(x)  # which is only an upper bound
    P = sparkmm.covariance(matrix_of(source), method=method, rng=0)
    assert distance(P, np.cov(x, rowvar=False)) <= P.error_bound + 1e-10


def test_a_file_that_starts_with_rows_of_zeros(tmp_path, rng):
    x = skewed(rng, 8000, 8)
    x[:1500] = 0
    pq.write_table(pa.table({"values": as_lists(x)}), tmp_path / "x.parquet")
    P = sparkmm.covariance(sparkmm.read(tmp_path / "x.parquet"), method="streamed", rng=0)
    assert distance(P, np.cov(x, rowvar=False)) <= P.error_bound + 1e-10
