"""A table with gaps, against pandas. QR and least squares, against MLlib and NumPy."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm.distributed import passes
from sparkmm.maths import compiling
from sparkmm.maths.norms import frobenius

_ROWS, _COLUMNS = 200_000, 500


def _table(settings: Settings) -> Any:
    return workloads.embeddings(_ROWS * settings.rows // workloads.HEADLINE_ROWS, _COLUMNS).astype(np.float64)


def _relative(truth: Any) -> Any:
    return lambda answer: frobenius(np.asarray(answer) - truth) / frobenius(truth)


def _against_pandas(table: Any, kind: str, ours: dict[str, Callable[[], Any]], settings: Settings) -> str:
    truths: list[Any] = []

    def by_pandas(_: int) -> Any:
        truths.append(table.corr(kind).to_numpy())
        return truths[0]

    def on_driver(work: Callable[[], Any]) -> Callable[[int], Any]:
        return _locally(lambda _: work().to_numpy())

    entrants = [Entrant(name, on_driver(work), "pandas") for name, work in ours.items()]
    return contest.run([Entrant("pandas", by_pandas), *entrants], lambda x: _relative(truths[0])(x), settings)


def _frame(x: Any) -> Any:
    return pd.DataFrame(np.asfortranarray(x))  # pandas is quickest by columns


def gaps(settings: Settings) -> str:
    x = _table(settings)
    table = _frame(np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, x))
    table.rename(columns="x{}".format).to_parquet(path := settings.work / "gaps.parquet", row_group_size=2**15)

    def of_frame() -> Any:
        return sparkmm.correlation(sparkmm.matrix(table, missing="unknown"))

    def without_numba() -> Any:
        with mock.patch.object(compiling, "compiled", return_value=None):
            return of_frame()

    ours = {
        "sparkmm, from the DataFrame": of_frame,
        "the same, without Numba": without_numba,
        "sparkmm, from Parquet": lambda: sparkmm.correlation(sparkmm.read(path, missing="unknown")),
    }
    return _against_pandas(table, "pearson", ours, settings)


def ranks(settings: Settings) -> str:
    table = _frame(_table(settings))
    ours = {"sparkmm": lambda: sparkmm.correlation(table, kind="spearman", method="exact")}
    return _against_pandas(table, "spearman", ours, settings)


def fits(settings: Settings) -> str:
    """Image patches are far worse conditioned than the embeddings, and so take more arithmetic."""
    embeddings = _table(settings)
    patches = np.ascontiguousarray(workloads.patches(len(embeddings), 13)[:, :_COLUMNS])
    return "\n\n".join(_fits(name, x, settings) for name, x in [("embeddings", embeddings), ("patches", patches)])


def _fits(name: str, x: Any, settings: Settings) -> str:
    rng, start = np.random.default_rng(0), 0
    y = x @ rng.normal(size=_COLUMNS) + rng.normal(size=len(x))
    workloads.write_vectors(x, folder := settings.work / name)
    for file in sorted(folder.iterdir()):
        part = pq.read_table(file)
        pq.write_table(part.append_column("label", pa.array(y[start : (start := start + len(part))])), file)
    harness.start_spark()
    mllib.require_native_blas()
    lapack, condition = mllib.require_native_lapack(), np.linalg.cond(x.T @ x) ** 0.5
    about = f"The {name}, {len(x):,} x {_COLUMNS}, with a condition number of {condition:,.0f}. MLlib uses {lapack}."
    return "\n\n".join([about, _triangles(x, folder, settings), _least_squares(x, y, folder, settings)])


def _positive(triangle: Any) -> Any:
    return triangle * np.sign(np.diag(triangle))[:, None]


def _triangles(x: Any, folder: Path, settings: Settings) -> str:
    def by_mllib(rows: Any) -> Any:
        found = mllib.triangle(rows)
        return lambda: _positive(found())

    def bare_read(_: int) -> None:
        source = sparkmm.read(folder)._view.source
        passes.fold(source, lambda part: sum(map(len, part)), int.__add__, nbytes=8, what="reading")

    ours, theirs = sparkmm.read(folder).cache(), mllib.row_matrix(folder)
    theirs.rows().cache().count()
    entrants = [
        Entrant("sparkmm, from Parquet", lambda _: sparkmm.qr(sparkmm.read(folder)).R, "MLlib, from Parquet"),
        Entrant("MLlib, from Parquet", lambda _: by_mllib(mllib.row_matrix(folder))),
        Entrant("floor: a bare read pass", bare_read, "MLlib, from Parquet"),
        Entrant("sparkmm, cached", lambda _: sparkmm.qr(ours).R, "MLlib, cached"),
        Entrant("MLlib, cached", lambda _: by_mllib(theirs)),
        Entrant("sparkmm, local, in memory", _locally(lambda _: sparkmm.qr(x).R), "NumPy, in memory"),
        Entrant("NumPy, in memory", lambda _: _positive(np.linalg.qr(x, "r"))),
    ]
    found = contest.run(entrants, _relative(_positive(np.linalg.qr(x, "r"))), settings)
    theirs.rows().unpersist(True)
    return found


def _least_squares(x: Any, y: Any, folder: Path, settings: Settings) -> str:
    def table() -> sparkmm.Matrix:
        return sparkmm.read(folder, columns=["features", "label"])

    def fit(both: sparkmm.Matrix) -> Any:
        return sparkmm.lstsq(both[:, :-1], both[:, -1]).x[:, 0]

    # Spark would use a cache for any DataFrame of the same files, so it gets a copy of them.
    ours, theirs = table().cache(), mllib.labelled_frame(shutil.copytree(folder, folder.with_suffix(".copy"))).cache()
    theirs.count()
    entrants = [
        Entrant("sparkmm, from Parquet", lambda _: fit(table()), "MLlib, from Parquet"),
        Entrant("MLlib, from Parquet", lambda _: mllib.normal_equations(mllib.labelled_frame(folder))),
        Entrant("sparkmm, cached", lambda _: fit(ours), "MLlib, cached"),
        Entrant("MLlib, cached", lambda _: mllib.normal_equations(theirs)),
        Entrant("sparkmm, local, in memory", _locally(lambda _: sparkmm.lstsq(x, y).x), "NumPy, in memory"),
        Entrant("NumPy, in memory", lambda _: np.linalg.lstsq(x, y, rcond=None)[0]),
        Entrant("floor: the normal equations in NumPy", lambda _: np.linalg.solve(x.T @ x, x.T @ y)),
    ]
    found = contest.run(entrants, _relative(np.linalg.lstsq(x, y, rcond=None)[0]), settings)
    theirs.unpersist(True)
    return found


def _locally(work: Callable[[int], Any]) -> Callable[[int], Any]:
    def run(seed: int) -> Any:
        with contest.locally():
            return work(seed)

    return run
