"""Queries of a range of a store's rows. The sections are made small here, and 24 columns count as wide."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from sparkmm.io.store import chunk_writing, chunks
from sparkmm.maths import section_fits, sections
from tests.support import assert_close, distance, most_misses, scattered, skewed, small_sections

pytestmark = pytest.mark.usefixtures("_small")


@pytest.fixture
def _small(monkeypatch):
    small_sections(monkeypatch)
    monkeypatch.setattr(chunk_writing, "CHUNK_BYTES", 2**19)


def cosines(x):
    return (x.T @ x) / np.outer(*[np.linalg.norm(x, axis=0)] * 2)


TRUTHS = {
    sparkmm.gram: lambda x: x.T @ x,
    sparkmm.covariance: lambda x: np.cov(x.T),
    sparkmm.correlation: lambda x: np.corrcoef(x.T),
    sparkmm.cosine_similarity: cosines,
}


@pytest.fixture
def rows_read(monkeypatch, engine):
    """A list that gains the number of rows in each read of a store's matrix."""
    counts, read = [], chunks.ChunkReader._data

    def counting(self, chunk, rows):
        found = read(self, chunk, rows)
        counts.extend([found.shape[0]] if self.folder.packing.width != sections.PAGE else [])
        return found

    if engine == "spark":
        pytest.skip("the tasks are other processes")
    monkeypatch.setattr(chunks.ChunkReader, "_data", counting)
    return counts


@given(st.integers(0, 700), st.integers(0, 700))
def test_few_summaries_cover_any_run_of_sections(first, length):
    found = sections.covering(first, first + length)
    covered = [n for level, number in found for n in range(number * 8**level, (number + 1) * 8**level)]
    assert sorted(covered) == list(range(first, first + length))
    assert len(found) <= 14 * 3 + 1


@pytest.mark.parametrize("call", TRUTHS)
def test_a_narrow_store_answers_exactly_from_the_two_ends(tmp_path, rng, rows_read, call):
    x = skewed(rng, 40_000, 5) + np.array([0, 0, 0, 1e8, 0])
    x[rng.random(len(x)) < 0.1] *= call is not sparkmm.correlation
    x[17] *= 1e6  # which must cost the other ranges no digits
    for part in np.split(x, [300, 9000, 9001]):
        S = sparkmm.prepare(part, tmp_path / "store", append=(tmp_path / "store").exists())
    for start, stop in [(0, 40_000), (100, 39_000), (512, 1024), (4321, 9876)]:
        rows_read.clear()
        found = call(S[start:stop, ::-1])
        assert (found.method, found.passes) == ("exact", 1)
        assert sum(rows_read) < 2 * 512
        expected = TRUTHS[call](x[start:stop, ::-1])
        sizes = np.sqrt(np.diag(expected))
        assert_close(found.to_numpy() / np.outer(sizes, sizes), expected / np.outer(sizes, sizes), 1e-7)
    left, right = found.factors
    assert_close(left @ right, found, 1e-7)


@pytest.mark.parametrize("call", TRUTHS)
@pytest.mark.parametrize("units", [1, 1e6])
def test_a_wide_store_reads_a_sample_and_the_two_ends(tmp_path, rng, rows_read, call, units):
    x = (skewed(rng, 30_000, 24) + 5) * np.geomspace(1, units, 24)
    S = sparkmm.prepare(x, tmp_path / "store")
    rows_read.clear()
    found, expected = call(S[1234:28_000], rng=1), TRUTHS[call](x[1234:28_000])
    assert (found.method, found.passes) == ("hybrid", 1)
    assert sum(rows_read) <= found.samples + 2 * 512 < 3000
    assert 0 < distance(found, expected) <= found.error_bound <= 0.01 * np.linalg.norm(expected)
    assert found.check().frobenius <= found.error_bound <= found.proven_bound
    left, right = found.factors
    assert distance(left @ right, expected) <= found.error_bound


def drifting(rng, parts, rows, width=24):
    """Each part has its own strong directions, mean and scale."""
    return [(skewed(rng, rows, width, 2) + 3 * rng.normal(size=width)) * rng.uniform(0.5, 2) for _ in range(parts)]


@pytest.mark.parametrize("kind", ["steady", "drifting", "sparse"])
def test_misses_over_random_ranges_agree_with_delta(tmp_path, rng, kind):
    parts = (
        drifting(rng, 4, 3000) if kind == "drifting" else [(scattered if kind == "sparse" else skewed)(rng, 12_000, 24)]
    )
    for part in parts:
        S = sparkmm.prepare(part, tmp_path / "store", append=part is not parts[0])
    x, runs, delta, errors = sparse.vstack(list(map(sparse.csr_array, parts))).toarray(), 150, 0.1, []
    for seed in range(runs):
        start = rng.integers(8000)
        stop, call = rng.integers(start + 2000, len(x)), list(TRUTHS)[seed % 3]
        found = call(S[start:stop], samples=300, delta=delta, rng=seed)
        assert "summaries" in found.reason
        errors.append(distance(found, TRUTHS[call](x[start:stop])) / found.error_bound)
    assert np.sum(np.array(errors) > 1) <= most_misses(runs, delta) < np.sum(np.array(errors) > 0.3)


