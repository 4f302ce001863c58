"""The default SVD of real text and of a real graph. The error is that of the worst singular value."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm import text

RANK, NAMES = 50, 150_000
_RIGHT_COSINE = 0.99


def _contest(name: str, x: Any, settings: Settings) -> str:
    from sklearn.utils.extmath import randomized_svd

    _, values, vectors = (part[::-1] for part in svds(x, RANK, tol=0, rng=0))
    right: list[int] = []

    def error_of(found: Any) -> float:
        return float(np.abs(np.sort(found)[::-1] / values - 1).max())

    def ours(seed: int) -> Any:
        with contest.locally():
            found = sparkmm.svd(x, RANK, rng=seed)
            axes = found.Vt.to_numpy()

        def checked() -> Any:
            right.append(int(np.sum(np.abs(np.sum(axes * vectors, axis=1)) > _RIGHT_COSINE)))
            return found.s

        return checked

    def floor(_: int) -> None:
        x.T @ (x @ vectors.T)

    rows = mllib.from_sparse(x) if settings.with_mllib else None
    entrants = [
        Entrant("sparkmm, local", ours, "SciPy's svds"),
        Entrant("SciPy's svds", lambda seed: svds(x, RANK, return_singular_vectors="vh", rng=seed)[1]),
        Entrant("MLlib, cached", lambda _: mllib.singular_values(rows, RANK)),
        Entrant(f"floor: {RANK} vectors there and back", floor),
    ]
    table = contest.run(entrants, error_of, settings)
    rough = error_of(randomized_svd(x, RANK, random_state=0)[1])
    return (
        f"{name}, {text.shape(x.shape)} with {x.nnz:,} entries:\n\n{table}\n\nIn its worst run, {min(right)} of "
        f"sparkmm's {RANK} vectors were right. scikit-learn's randomized_svd has a value that is {rough:.1%} off."
    )


def run(settings: Settings) -> str:
    if settings.with_mllib:
        harness.start_spark()
        mllib.require_native_arpack()
    matrices = {"The names": workloads.names(NAMES * settings.rows // workloads.HEADLINE_ROWS)}
    if os.environ.get("SPARKMM_TEST_DATA"):
        matrices["wiki-Vote"] = workloads.real_matrices()["wiki-Vote"]
    return "\n\n".join(_contest(name, x, settings) for name, x in matrices.items())
