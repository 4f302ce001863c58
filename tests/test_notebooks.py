"""Progress bars, interrupts, HTML views, plots, and the example notebook."""

import gc
import io
import os
import re
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy import sparse

import sparkmm
from sparkmm.engine import progress
from sparkmm.maths import blocks
from tests.support import as_distributed, assert_close, cached_rdds, distance, jobs_run, skewed, watched, within

ROOT = Path(__file__).parents[1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "setting"), [(Terminal, None), (Terminal, "0"), (io.StringIO, None)])
@pytest.mark.parametrize("engine", ["local", "spark"], indirect=True)
def test_a_bar_moves_in_a_terminal_and_nowhere_else(monkeypatch, stream, setting):
    shows = stream is Terminal and setting is None
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 24)
    X = watched(sparkmm.matrix(np.ones((16, 2)), partitions=2), lambda _: time.sleep(0.15 if shows else 0.03))
    monkeypatch.setattr(progress, "DELAY", 0.01)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("SPARKMM_PROGRESS", setting or "")
    assert_close(sparkmm.gram(X, method="exact"), np.full((2, 2), 16))
    written = sys.stderr.getvalue()
    assert bool(written) == shows
    if shows:
        assert {int(share) for share in re.findall(r"summing terms \[[#.]{20}\] (\d+)%", written)} - {0, 50, 100}
        assert written.endswith("\r\x1b[K")


def test_an_interrupt_cancels_only_our_job(sc, tmp_path):
    """Their job ends only after the interrupt, and ours never would."""
    handler, ours, theirs, go = signal.getsignal(signal.SIGINT), tmp_path / "ours", tmp_path / "theirs", tmp_path / "go"
    assert handler.__module__.startswith("pyspark")  # which would cancel both

    def their_task(value):
        theirs.touch()
        while not go.exists():
            time.sleep(0.05)
        return value

    def interrupt():
        assert within(60, ours.exists)
        os.kill(os.getpid(), signal.SIGINT)

    X = watched(sparkmm.matrix(np.ones((4, 2)), partitions=1), lambda _: (ours.touch(), time.sleep(600)))
    sc.setLocalProperty("spark.scheduler.pool", "mine")
    with ThreadPoolExecutor(2) as pool:
        try:
            other = pool.submit(sc.parallelize([7], 1).map(their_task).collect)
            assert within(60, theirs.exists)
            pool.submit(interrupt)
            with pytest.raises(KeyboardInterrupt):
                sparkmm.gram(X, method="exact")
        finally:
            go.touch()
        assert other.result() == [7]
    assert sc.getLocalProperty("spark.scheduler.pool") == "mine"
    sc.setLocalProperty("spark.scheduler.pool", None)
    assert signal.getsignal(signal.SIGINT) is handler
    assert within(60, lambda: not sc.statusTracker().getActiveJobsIds())
    assert within(10, lambda: not any(t.name == "sparkmm-cancel" for t in threading.enumerate()))


def test_a_dataframe_keeps_its_cache_until_it_is_dropped(sc, rng):
    x, before = skewed(rng, 50, 3), cached_rdds(sc)
    frame = sparkmm.matrix(x, partitions=2).cache().to_dataframe().select("values")

    def left():
        gc.collect()
        sc._jvm.System.gc()
        sparkmm.norm(sparkmm.matrix(x, partitions=1))  # any job frees what is no longer needed
        return cached_rdds(sc) - before

    assert left()
    assert_close(sorted(row["values"] for row in frame.collect()), sorted(x.tolist()))
    frame = None
    assert within(60, lambda: not left())


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words.append(data)


def test_views_escape_labels_and_run_no_job(sc, rng):
    hostile = "<script>alert('&')</script>"
    table = pandas.DataFrame(skewed(rng, 400, 10), columns=[hostile, *"bcdefghij"]).rename(index={0: hostile})
    X = sparkmm.matrix(table)
    far = as_distributed(X)
    labelled = [X, X.T, far, sparkmm.gram(X, method="dkm", samples=50, repetitions=3), sparkmm.sketch(X, 5)]
    labelled += [sparkmm.correlation(X), sparkmm.gram(far, samples=50, probabilities="uniform")]
    others = [sparkmm.svd(far, 9, method="linear"), sparkmm.pca(X, 2), sparkmm.plan(X.T, X)]
    with jobs_run(sc) as ran:
        pages = [Page(shown) for shown in labelled + others]
        assert all(map(repr, labelled + others))
    assert not ran
    assert all(page.tags <= {"div", "p", "strong", "table", "tr", "th", "td"} for page in pages)
    assert all(any(hostile in word for word in page.words) for page in pages[: len(labelled)])
    assert f"{table.iloc[1, 7]:.5g}" in pages[0].words
    assert f"{others[0].s[0]:.5g}" in pages[-3].words
    assert others[2].reason in pages[-1].words
    assert "7" in Page(sparkmm.matrix(sparse.csr_array(([7.0], ([1], [1])), shape=(3, 2**33)))).words


def test_plots_show_the_results_own_numbers(rng):
    x = skewed(rng, 3000, 12)
    X, axes = sparkmm.matrix(x), Figure().subplots(4)
    squares = np.sort(np.sum(x**2, axis=1))[::-1]
    assert_close(sparkmm.plots.weights(X, ax=axes[0]).lines[0].get_ydata(), squares / squares.sum())
    sizes, errors = sparkmm.plots.error(X, ax=axes[1]).lines[0].get_data()
    assert_close(errors, np.sqrt((squares.sum() ** 2 / distance(x.T @ x, 0) ** 2 - 1) / sizes), 0.01)
    P = sparkmm.gram(X, method="dkm", samples=50, repetitions=5, rng=0)
    distances = np.delete(P.selection.distances[P.selection.winner], P.selection.winner)
    assert_close(sparkmm.plots.vote(P, ax=axes[2]).lines[1].get_ydata(), distances)
    found = sparkmm.svd(X, 4)
    assert_close(sparkmm.plots.spectrum(found, ax=axes[3]).lines[0].get_ydata(), found.s)
    with pytest.raises(sparkmm.UsageError, match="no vote"):
        sparkmm.plots.vote(sparkmm.gram(X))


def test_the_example_notebook(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("SPARKMM_ENGINE", "spark")  # whose jobs last long enough to show a bar
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pages = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert re.findall("<strong>(.*?)<", pages) == ["Matrix", "Plan", "Product", "PCA", "Neighbours"]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5
    assert any(output.get("data", {}).get("text/html") == "" for output in outputs)  # a bar was shown, and cleared
