"""The local engine: its threads, BLAS's threads, its memory, and how it stops."""

import gc
import operator
import os
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import threadpoolctl

import sparkmm
from sparkmm import limits, machine
from sparkmm.distributed import passes
from sparkmm.engine import local, threads
from sparkmm.maths import blocks
from tests.io.test_files import write_folder
from tests.support import assert_close, skewed, watched

pytestmark = pytest.mark.parametrize("engine", ["local"], indirect=True)


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 4)


def blas_threads():
    return {library.num_threads for library in threads._blas_libraries().lib_controllers}


def no_task_is_running():
    return not any(thread.name.startswith("sparkmm-task") for thread in threading.enumerate())


def ones(rows, partitions):
    return sparkmm.matrix(np.ones((rows, 2)), partitions=partitions)


def test_every_core_has_a_task_at_once():
    meeting = threading.Barrier(4, timeout=30)
    assert_close(sparkmm.gram(watched(ones(8, 4), lambda _: meeting.wait()), method="exact"), np.full((2, 2), 8))


@pytest.mark.parametrize(("allowed", "tasks", "each"), [(4, 4, 1), (4, 2, 2), (4, 1, 4), (1, 2, 1)])
def test_blas_gets_the_cores_that_tasks_leave_and_then_its_own_setting_back(allowed, tasks, each):
    with threadpoolctl.threadpool_limits(allowed, "blas"):
        seen = passes.fold(ones(8, tasks)._view.source, lambda _: blas_threads(), set.union, nbytes=8, what="test")
        assert (seen, blas_threads()) == ({each}, {allowed})


def test_passes_that_overlap_leave_blas_as_it_was(rng):
    x = skewed(rng, 2000, 20)
    X = sparkmm.matrix(x, partitions=4).cache()
    with threadpoolctl.threadpool_limits(4, "blas"), ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda seed: sparkmm.gram(X, method="dkm", samples=100, rng=seed), range(12)))
        assert blas_threads() == {4}
    for seed, P in enumerate(found):
        assert_close(P, sparkmm.gram(x, method="dkm", samples=100, rng=seed))


@pytest.mark.parametrize(("partial_bytes", "expected"), [(10**5, 4), (2 * 10**5, 2), (10**6, 1)])
def test_no_more_partial_results_are_held_than_fit(monkeypatch, partial_bytes, expected):
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "1e6")
    names = set()

    def summarise(part):
        time.sleep(0.1)
        names.add(threading.current_thread().name)
        return sum(map(len, part))

    assert passes.fold(ones(16, 8)._view.source, summarise, operator.add, nbytes=partial_bytes, what="test") == 16
    assert len(names) == expected


def test_a_pass_holds_a_few_blocks_and_a_cache_holds_them_all(monkeypatch, tmp_path, rng):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**16)
    x = rng.normal(size=(100_000, 20))
    write_folder(tmp_path / "x", x, [50_000], rows_per_group=10_000)
    X = sparkmm.read(tmp_path / "x")

    def peak(work):
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(lambda: sparkmm.covariance(X, method="exact")) < x.nbytes / 8
    assert peak(X.cache) > x.nbytes


def test_a_cache_gives_its_room_back_when_the_matrix_is_dropped(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((1000, 10)))
    gc.collect()
    before = local.room_for_caches()
    X = sparkmm.read(tmp_path / "x.npy").cache()
    assert before - local.room_for_caches() >= 80_000
    del X
    assert local.room_for_caches() == before


def test_a_cache_does_not_follow_its_mapped_file(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((1000, 2)))
    X = sparkmm.read(tmp_path / "x.npy").cache()
    np.load(tmp_path / "x.npy", mmap_mode="r+")[:] = 7
    assert_close(sparkmm.gram(X, method="exact"), np.full((2, 2), 1000))


@pytest.fixture
def little_room(monkeypatch):
    """A matrix of 400 kB can be cached, but not twice, and not regrouped. Anything that would spill is refused."""
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "6e5")
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**14)
    gc.collect()
    return skewed(np.random.default_rng(0), 5000, 9)


@pytest.mark.usefixtures("on_executors")
def test_a_sample_that_does_not_fit_beside_a_cache_is_read_again(little_room, tmp_path):
    np.save(tmp_path / "x.npy", little_room)
    X, options = sparkmm.read(tmp_path / "x.npy"), {"method": "dkm", "samples": 20_000, "rng": 0}
    assert_close(sparkmm.gram(X, **options), sparkmm.gram(X.cache(), **options))


def test_a_dropped_matrix_does_not_keep_another_from_being_cached(little_room, tmp_path):
    np.save(tmp_path / "x.npy", little_room)
    gc.disable()
    try:
        for _ in range(2):
            assert sparkmm.pca(sparkmm.read(tmp_path / "x.npy").cache(), 2).engine == "local"
    finally:
        gc.enable()


@pytest.mark.parametrize("cached", [False, True])
def test_rows_whose_ids_rise_are_written_without_regrouping(little_room, tmp_path, cached):
    frame = pandas.DataFrame(little_room).add_prefix("x").assign(id=np.arange(1, 5001))
    frame.to_parquet(tmp_path / "rising.parquet", row_group_size=700)
    X = sparkmm.read(tmp_path / "rising.parquet")
    assert_close(sparkmm.prepare(X.cache() if cached else X, tmp_path / "store").to_numpy()[1:], little_room)
    X.unpersist()
    pandas.concat([frame[::2], frame[1::2]]).to_parquet(tmp_path / "mixed.parquet", row_group_size=500, index=False)
    X = sparkmm.read(tmp_path / "mixed.parquet")
    with pytest.raises(sparkmm.TooLargeError, match="needs more memory"):
        sparkmm.prepare(X.cache() if cached else X, tmp_path / "other")


def slow_matrix(monkeypatch, look):
    """A block for each of 4,000 rows, so that a whole pass would take ten seconds."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 24)
    return watched(ones(4000, 4), lambda block: (look(int(block.index[0])), time.sleep(0.01)))


def test_an_interrupt_stops_every_task(monkeypatch):
    seen = []

    def look(row):
        seen.append(row)
        if row == 3005:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a Spark session has put its own there
    try:
        with threadpoolctl.threadpool_limits(4, "blas"):
            with pytest.raises(KeyboardInterrupt):
                sparkmm.gram(slow_matrix(monkeypatch, look), method="exact")
            assert blas_threads() == {4}
    finally:
        signal.signal(signal.SIGINT, before)
    assert no_task_is_running()
    assert len(seen) < 2000


def test_a_failure_in_a_later_task_stops_the_earlier_ones(monkeypatch):
    seen = []
    with pytest.raises(ZeroDivisionError):
        sparkmm.gram(slow_matrix(monkeypatch, lambda row: (seen.append(row), 1 / (row - 3005))), method="exact")
    assert no_task_is_running()
    assert len(seen) < 2000
