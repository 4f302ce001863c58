"""Nearest rows against faiss, sparse_dot_topn and MLlib. Every time includes building whatever index is used."""

from __future__ import annotations

import math
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, csr_matrix

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm import machine, text

K = 10
FILM_THRESHOLD = 0.5
_CHECKED_ROWS = 4000
_SLOW_SECONDS = 60  # work this slow is run once
_TIE = 1e-6  # the peers work in float32


def _unit_rows(x: Any) -> Any:
    from sklearn.preprocessing import normalize

    return normalize(x)


@dataclass(frozen=True)
class _Truth:
    """The cosines of the K nearest, least first, by brute force in float64, for some random rows."""

    unit: Any
    rows: Any
    best: Any

    @staticmethod
    def of(x: Any) -> _Truth:
        unit, best = _unit_rows(x.astype(np.float64)), []
        rows = np.random.default_rng(1).choice(x.shape[0], min(_CHECKED_ROWS, x.shape[0]), replace=False)
        for some in np.array_split(rows, len(rows) // 100):
            cosines = unit[some] @ unit.T
            cosines = cosines if isinstance(cosines, np.ndarray) else cosines.toarray()
            cosines[np.arange(len(some)), some] = -np.inf
            best.append(np.sort(np.partition(cosines, -K, axis=1)[:, -K:]))
        return _Truth(unit, rows, np.concatenate(best))

    def recall(self, found: Any) -> float:
        """Of a sparse array, or of a table of ids. A row that a peer leaves out for having no cosine is not missed."""
        missed = 0
        for row, best in zip(self.rows, self.best, strict=True):
            is_table = isinstance(found, np.ndarray)
            columns = found[row] if is_table else found.indices[found.indptr[row] : found.indptr[row + 1]]
            columns = columns[(columns != row) & (columns >= 0)][:K]
            cosines = self.unit[columns] @ (self.unit[row] if self.is_dense else self.unit[[row]].toarray()[0])
            # Of the true pairs from any one up, all are missed that the found pairs which are as good cannot cover.
            short = K - np.arange(K) - np.sum(cosines >= best[:, None] - _TIE, axis=1)
            missed += int(short[best > 0].max(initial=0))
        return 1 - missed / (K * len(self.rows))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.unit, np.ndarray)


def _contest(entrants: list[Entrant], recall_of: Callable[[Any], float], settings: Settings) -> str:
    times: dict[str, list[float]] = {entrant.name: [] for entrant in entrants}
    recalls: dict[str, list[float]] = {entrant.name: [] for entrant in entrants}
    for seed in range(settings.repeats):
        for entrant in entrants:
            if max(times[entrant.name], default=0) > _SLOW_SECONDS:
                continue
            started = time.perf_counter()
            answer = entrant.work(seed)
            times[entrant.name].append(time.perf_counter() - started)
            recalls[entrant.name].append(recall_of(answer() if callable(answer) else answer))
            print(f"  {entrant.name}: {times[entrant.name][-1]:.3g} s", file=sys.stderr, flush=True)

    def line(entrant: Entrant) -> list[str]:
        own = harness.Result(entrant.name, times[entrant.name])
        share = (
            entrant.against and f"{own.seconds / statistics.median(times[entrant.against]):.2f} of {entrant.against}"
        )
        return [entrant.name, f"{own.seconds:.3g}", own.spread, share or "", f"{min(recalls[entrant.name]):.4f}"]

    return harness.table(["work", "median s", "range (runs)", "time", "true recall"], list(map(line, entrants)))


def _ours(x: Any, engine: str, against: str, **options: Any) -> Entrant:
    def work(seed: int) -> Any:
        if engine == "local":
            with contest.locally():
                found = sparkmm.nearest(x, rng=seed, **options)
        else:
            found = sparkmm.nearest(x, rng=seed, **options)
        if found.engine != engine:
            raise SystemExit(f"The search ran on the engine {found.engine!r}, and not on {engine!r}.")
        print(f"  {found}: {found.reason}", file=sys.stderr)
        return found.to_scipy()

    return Entrant("sparkmm, local" if engine == "local" else "sparkmm, on Spark", work, against)


def _warm_spark() -> None:
    """Starting Spark and its workers is not timed."""
    harness.start_spark()
    sparkmm.nearest(sparkmm.matrix(np.eye(40), partitions=machine.cores()))


def _share_of(rows: int, settings: Settings) -> int:
    return rows * settings.rows // workloads.HEADLINE_ROWS


def _flat_index(x: Any) -> Entrant:
    import faiss

    def work(_: int) -> Any:
        unit, index = _unit_rows(x), faiss.IndexFlatIP(x.shape[1])
        index.add(unit)
        return index.search(unit, K + 1)[1]

    return Entrant("faiss IndexFlatIP", work)


