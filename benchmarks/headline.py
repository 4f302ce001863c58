"""The Gram matrix of image patches, against MLlib and NumPy."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

import sparkmm
from benchmarks import harness, mllib, plots, workloads
from benchmarks.harness import Result, Settings, measure, ratio, run_once
from sparkmm.distributed import passes

# At quarter size this beat 1,024-square blocks with 1 or 8 splits, and full-width blocks with 8.
# A split holds all its blocks in memory, so their number must grow with the rows.
BLOCK_ROWS, ROWS_PER_SPLIT = 4096, 32_768


def _by_mllib(folder: Path, array: Path, settings: Settings, truth: Any) -> list[Result]:
    names = ["MLlib Gramian, from Parquet", "MLlib Gramian, cached", "MLlib BlockMatrix AᵀB, cached"]
    if not settings.with_mllib:
        return [Result(name, [math.nan]) for name in names]
    rows, repeats = mllib.row_matrix(folder), settings.repeats
    found = [measure(names[0], repeats, lambda _: mllib.gramian(rows), truth)]
    rows.rows().cache().count()
    found.append(measure(names[1], repeats, lambda _: mllib.gramian(rows), truth))
    rows.rows().unpersist(True)
    blocks, splits = mllib.block_matrix(array, BLOCK_ROWS, len(truth)), max(1, settings.rows // ROWS_PER_SPLIT)
    found.append(measure(names[2], repeats, lambda _: mllib.block_product(blocks, splits), truth))
    blocks.blocks().unpersist(True)
    return found


def _read_pass(folder: Path) -> int:
    """Spark's tasks decode every row into NumPy, and do nothing with it."""
    source = sparkmm.read(folder)._view.source
    return passes.fold(source, lambda part: sum(map(len, part)), int.__add__, nbytes=8, what="reading")


def run(settings: Settings) -> str:
    work, repeats = settings.work, settings.repeats
    x = workloads.patches(settings.rows)
    shape, truth = x.shape, x.T @ x
    numpy = measure("NumPy, in memory, no Spark", repeats, lambda _, x=x: x.T @ x, truth)  # type: ignore[misc]
    folder, array, store = work / "vectors", work / "patches.npy", work / "store"
    workloads.write_vectors(x, folder)
    np.save(array, x)
    del x
    harness.start_spark()
    blas = mllib.require_native_blas()
    peer_cold, peer, peer_pair = _by_mllib(folder, array, settings, truth)

    def gram(X: sparkmm.Matrix, **options: Any) -> Any:
        return lambda seed: sparkmm.gram(X, rng=seed, **options)

    cold, bare = Result("auto, from Parquet"), Result("floor: a bare read pass, from Parquet")
    _read_pass(folder)  # Spark's Python workers start with the first job
    for seed in range(2 * repeats - 1):
        run_once(bare, lambda: _read_pass(folder))
        run_once(cold, lambda seed=seed: sparkmm.gram(sparkmm.read(folder), rng=seed), truth)  # type: ignore[misc]
    first, first_dkm = Result("auto, cached, first call"), Result("dkm, cached, first call")
    caching = Result("cache(), from Parquet")
    for result, method in [(first_dkm, "dkm"), (first, "auto")]:
        for seed in range(repeats):
            X = run_once(caching, sparkmm.read(folder).cache)  # a new matrix, which knows no norms
            run_once(result, lambda X=X, seed=seed, method=method: gram(X, method=method)(seed), truth)  # type: ignore[misc]
            if result is first_dkm or seed < repeats - 1:
                X.unpersist()
    later = measure("auto, cached, later calls", 2 * repeats - 1, gram(X), truth)
    exact = measure("exact, cached", repeats, gram(X, method="exact"), truth)
    curves = {
        f"{method}, cached": [measure(f"{method} {c}", 1, gram(X, method=method, samples=c), truth) for c in _SIZES]
        for method in ("dkm", "hybrid")
    }
    other = sparkmm.read(folder).cache()  # a second matrix, so that nothing can use the symmetry
    pair = measure("exact AᵀB, cached", repeats, lambda _: sparkmm.multiply(X.T, other, method="exact"), truth)
    other.unpersist()
    preparing = measure("prepare, from the cache", repeats, lambda _: sparkmm.prepare(X, store, overwrite=True))
    X.unpersist()
    stored = measure("auto, from a store", 2 * repeats - 1, lambda seed: gram(sparkmm.read(store))(seed), truth)
    curves["hybrid, from a store"] = [
        measure(f"store {c}", repeats, gram(sparkmm.read(store), method="hybrid", samples=c), truth) for c in _SIZES
    ]
    if settings.plot is not None:
        plots.error_against_time(Path(settings.plot), curves, [peer, exact], shape)

    def line(result: Result, against: Result | None) -> list[str]:
        versus = ["", ""] if against is None else [ratio(against.seconds / result.seconds), ""]
        if against is peer and result is not exact:
            versus[1] = ratio(exact.seconds / result.seconds)
        memory = [f"{mb:,.0f}" if mb else "" for mb in (result.worker_mb, result.driver_mb, result.jvm_mb)]
        terms = f"{result.samples:,}" if result.samples else ""
        return [result.name, f"{result.seconds:.3g}", result.spread, *versus, result.error, terms, *memory]

    header = ["work", "median s", "range (runs)", "vs MLlib", "vs exact", "true error", "terms"]
    lines = [line(peer_cold, None), line(cold, peer_cold), line(bare, peer_cold), line(peer, None)]
    lines += [line(result, peer) for result in (numpy, exact, first_dkm, first, later, stored)]
    lines += [line(peer_pair, None), line(pair, peer_pair), line(caching, None), line(preparing, None)]

    def pays_after(instead: Result) -> str:
        saved = instead.seconds - stored.seconds
        return f"query {math.ceil(preparing.seconds / saved):,}" if saved > 0 else "no query"

    return (
        f"{shape[0]:,} x {shape[1]:,}, float64, rtol=0.01. MLlib uses {blas}.\n\n"
        + harness.table([*header, "worker MB", "driver MB", "JVM MB"], lines)
        + f"\n\nFrom Parquet, it takes {cold.seconds / bare.seconds:.2f} of a bare read pass. "
        f"The store is {ratio(numpy.seconds / stored.seconds)} "
        "as fast as NumPy. Preparing it costs "
        f"{preparing.seconds / exact.seconds:.2f} of an exact product. It has paid by {pays_after(exact)} against "
        f"exact products, by {pays_after(cold)} against sampling from Parquet, and by {pays_after(later)} against "
        "a warm cache."
    )


_SIZES = (128, 512, 2048, 8192)
