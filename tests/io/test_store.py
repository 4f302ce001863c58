import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from sparkmm.distributed import passes
from sparkmm.io import arrays
from sparkmm.io.storage import systems
from sparkmm.io.store import chunk_writing, manifest
from tests.support import assert_close, dense, distance, indexed, jobs_run, scattered, skewed

OPTIONS = {"method": "hybrid", "samples": 150, "rng": 1}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(sparkmm.maths.blocks, "BLOCK_BYTES", 2**13)
    monkeypatch.setattr(chunk_writing, "CHUNK_BYTES", 2**14)


@pytest.fixture
def store(tmp_path, rng):
    sparkmm.prepare(skewed(rng, 900, 6), tmp_path / "store")
    return tmp_path / "store"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("make", [skewed, scattered])
@pytest.mark.parametrize("remote", [False, True])
def test_a_store_answers_like_its_matrix_with_no_job(monkeypatch, sc, tmp_path, rng, make, remote):
    x = make(rng, 3000, 8).astype(np.float32)
    sparkmm.prepare(x, tmp_path / "first")
    (tmp_path / "first").rename(tmp_path / "moved")
    if remote:
        monkeypatch.setattr(systems, "is_local", lambda system: False)
    with jobs_run(sc) as ran:
        S = sparkmm.read((tmp_path / "moved").as_uri())
        for options in (OPTIONS, OPTIONS | {"method": "dkm"}, {"method": "dkm", "eps": 0.3, "rng": 2}):
            P, expected = sparkmm.gram(S, **options), sparkmm.gram(x, **options)
            assert_close(P, expected)
            assert (P.passes, P.error_bound) == (1, pytest.approx(expected.error_bound))
        assert (S.dtype, S.is_sparse) == (np.float32, sparse.issparse(x))
        assert_close(S, x)
    assert not ran


def test_a_query_reads_only_the_rows_it_drew(monkeypatch, tmp_path, rng):
    S = sparkmm.prepare(skewed(rng, 3000, 8), tmp_path)
    read, take = [], arrays.ArrayFile.take
    monkeypatch.setattr(arrays.ArrayFile, "take", lambda self, rows: (read.append((self, rows)), take(self, rows))[1])
    sparkmm.gram(S, **OPTIONS)
    assert 0 < sum(len(rows) for array, rows in read if "values" in array.file.name) <= OPTIONS["samples"]


def test_a_store_written_and_read_by_tasks(sc, tmp_path, rng):
    x = skewed(rng, 900, 6)
    x[rng.random(900) < 0.3] = 0
    present = rng.permutation(np.flatnonzero(x.any(axis=1)))
    S = sparkmm.prepare(sparkmm.matrix(indexed(sc, x, 3, present), shape=x.shape), tmp_path)
    assert_close(sparkmm.gram(S, method="exact"), x.T @ x)
    assert_close(sparkmm.gram(S, **OPTIONS), sparkmm.gram(x, **OPTIONS))
    y = skewed(rng, 900, 2)
    assert_close(sparkmm.multiply(S.T, y, **OPTIONS), sparkmm.multiply(x.T, y, **OPTIONS))