def _inverted_index(x: Any, truth: _Truth, recall: float) -> Entrant:
    """With the quickest of three numbers of cells, and the fewest probes that reach the recall. That is not timed."""
    import faiss

    def built(cells: int, unit: Any) -> Any:
        index = faiss.index_factory(x.shape[1], f"IVF{cells},Flat", faiss.METRIC_INNER_PRODUCT)
        index.train(unit)
        index.add(unit)
        return index

    unit, tried, found = _unit_rows(x), [], np.zeros((len(x), K + 1), np.int64)
    for cells in (2 ** round(math.log2(math.sqrt(len(x))) + more) for more in (1, 2, 3)):
        started = time.perf_counter()
        index, building, searching = built(cells, unit), time.perf_counter() - started, 0.0
        for index.nprobe in np.unique(np.geomspace(16, cells, 60).astype(int)).tolist():
            started = time.perf_counter()
            found[truth.rows] = index.search(unit[truth.rows], K + 1)[1]
            searching = (time.perf_counter() - started) * len(x) / len(truth.rows)
            if truth.recall(found) >= recall:
                break
        tried.append((building + searching, cells, index.nprobe))
    _, cells, probes = min(tried)

    def work(_: int) -> Any:
        index = built(cells, unit := _unit_rows(x))
        index.nprobe = probes
        return index.search(unit, K + 1)[1]

    return Entrant(f"faiss IndexIVFFlat, {probes} of {cells:,} cells", work, "faiss IndexFlatIP")


def dense(settings: Settings) -> str:
    _warm_spark()
    flat, some = "faiss IndexFlatIP", workloads.word_vectors(_share_of(200_000, settings))
    entrants = [_ours(some, "local", flat), _ours(some, "spark", flat), _flat_index(some)]
    exact = _contest(entrants, _Truth.of(some).recall, settings)
    truth = _Truth.of(x := workloads.word_vectors(_share_of(workloads.GLOVE_WORDS, settings)))
    entrants = [_ours(x, engine, flat, recall=0.95) for engine in ("local", "spark")]
    sampled = _contest([*entrants, _inverted_index(x, truth, 0.95), _flat_index(x)], truth.recall, settings)
    return f"GloVe, {text.shape(some.shape)}, exact:\n\n{exact}\n\n{text.shape(x.shape)}, recall=0.95:\n\n{sampled}"


def _top_n(x: Any) -> Entrant:
    """In float32, in which it is quicker. The rows have length one already."""
    from sparse_dot_topn import sp_matmul_topn

    def work(_: int) -> Any:
        rows = csr_matrix(x, dtype=np.float32)
        return sp_matmul_topn(rows, rows.T.tocsr(), K + 1, sort=True, n_threads=machine.cores())

    return Entrant("sparse_dot_topn", work)


def sparse(settings: Settings) -> str:
    _warm_spark()
    tables = []
    for rows, recall in [(150_000, 1.0), (workloads.GLOVE_WORDS, 0.9)]:
        x = workloads.names(_share_of(rows, settings))
        entrants = [_ours(x, engine, "sparse_dot_topn", recall=recall) for engine in ("local", "spark")]
        table = _contest([*entrants, _top_n(x)], _Truth.of(x).recall, settings)
        tables.append(f"The names, {text.shape(x.shape)}, {'exact' if recall == 1 else f'recall={recall}'}:\n\n{table}")
    return "\n\n".join(tables)


def films(settings: Settings) -> str:
    """MLlib lists each pair once, and sparkmm under both its rows."""
    _warm_spark()
    x = workloads.real_matrices()["MovieLens"]
    cosines = (unit := _unit_rows(x)) @ unit.T
    cosines.setdiag(0)
    truth, peer = cosines >= FILM_THRESHOLD + 1e-12, "MLlib's columnSimilarities"

    def recall_of(found: Any) -> float:
        if not isinstance(found, csr_array):
            found = csr_array((found["value"], (found["i"], found["j"])), shape=truth.shape)
            found = found + found.T
        return float(truth.multiply(found != 0).sum() / truth.sum())

    options = {"k": None, "threshold": FILM_THRESHOLD}
    entrants = [_ours(x, engine, peer if settings.with_mllib else "", **options) for engine in ("local", "spark")]
    if settings.with_mllib:
        users = mllib.from_sparse(csr_array(x.T))
        entrants.append(Entrant(peer, lambda _: mllib.column_similarities(users, FILM_THRESHOLD)))
    table = _contest(entrants, recall_of, settings)
    return f"{x.shape[0]:,} films, of which {truth.sum() // 2:,} pairs have a cosine over {FILM_THRESHOLD}:\n\n{table}"
