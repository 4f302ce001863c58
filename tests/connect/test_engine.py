"""What the engine on Spark Connect does differently: shipping, framing, paths, caches, progress and interrupts."""

import _thread
import dataclasses
import os
import signal
import threading
import time

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from sparkmm import engine as engines
from sparkmm.engine import progress
from sparkmm.engine.connect import cluster, framing, session, shipping
from tests.support import as_distributed, assert_close, skewed, watched, within


@given(st.lists(st.integers(0, 3 * framing.PIECE_BYTES) | st.just(2**22 + 5), max_size=5), st.integers(1, 700))
def test_items_survive_being_cut_into_rows_and_batched_anew(sizes, batch_rows):
    items = [np.random.default_rng(size).bytes(size) for size in sizes]
    batches = list(framing.encode((0, 0, item) for item in items))
    rebatched = pa.Table.from_batches(batches).combine_chunks().to_batches(batch_rows) if batches else []
    assert list(framing.decode(rebatched)) == items
    assert all(len(piece) <= framing.PIECE_BYTES for batch in batches for piece in batch["piece"].to_pylist())


def test_each_slot_is_in_its_own_partition(spark):
    slots = spark.createDataFrame([(slot,) for slot in framing.slots(37)], "slot long")
    assert [row[0] for row in slots.selectExpr("pmod(hash(slot), 37)").collect()] == list(range(37))


def test_the_executors_run_the_copy_of_sparkmm_that_was_sent(spark, server, monkeypatch):
    """In a new session, whose first values are too large for a query."""
    fresh = type(spark).builder.remote(server.url).create()
    monkeypatch.setattr(session, "_of_last_frame", fresh)
    monkeypatch.setattr(shipping, "MOST_BYTES_IN_A_QUERY", 0)
    path, process = engines.in_a_task(lambda: (sparkmm.__file__, os.getpid()), what="looking")
    fresh.stop()
    assert ".zip/sparkmm/" in path
    assert process != os.getpid()


def test_paths_are_the_servers_and_the_client_never_sees_their_files(spark, server, rng, monkeypatch, tmp_path):
    if server.private is None:
        pytest.skip("this machine cannot hide a folder from the client")
    monkeypatch.chdir(tmp_path)
    x, sampled = skewed(rng, 300, 4), {"method": "hybrid", "samples": 60, "rng": 1}
    sparkmm.matrix(x).write("private/x.csv")
    as_distributed(sparkmm.read("private/x.csv")).write(server.private / "x.npy")
    sparkmm.read("private/x.npy").write("private/x.parquet")
    stored = sparkmm.prepare(sparkmm.read("private/x.parquet"), "private/store")
    assert_close(sparkmm.gram(stored, **sampled), sparkmm.gram(x, **sampled), 1e-8)
    assert spark.read.parquet("private/x.parquet").count() == len(x)
    assert list(server.private.iterdir()) == list(tmp_path.iterdir()) == []
    np.save("here.npy", x)
    with pytest.raises(sparkmm.DataError, match=r"for the Spark Connect server.*SPARKMM_ENGINE=local"):
        sparkmm.read("here.npy")


def test_a_result_on_the_server_can_be_written_to_the_clients_home(spark, rng, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    X = sparkmm.matrix(x := skewed(rng, 50, 4), partitions=2)
    X.write("~/x.npy")
    X.write("~/x.parquet")
    monkeypatch.setenv("SPARKMM_ENGINE", "local")
    for name in ("x.npy", "x.parquet"):
        assert_close(sparkmm.read(tmp_path / name), x)


def test_large_values_are_sent_as_files_and_large_results_come_in_several_queries(spark, monkeypatch, rng):
    monkeypatch.setattr(shipping, "MOST_BYTES_IN_A_QUERY", 5000)
    small = dataclasses.replace(cluster.resources(), result_bytes=40_000)
    monkeypatch.setattr(cluster, "resources", lambda: small)
    x = skewed(rng, 300, 60)
    X = as_distributed(sparkmm.matrix(x, partitions=5))
    assert_close(X, x)
    assert_close(sparkmm.gram(X, method="exact"), x.T @ x)  # whose partial results take a tree
    assert len(shipping._sent[spark]) >= 5


def test_a_cache_is_freed_when_its_matrix_is_dropped(spark, rng):
    X = as_distributed(sparkmm.matrix(skewed(rng, 50, 4), partitions=2)).cache()
    frame = X._view.source.cache.held._kept.frame
    assert frame.storageLevel.useMemory
    del X
    assert within(10, lambda: engines.in_a_task(bool, what="any job") or not frame.storageLevel.useMemory)


def test_a_bar_follows_the_tasks_and_an_interrupt_cancels_them(spark, monkeypatch, request):
    before, shown = signal.signal(signal.SIGINT, signal.default_int_handler), []  # a background run ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    screen = type("Screen", (), {"show": lambda _, what, share, detail: shown.append(detail), "clear": lambda _: None})
    monkeypatch.setattr(progress, "_screen", lambda _: screen())
    slow = watched(sparkmm.matrix(np.eye(4), partitions=4), lambda block: time.sleep(150 * (block.index[0] > 0)))

    def interrupt():
        within(60, lambda: any(detail.startswith("1 of 4 tasks") for detail in shown))
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        sparkmm.matrix(slow).to_numpy()
    assert any(detail.startswith("1 of 4 tasks") for detail in shown)
    started = time.monotonic()
    assert engines.in_a_task(lambda: 5, what="a job that needs a free core") == 5
    assert time.monotonic() - started < 80  # or it has waited for the sleepers
    assert not spark.getTags()