@given(
    st.integers(0, 2**32), st.lists(st.integers(0, 300), min_size=1, max_size=4), st.sampled_from([skewed, scattered])
)
def test_appended_rows_follow_the_others(tmp_path, seed, sizes, make):
    pieces = [make(np.random.default_rng([seed, i]), size, 5) for i, size in enumerate(sizes)]
    S = sparkmm.prepare(pieces[0], tmp_path, overwrite=True)
    for piece in pieces[1:]:
        S = sparkmm.prepare(piece, tmp_path, append=True)
    x = np.vstack([dense(piece) for piece in pieces])
    assert_close(S, x)
    options = OPTIONS | {"method": "dkm"}
    if x.any():
        assert_close(sparkmm.gram(S, **options), sparkmm.gram(x, **options))
        P = sparkmm.gram(S, method="hybrid", samples=max(1, np.count_nonzero(x.any(axis=1)) // 2), delta=1e-9, rng=0)
        assert distance(P, x.T @ x) <= P.proven_bound + 1e-12 * np.sum(x**2)


def test_appending_rewrites_no_rows(store, rng):
    before, reader = snapshot(store), sparkmm.read(store)
    assert sparkmm.prepare(skewed(rng, 100, 6), store, append=True).shape == (1000, 6)
    after = snapshot(store)
    assert all(after[path] == content for path, content in before.items() if path.suffix == ".npy")
    assert reader.to_numpy().shape == (900, 6)
    with pytest.raises(sparkmm.DataError, match="which has 6 columns"):
        sparkmm.prepare(np.ones((2, 5)), store, append=True)
    assert snapshot(store) == after


def test_a_wide_matrix_held_by_columns_stays_so(tmp_path, rng):
    x = skewed(rng, 900, 6)
    S = sparkmm.prepare(sparkmm.matrix(x).T, tmp_path)
    assert S.shape == (6, 900)
    assert_close(sparkmm.multiply(S, S.T, **OPTIONS), sparkmm.gram(x, **OPTIONS))


@pytest.mark.parametrize("options", [{"overwrite": True}, {"append": True}])
def test_a_failed_write_leaves_the_store_as_it_was(monkeypatch, store, options):
    before = snapshot(store)

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(manifest, "commit", interrupt)
    for target, given_options in [(store, options), (store.with_name("new"), {})]:
        with pytest.raises(KeyboardInterrupt):
            sparkmm.prepare(np.ones((5, 6)), target, **given_options)
    assert snapshot(store) == before
    assert list(store.parent.iterdir()) == [store]


def test_files_from_a_repeated_task_are_dropped(monkeypatch, tmp_path, rng):
    write_part, x = chunk_writing._write_part, skewed(rng, 900, 6)

    def twice(part, *shared):
        held = list(part)
        list(write_part(iter(held), *shared))
        return write_part(iter(held), *shared)

    monkeypatch.setattr(chunk_writing, "_write_part", twice)
    assert_close(sparkmm.prepare(x, tmp_path), x)
    chunks = pq.read_table(next(tmp_path.rglob("chunks.parquet")))
    assert len(list(tmp_path.rglob("*.npy"))) == 2 * len(chunks)


def test_only_a_store_is_overwritten_and_only_when_asked(store):
    with pytest.raises(sparkmm.DataError, match="--overwrite"):
        sparkmm.prepare([[1]], store)
    with pytest.raises(sparkmm.DataError, match="is not a store"):
        sparkmm.prepare([[1]], store.parent, overwrite=True)
    with pytest.raises(sparkmm.DataError, match="no store"):
        sparkmm.prepare([[1]], store.with_name("absent"), append=True)
    x = sparkmm.read(store).to_numpy()
    assert_close(sparkmm.prepare(sparkmm.read(store), store, overwrite=True), x)
    assert len(list(store.glob("write-*"))) == 1


def edit(store, **changes):
    path = store / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def cut(path):
    path.write_bytes(path.read_bytes()[:-10])


def garble(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"\x93NUMPY") + 128] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda store: cut(next(store.rglob("*.values.npy"))), r"truncated: write-.*values\.npy has"),
        (lambda store: next(store.rglob("*.rows.npy")).unlink(), r"incomplete: write-.*rows\.npy is missing"),
        (lambda store: (store / "manifest.json").unlink(), r"incomplete: it has no manifest\.json"),
        (lambda store: cut(store / "manifest.json"), r"damaged or truncated manifest\.json"),
        (lambda store: garble(next(store.rglob("summary.npz"))), r"summary\.npz is damaged"),
        (lambda store: cut(next(store.rglob("chunks.parquet"))), r"damaged: write-.*chunks\.parquet cannot be read"),
        (lambda store: next(store.rglob("chunks.parquet")).unlink(), r"incomplete: write-.*chunks\.parquet is missing"),
        (lambda store: edit(store, version=5, unheard_of=1), "format version 5.*Upgrade"),
        (lambda store: edit(store, summary="../elsewhere.npz"), "not a file of the store"),
    ],
)
def test_a_broken_store_is_refused_by_name(store, damage, message):
    damage(store)
    with pytest.raises(sparkmm.DataError, match=message) as refusal:
        sparkmm.read(store)
    assert str(store) in str(refusal.value)


@pytest.mark.parametrize("name", ["1-dense", "1-sparse", "3-dense"])
def test_saved_stores_still_open(tmp_path, name):
    """Those of version 1 were written by the first release. Never write them again."""
    shutil.copytree(Path(__file__).with_name("stores") / f"version-{name}", tmp_path / name)
    x = np.outer(np.arange(24) % 5, [1.0, 0.0, 2.0]) + np.eye(24, 3)
    S = sparkmm.read(tmp_path / name)
    assert_close(S, x)
    P = sparkmm.gram(S, method="hybrid", samples=10, rng=0)
    assert distance(P, x.T @ x) < P.proven_bound < np.linalg.norm(x.T @ x) * 2
    assert_close(sparkmm.prepare(x, tmp_path / name, append=True), np.vstack([x, x]))


def test_a_store_of_a_million_chunks_opens_without_touching_them(store):
    """All but the first are made up, and have no files."""
    table, count = pq.read_table(path := next(store.rglob("chunks.parquet"))), 10**6
    x, rows = sparkmm.read(store).to_numpy(), table["last"][-1].as_py() + 1
    more = table.take(np.zeros(count, int))
    for name, values in {
        "first": rows + np.arange(count),
        "last": rows + np.arange(count),
        "rows": [1] * count,
    }.items():
        more = more.set_column(more.schema.get_field_index(name), name, pa.array(values, pa.int64()))
    absent = pa.array([f"{path.parent.name}/absent.npy"] * count, pa.large_string())
    more = more.set_column(more.schema.get_field_index("values_path"), "values_path", absent)
    pq.write_table(pa.concat_tables([table, more]), path)
    edit(store, rows=rows + count)
    S = sparkmm.read(store)
    assert S.shape == (rows + count, 6)
    assert_close(passes.gather(S._view.source, np.array([3, 5])).data, x[[3, 5]])
    with pytest.raises(sparkmm.DataError, match=r"absent\.npy does not match its manifest"):
        passes.gather(S._view.source, np.array([rows + 9]))
