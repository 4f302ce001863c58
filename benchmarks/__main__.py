"""Run the benchmark, and print its tables as Markdown. Run nothing else meanwhile."""

from __future__ import annotations

import argparse
import importlib.metadata
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import (
    accuracy,
    connect,
    coverage,
    decomposing,
    headline,
    local_engine,
    range_coverage,
    ranges,
    recall_coverage,
    sparse_tables,
    svd_coverage,
    unfriendly,
    workloads,
)
from benchmarks.harness import Settings
from benchmarks.jobs import embeddings, growth, nearest, sparse_svd, squares, tables
from sparkmm import machine, text

SUITES = {
    "growth": growth.run,  # first, while Spark's workers are new
    "embeddings": embeddings.run,
    "squares": squares.run,
    "sparse-svd": sparse_svd.run,
    "nearest-dense": nearest.dense,
    "nearest-sparse": nearest.sparse,
    "nearest-films": nearest.films,
    "headline": headline.run,
    "connect": connect.run,
    "svd": decomposing.run,
    "ranges": ranges.run,
    "gaps": tables.gaps,
    "ranks": tables.ranks,
    "fits": tables.fits,
    "unfriendly": unfriendly.run,
    "sparse": sparse_tables.gram,
    "reading": sparse_tables.reading,
    "local": local_engine.run,
    "accuracy": accuracy.run,
    "coverage": coverage.run,
    "svd-coverage": svd_coverage.run,
    "range-coverage": range_coverage.run,
    "recall-coverage": recall_coverage.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--quarter", action="store_true", help="use a quarter of the rows")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--seeds", type=int, default=500, help="scales the studies of error bars (default: 500)")
    parser.add_argument("--plot", metavar="FILE", help="draw the headline's error against time")
    parser.add_argument("--no-mllib", action="store_true", help="leave out MLlib, which takes most of the time")
    given = parser.parse_args()
    if unknown := set(given.suites) - set(SUITES):
        parser.error(f"there is no suite {text.listing(unknown)}")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("pyspark", "numpy", "pyarrow"))
    print(f"{machine.cores()} cores, {text.size(machine.memory())}, Python {platform.python_version()}, {versions}")
    for name in given.suites or SUITES:
        print(f"\n## {name.capitalize()}\n", flush=True)
        if name in ("accuracy", "nearest-films") and not os.environ.get("SPARKMM_TEST_DATA"):
            print("Skipped: SPARKMM_TEST_DATA is not set.")
            continue
        with tempfile.TemporaryDirectory(prefix="sparkmm-benchmark-") as work:
            rows = workloads.HEADLINE_ROWS // (4 if given.quarter else 1)
            print(
                SUITES[name](Settings(rows, given.repeats, Path(work), given.seeds, given.plot, not given.no_mllib)),
                flush=True,
            )


if __name__ == "__main__":
    main()