def test_the_estimate_is_unbiased(tmp_path, rng):
    x = np.vstack(drifting(rng, 3, 2000))
    x[::9] = 0
    part = sparkmm.prepare(x, tmp_path / "store")[700:3900]
    found = [sparkmm.covariance(part, samples=100, rng=seed) for seed in range(200)]
    typical = np.mean([each.error_estimate for each in found])
    # The mean of 200 has a root-mean-square error of typical / 14.
    assert (
        distance(np.mean(found, axis=0), np.cov(x[700:3900].T))
        < typical / 7
        < distance(found[0], np.cov(x[700:3900].T))
    )


def test_the_directions_are_found_again_only_when_the_rows_drift(tmp_path, rng):
    first, second = drifting(rng, 2, 30_000)
    path = tmp_path / "store"

    def sections_of(S):
        return S._view.source.summarised.sections

    sparkmm.prepare(first[:20_000], path)
    before = sparkmm.prepare(first[20_000:], path, append=True)
    assert not sections_of(before).has_drifted
    rows = {file: file.stat().st_mtime_ns for file in path.rglob("*.npy")}
    after = sparkmm.prepare(second, path, append=True)
    assert sections_of(after).has_drifted
    assert rows.items() <= {file: file.stat().st_mtime_ns for file in path.rglob("*.npy")}.items()
    for part, x in [(after[30_000:], second), (after, np.vstack([first, second])), (before[5:], first[5:])]:
        for call in (sparkmm.covariance, sparkmm.gram):
            found = call(part, rng=0)
            assert found.samples < 3000
            assert distance(found, TRUTHS[call](x)) <= found.error_bound
    files = len(list(path.rglob("*.npy")))
    assert sparkmm.covariance(sparkmm.upgrade(path)[30_000:]).samples < 3000
    assert len(list(path.rglob("*.npy"))) < files


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("width", [6, 24])
def test_a_pca_of_a_range_of_ids(tmp_path, rng, rows_read, width, scale):
    x, ids = (skewed(rng, 30_000, width) + 100) * np.geomspace(1, 3, width), 2**40 + 7 * np.arange(30_000)
    S = sparkmm.prepare(pd.DataFrame(x).assign(id=ids), tmp_path / "store")
    rows_read.clear()
    found, rows = sparkmm.pca(S[ids[2000] - 3 : ids[29_000]], 2, scale=scale, rng=0), x[2000:29_000]
    assert sum(rows_read) < (6000 if width == 24 else 1024)
    assert (found.method, found.observations) == ("hybrid" if width == 24 else "exact", 27_000)
    centred = (rows - rows.mean(axis=0)) / (rows.std(axis=0) if scale else 1)
    values = np.linalg.svd(centred, compute_uv=False)
    assert np.all(np.abs(found.s - values[:2]) <= found.value_errors)
    assert np.all(found.value_errors <= 1e-3 * values[:2])
    assert found.residual**2 <= np.sum(values[2:] ** 2) * (1 + 1e-12) + found.excess_bound**2
    scores = found.to_pandas()
    assert list(scores.index) == list(ids[2000:29_000])
    assert_close(scores, centred @ found.Vt.to_numpy().T, 1e-9)


@pytest.mark.parametrize("scale", [False, True])
def test_a_sampled_pca_of_a_drifting_store_keeps_its_bounds(tmp_path, rng, scale):
    x = np.vstack(drifting(rng, 3, 6000)) * np.geomspace(1, 4, 24)
    x[::11] = 0
    S, shares = sparkmm.prepare(x, tmp_path / "store"), []
    for seed in range(25):
        rows = slice(rng.integers(5000), rng.integers(12_000, 18_000))
        found = sparkmm.pca(S[rows], 2, scale=scale, tol=0.05, rng=seed)
        centred = (x[rows] - x[rows].mean(axis=0)) / (x[rows].std(axis=0) if scale else 1)
        values = np.linalg.svd(centred, compute_uv=False)
        assert found.method == "hybrid"
        assert found.residual**2 <= np.sum(values[2:] ** 2) + found.excess_bound**2
        shares.append(np.max(np.abs(found.s - values[:2]) / found.value_errors))
    assert np.sum(np.array(shares) > 1) <= most_misses(25, 0.01) < np.sum(np.array(shares) > 1e-3)


