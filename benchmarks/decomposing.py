"""The SVD of the headline workload, against MLlib and scikit-learn."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Result, Settings, ratio

RANK = 20


def run(settings: Settings) -> str:
    from sklearn.utils.extmath import randomized_svd

    x, repeats = workloads.patches(settings.rows), settings.repeats
    shape, gram = x.shape, x.T @ x
    squares = np.linalg.eigvalsh(gram)[::-1]
    best, value_errors = math.sqrt(squares[RANK:].sum()), dict[str, list[float]]()
    passes: dict[str, int] = {}
    residuals: dict[str, list[float]] = {}

    def once(result: Result, work: Callable[[], Any]) -> None:
        """The clock runs until the values and the right vectors are on the driver."""

        def timed() -> Any:
            found = work()
            if not isinstance(found, sparkmm.SVD):
                return found
            passes[result.name], result.method = found.passes, found.method
            return found.Vt.to_numpy().T

        found = harness.run_once(result, timed)
        vectors = found() if callable(found) else found
        residuals.setdefault(result.name, []).append(math.sqrt(np.trace(gram) - np.vdot(vectors, gram @ vectors)))
        values = np.sqrt(np.sum(vectors * (gram @ vectors), axis=0))
        value_errors.setdefault(result.name, []).append(float(np.abs(values / np.sqrt(squares[:RANK]) - 1).max()))
        print(f"    residual {residuals[result.name][-1] / best - 1:.3%} above the best", file=sys.stderr)

    def measure(name: str, work: Callable[[int], Any], runs: int = repeats) -> Result:
        result = Result(name)
        for seed in range(runs):
            once(result, lambda seed=seed: work(100 + seed))  # type: ignore[misc]
            if result.times[0] > harness.SLOW_SECONDS:
                break
        return result

    def in_memory(seed: int, x: Any = x) -> Any:
        return randomized_svd(x, RANK, random_state=seed)[2].T

    sklearn = measure("scikit-learn randomized_svd, in memory, no Spark", in_memory)
    folder = settings.work / "vectors"
    workloads.write_vectors(x, folder)
    del x, in_memory
    harness.start_spark()
    native = f"{mllib.require_native_blas()} and {mllib.require_native_arpack()}"
    peer = Result("MLlib computeSVD, cached")
    if settings.with_mllib:
        rows = mllib.row_matrix(folder)
        rows.rows().cache().count()
        peer = measure(peer.name, lambda _: mllib.right_vectors(rows, RANK))
        rows.rows().unpersist(True)

    X = sparkmm.read(folder).cache()  # these calls keep nothing that a later one could use
    cached = [
        measure("the default, cached", lambda seed: sparkmm.svd(X, RANK, rng=seed)),
        measure("rtol=0.01, cached", lambda seed: sparkmm.svd(X, RANK, rtol=0.01, rng=seed)),
    ]
    store = settings.work / "store"
    sparkmm.prepare(X, store)
    X.unpersist()

    def from_store(method: str) -> Result:
        return measure(
            f"{method}, from a store", lambda s: sparkmm.svd(sparkmm.read(store), RANK, method=method, rng=s)
        )

    stored = [from_store("auto"), from_store("linear")]

    def line(result: Result) -> list[str]:
        residual = max(residuals[result.name])
        quality = [f"{max(value_errors[result.name]):.0e}", f"{max(0, residual / best - 1):.3%}"]
        speed = [f"{result.seconds:.3g}", result.spread, ratio(peer.seconds / result.seconds) if peer.times else ""]
        return [result.name, *speed, result.method, str(passes.get(result.name, "")), *quality]

    header = ["work", "median s", "range (runs)", "vs MLlib", "method", "passes", "worst value", "residual over best"]
    table = harness.table(header, [line(result) for result in (peer, sklearn, *cached, *stored) if result.times])
    return f"{shape[0]:,} x {shape[1]:,}, k={RANK}. MLlib uses {native}.\n\n{table}"
