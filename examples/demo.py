"""The Gram matrix of image patches: exactly, to 1%, and to 1% from a prepared store."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import sparkmm
from examples.photographs import patches


def timed(label: str, X: sparkmm.Matrix, truth: Any = None, **options: Any) -> Any:
    started = time.perf_counter()
    G = sparkmm.gram(X, **options)
    values = G.to_numpy()
    seconds = time.perf_counter() - started
    error = 0.0 if truth is None else np.linalg.norm(values - truth) / np.linalg.norm(truth)
    print(f"{label:<24}{G.method:<9}{G.samples:>9,}{seconds:>9.2f}{error:>12.2%}{G.relative_error_bound:>13.2%}")
    return values


def main(rows: int = 65_536, shared: str | None = None) -> None:
    """On a cluster, ``shared`` is a folder that the executors see too."""
    print(f"Cutting {rows:,} patches of 26 x 26 x 3 pixels from two photographs, and starting Spark.")
    with tempfile.TemporaryDirectory(dir=shared) as folder:
        path = Path(folder, "patches.npy")
        np.save(path, patches(rows))
        X = sparkmm.read(path)
        # With a session running, all the work below is Spark's. The small product starts its Python workers, so that
        # the first timing does not include them.
        sparkmm.session()
        sparkmm.gram(sparkmm.matrix(np.eye(8), partitions=8), method="exact")
        print(f"X is {X.shape[0]:,} x {X.shape[1]:,} ({path.stat().st_size / 1e9:.2g} GB). Computing X'X:\n")
        print(f"{'':<24}{'method':<9}{'terms':>9}{'seconds':>9}{'true error':>12}{'error bound':>13}")
        truth = timed("exact", X, method="exact")
        timed("within 1%", X, truth, rng=1)
        timed("again, with norms kept", X, truth, rng=2)
        timed("from a prepared store", sparkmm.prepare(X, Path(folder, "store")), truth, rng=3)
    print("\nThe bound comes from the sample alone, and holds 99 times in 100.")


if __name__ == "__main__":
    main(shared=sys.argv[1] if len(sys.argv) > 1 else None)
