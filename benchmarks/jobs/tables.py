"""A table with gaps, against pandas. QR and least squares, against MLlib and NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm.maths.norms import frobenius

_ROWS, _COLUMNS = 200_000, 500


def _table(settings: Settings) -> Any:
    return workloads.embeddings(_ROWS * settings.rows // workloads.HEADLINE_ROWS, _COLUMNS).astype(np.float64)


def _relative(truth: Any) -> Any:
    return lambda answer: frobenius(np.asarray(answer) - truth) / frobenius(truth)


def gaps(settings: Settings) -> str:
    whole = pd.DataFrame(_table(settings))
    table = whole.mask(np.random.default_rng(0).random(whole.shape) < 0.1)
    table.rename(columns="x{}".format).to_parquet(path := settings.work / "gaps.parquet", row_group_size=2**15)
    truths: dict[str, Any] = {}

    def by_pandas(frame: Any, method: str) -> Any:
        return lambda _: truths.setdefault(method, frame.corr(method).to_numpy())

    def error_in(method: str) -> Any:
        return lambda answer: _relative(truths[method])(answer)

    def of_gaps(A: sparkmm.Matrix) -> Any:
        return sparkmm.correlation(A).to_numpy()

    pairwise = [
        Entrant("pandas", by_pandas(table, "pearson")),
        Entrant("sparkmm, from the DataFrame", lambda _: of_gaps(sparkmm.matrix(table, missing="unknown")), "pandas"),
        Entrant("sparkmm, from Parquet", lambda _: of_gaps(sparkmm.read(path, missing="unknown")), "pandas"),
    ]
    ranks = [
        Entrant("pandas", by_pandas(whole, "spearman")),
        Entrant("sparkmm", lambda _: sparkmm.correlation(whole, kind="spearman", method="exact").to_numpy(), "pandas"),
    ]
    with contest.locally():
        found = contest.run(pairwise, error_in("pearson"), settings), contest.run(ranks, error_in("spearman"), settings)
    return "Pairwise, with a tenth missing:\n\n{}\n\nSpearman's, with none missing:\n\n{}".format(*found)


def fits(settings: Settings) -> str:
    x, rng = _table(settings), np.random.default_rng(0)
    y = x @ rng.normal(size=_COLUMNS) + rng.normal(size=len(x))
    workloads.write_vectors(x, vectors := settings.work / "vectors")
    (labelled := settings.work / "labelled").mkdir()
    start = 0
    for file in sorted(vectors.iterdir()):
        part = pq.read_table(file)
        pq.write_table(
            part.append_column("label", pa.array(y[start : (start := start + len(part))])), labelled / file.name
        )
    harness.start_spark()
    mllib.require_native_blas()
    lapack = mllib.require_native_lapack()
    sparkmm.norm(sparkmm.read(vectors))  # Spark's Python workers start with the first job

    def positive(triangle: Any) -> Any:
        return triangle * np.sign(np.diag(triangle))[:, None]

    def triangle(_: int) -> Any:
        return sparkmm.qr(sparkmm.read(vectors)).R.to_numpy()

    def by_mllib(_: int) -> Any:
        found = mllib.triangle(mllib.row_matrix(vectors))
        return lambda: positive(found())

    def fit(_: int) -> Any:
        table = sparkmm.read(labelled, columns=["features", "label"])
        return sparkmm.lstsq(table[:, :-1], table[:, -1]).x[:, 0]

    def local(work: Any) -> Any:
        return contest.locally()(work)  # type: ignore[operator]

    def by_normal_equations(_: int) -> Any:
        return np.linalg.solve(x.T @ x, x.T @ y)

    of_qr = [
        Entrant("sparkmm on Spark", triangle, "MLlib tallSkinnyQR"),
        Entrant("sparkmm, local", local(triangle), "NumPy, in memory"),
        Entrant("MLlib tallSkinnyQR", by_mllib),
        Entrant("NumPy, in memory", lambda _: positive(np.linalg.qr(x, "r"))),
    ]
    of_fit = [
        Entrant("sparkmm on Spark", fit, "MLlib LinearRegression"),
        Entrant("sparkmm, local", local(fit), "NumPy's lstsq, in memory"),
        Entrant("MLlib LinearRegression", lambda _: mllib.normal_equations(labelled)),
        Entrant("NumPy's lstsq, in memory", lambda _: np.linalg.lstsq(x, y, rcond=None)[0]),
        Entrant("floor: the normal equations in NumPy", by_normal_equations),
    ]
    condition = np.linalg.cond(x.T @ x) ** 0.5
    return (
        f"{len(x):,} x {_COLUMNS}, with a condition number of {condition:,.0f}. MLlib uses {lapack}.\n\n"
        + contest.run(of_qr, _relative(positive(np.linalg.qr(x, "r"))), settings)
        + "\n\n"
        + contest.run(of_fit, _relative(np.linalg.lstsq(x, y, rcond=None)[0]), settings)
    )