def test_absent_rows_of_a_matrix_of_entries_count_as_zeros(tmp_path, rng):
    x = scattered(rng, 30_000, 24, 0.05)
    part = sparkmm.prepare(x, tmp_path / "store")[1000:29_000]
    G, C = (call(part, rtol=0.2, rng=0) for call in (sparkmm.gram, sparkmm.covariance))
    assert (G.method, C.method, G.is_sparse, C.observations) == ("hybrid", "hybrid", True, 28_000)
    rows = x[1000:29_000].toarray()
    assert distance(G, rows.T @ rows) < G.error_bound
    assert distance(C, np.cov(rows.T)) < C.error_bound
    assert_close(np.diag(C.to_numpy()), rows.var(axis=0, ddof=1))


@pytest.mark.parametrize("scale", [1e-200, 1e-120, 1e140])
def test_values_whose_squares_do_not_fit_are_read_in_full(tmp_path, rng, scale):
    x = skewed(rng, 6000, 5)
    S = sparkmm.prepare(np.vstack([x * scale, x]), tmp_path / "store")
    assert_close(sparkmm.correlation(S[100:6000]), np.corrcoef(x[100:].T))


def test_what_the_summaries_cannot_give_is_computed_from_the_rows(tmp_path, rng):
    x = rng.normal(size=(6000, 24))
    x[2000:5000, 3] = 7
    S = sparkmm.prepare(x, tmp_path / "store")
    assert_close(sparkmm.covariance(S[10:5000], rtol=1e-3), np.cov(x[10:5000].T))
    assert_close(sparkmm.covariance(S[10:50]), np.cov(x[10:50].T))
    assert sparkmm.gram(S[10:5000], method="dkm", samples=50).passes == 1
    assert sparkmm.pca(S[10:5000], 3).method == "exact"
    assert np.isnan(sparkmm.correlation(S[2000:5000], samples=200).to_numpy()[3]).all()
    assert not sparkmm.covariance(S[2000:5000], samples=200).to_numpy()[3].any()


def test_a_lost_file_of_summaries_is_named_and_an_upgrade_mends_it(tmp_path, rng):
    x = skewed(rng, 3000, 5)
    sparkmm.prepare(x, tmp_path / "store")
    rows = json.loads((tmp_path / "store/manifest.json").read_text())["summary"].split("/")[0]
    for folder in (tmp_path / "store").glob("write-*"):
        if folder.name != rows:
            shutil.rmtree(folder)
    with pytest.raises(sparkmm.DataError, match="sparkmm upgrade"):
        sparkmm.covariance(sparkmm.read(tmp_path / "store"))
    assert_close(sparkmm.covariance(sparkmm.upgrade(tmp_path / "store")), np.cov(x.T))


@pytest.mark.filterwarnings("ignore:The store .* does not say what the others are")
@pytest.mark.parametrize("name", ["1-dense", "1-sparse", "1-gaps", "2-gaps", "3-dense"])
def test_an_older_store_answers_alike_after_an_upgrade(monkeypatch, tmp_path, name):
    monkeypatch.setattr(section_fits, "section_rows", lambda *_: 1)
    shutil.copytree(Path(__file__).with_name("stores") / f"version-{name}", tmp_path / "store")
    old = sparkmm.read(tmp_path / "store")
    before = old.to_pandas(), sparkmm.covariance(old), sparkmm.gram(old, method="hybrid", samples=10, rng=0)
    new = sparkmm.upgrade(tmp_path / "store")
    assert (old._view.source.summarised, new._view.source.summarised.whole_sections.start) == (None, 0)
    assert new.to_pandas().equals(before[0])
    assert_close(sparkmm.covariance(new), before[1])
    assert_close(sparkmm.gram(new, method="hybrid", samples=10, rng=0), before[2])


def test_a_failed_upgrade_leaves_the_store_as_it_was(monkeypatch, tmp_path, rng):
    sparkmm.prepare(skewed(rng, 9000, 5), tmp_path / "store")
    before = set((tmp_path / "store").rglob("*"))
    monkeypatch.setattr(sparkmm.io.store.manifest, "commit", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sparkmm.upgrade(tmp_path / "store")
    assert set((tmp_path / "store").rglob("*")) == before
    with pytest.raises(sparkmm.DataError, match="There is no store"):
        sparkmm.upgrade(tmp_path / "nothing")


def test_a_saved_store_of_version_4_still_answers_from_its_summaries():
    """Never write it again."""
    x = np.outer(np.arange(40) % 5, [1.0, 0.0, 2.0]) + np.eye(40, 3) + np.outer(np.arange(40) % 3, [0, 9.0, 0.5])
    found = sparkmm.correlation(
        sparkmm.read(Path(__file__).with_name("stores") / "version-4-sections")[1:39], samples=30, rng=0
    )
    assert "summaries" in found.reason
    assert 0 < distance(found, np.corrcoef(x[1:39].T)) < found.error_bound < 0.5
