"""The Gram matrix, a filtered covariance and the PCA of embeddings in Parquet."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm import machine, text
from sparkmm.io import scanned
from sparkmm.maths.norms import frobenius

RANK, FILES = 50, 8
FILTER = "id % 10 != 0"
SCRIPT = """
import numpy as np, pyarrow.parquet as pq
column = pq.read_table("embeddings", columns=["embedding"])["embedding"]
X = column.combine_chunks().flatten().to_numpy().reshape(len(column), -1)
np.save("script.npy", X.T @ X)
"""
# The same with care: each thread takes a file at a time, in batches that stay in the processor's cache.
TUNED_SCRIPT = """
import os, glob
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np, pyarrow.parquet as pq
from concurrent.futures import ThreadPoolExecutor
def gram(path):
    batches = pq.ParquetFile(path).iter_batches(4096, columns=["embedding"], use_threads=False)
    return sum(X.T @ X for X in (batch[0].flatten().to_numpy().reshape(len(batch), -1) for batch in batches))
with ThreadPoolExecutor(os.cpu_count()) as pool:
    np.save("script.npy", sum(pool.map(gram, glob.glob("embeddings/*"))))
"""


def _rows(table: pa.Table) -> Any:
    return table["embedding"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


def _is_kept(ids: Any) -> Any:
    return np.asarray(ids) % 10 != 0


def _distance_to(truth: Any) -> Callable[[Any], float]:
    return lambda answer: frobenius(np.asarray(answer) - truth) / frobenius(truth)


class Jobs:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.folder = settings, settings.work / "embeddings"
        self.x = workloads.embeddings(workloads.GLOVE_WORDS * settings.rows // workloads.HEADLINE_ROWS)
        self.folder.mkdir()
        self.lengths = {}
        for number, ids in enumerate(np.array_split(np.arange(len(self.x)), FILES)):
            path = self.folder / f"part-{number}.parquet"
            pq.write_table(pa.table({"id": ids, "embedding": workloads.as_lists(self.x[ids])}), path)
            self.lengths[path] = len(ids)
        self.spark = harness.start_spark()
        self.spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", "1000")  # which is quicker for long rows

    def _truth(self, rows: Any, is_centred: bool) -> Any:
        mean = rows.mean(axis=0, dtype=np.float64) * is_centred
        pieces = (piece - mean for piece in np.array_split(rows, 64))
        return sum(piece.T @ piece for piece in pieces) / (len(rows) - 1 if is_centred else 1)

    def _in_dask(self, filtered: bool = False) -> Any:
        import dask
        import dask.array

        def read(path: Path) -> Any:
            table = pq.read_table(path, use_threads=False)
            return _rows(table)[_is_kept(table["id"])] if filtered else _rows(table)

        parts, start = [], 0
        for path, length in self.lengths.items():
            rows = int(_is_kept(range(start, start + length)).sum()) if filtered else length
            parts.append(dask.array.from_delayed(dask.delayed(read)(path), (rows, self.x.shape[1]), np.float32))
            start += length
        return dask.array.concatenate(parts)

    def _covariance_by_dask(self, filtered: bool) -> Any:
        """In one pass and in float32, which is quicker than dask.array.cov."""
        import dask

        with contest.with_dask():
            X = self._in_dask(filtered)
            gram, mean = dask.compute(X.T @ X, X.mean(axis=0, dtype=np.float64))
        return (gram - len(X) * np.outer(mean, mean)) / (len(X) - 1)

    def _frame(self) -> Any:
        return self.spark.read.parquet(str(self.folder))

    def _floors(self) -> list[Entrant]:
        def read_file(path: Path) -> int:
            return sum(map(len, pq.ParquetFile(path).iter_batches(256, columns=["embedding"], use_threads=False)))

        def read(_: int) -> None:
            with ThreadPoolExecutor(machine.cores()) as pool:
                assert sum(pool.map(read_file, self.lengths)) == len(self.x)

        def multiply(_: int) -> None:
            self.x.T @ self.x

        return [Entrant("floor: a bare pyarrow read", read), Entrant("floor: BLAS in float32, in memory", multiply)]

    def gram(self) -> str:
        work = self.settings.work

        def command(seed: int) -> Any:
            contest.process(work, *f"-m sparkmm gram embeddings -o ours.npy --overwrite --seed {seed}".split())
            return lambda: np.load(work / "ours.npy")

        def script(code: str) -> Any:
            contest.process(work, "-c", code)
            return lambda: np.load(work / "script.npy")

        def by_dask(_: int) -> Any:
            with contest.with_dask():
                X = self._in_dask()
                return (X.T @ X).compute()

        entrants = [
            Entrant("`sparkmm gram`, whole process", command, "the script"),
            Entrant("the script", lambda _: script(SCRIPT)),
            Entrant("a tuned script", lambda _: script(TUNED_SCRIPT)),
            Entrant("sparkmm on Spark", lambda s: sparkmm.gram(sparkmm.read(self.folder), rng=s).to_numpy(), "Dask"),
            Entrant("Dask", by_dask),
            Entrant("MLlib", lambda _: mllib.gramian(mllib.from_arrays(self._frame(), "embedding"))),
            *self._floors(),
        ]
        return contest.run(entrants, _distance_to(self._truth(self.x, False)), self.settings)

    def covariance(self) -> str:
        def count(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            yield pa.record_batch({"rows": [sum(map(len, batches))]})

        def filtered() -> Any:
            return self._frame().where(FILTER)

        def bare_pass(_: int) -> None:
            counts = filtered().mapInArrow(count, "rows long").collect()
            assert sum(row.rows for row in counts) == len(kept)

        def through_jvm(seed: int) -> Any:
            """As for a DataFrame that joins or computes, and so cannot be read as its files."""
            with mock.patch.object(scanned, "as_files", return_value=None):
                return sparkmm.covariance(filtered(), rng=seed).to_numpy()

        def by_numpy(_: int) -> Any:
            table = pq.read_table(self.folder)
            return np.cov(_rows(table.filter(pc.not_equal(table["id"].to_numpy() % 10, 0))), rowvar=False, dtype="f4")

        kept = self.x[_is_kept(range(len(self.x)))]
        bare_pass(0)  # a session's first DataFrame job loads many classes
        entrants = [
            Entrant(
                "sparkmm on Spark", lambda s: sparkmm.covariance(filtered(), rng=s).to_numpy(), "floor: mapInArrow"
            ),
            Entrant("the same, all through the JVM", through_jvm, "floor: mapInArrow"),
            Entrant("floor: mapInArrow", bare_pass),
            Entrant("pyarrow and NumPy", by_numpy),
            Entrant("Dask", lambda _: self._covariance_by_dask(filtered=True)),
            Entrant("MLlib", lambda _: mllib.covariance(mllib.from_arrays(filtered(), "embedding"))),
        ]
        return contest.run(entrants, _distance_to(self._truth(kept, True)), self.settings)

    def pca(self) -> str:
        from sklearn.decomposition import PCA

        truth = self._truth(self.x, True)
        values = np.sqrt(np.linalg.eigvalsh(truth)[::-1][:RANK])

        def error_of(axes: Any) -> float:
            """The worst singular value that the axes, as rows, give."""
            return float(np.abs(np.sqrt(np.sum(axes @ truth * axes, axis=1)) / values - 1).max())

        def on_spark(seed: int) -> Any:
            return sparkmm.pca(sparkmm.read(self.folder), RANK, rng=seed).Vt.to_numpy()

        def locally(seed: int) -> Any:
            with contest.locally():
                return on_spark(seed)

        def by_sklearn(_: int) -> Any:
            return PCA(RANK).fit(_rows(pq.read_table(self.folder, columns=["embedding"]))).components_

        def by_dask(_: int) -> Any:
            return np.linalg.eigh(self._covariance_by_dask(filtered=False))[1][:, ::-1][:, :RANK].T

        peer = "pyarrow and scikit-learn"
        entrants = [
            Entrant("sparkmm, local", locally, peer),
            Entrant("sparkmm on Spark", on_spark, peer),
            Entrant(peer, by_sklearn),
            Entrant("Dask", by_dask),
            Entrant("MLlib", lambda _: mllib.principal_axes(mllib.from_arrays(self._frame(), "embedding"), RANK)),
        ]
        return contest.run(entrants, error_of, self.settings)


def run(settings: Settings) -> str:
    jobs = Jobs(settings)
    sparkmm.gram(sparkmm.read(jobs.folder))  # each of Spark's Python workers starts with its first task
    return (
        f"{text.shape(jobs.x.shape)}, float32, in {FILES} files.\n\nGram matrix:\n\n{jobs.gram()}\n\n"
        f"Covariance of the DataFrame where {FILTER}:\n\n{jobs.covariance()}\n\nPCA, k = {RANK}:\n\n{jobs.pca()}"
    )
