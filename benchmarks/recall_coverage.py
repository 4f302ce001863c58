"""How often the true recall of a sampled search is under the bound that it reports."""

from __future__ import annotations

import os
import sys
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from sparkmm.algorithms.nearest import sampled

DELTA = 0.1  # large, so that a bound which is too bold would show in few runs
_ROWS = 5000


def _cases() -> list[tuple[str, Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    clusters = rng.normal(size=(50, 16))[np.sort(rng.integers(50, size=_ROWS))] + rng.normal(size=(_ROWS, 16))
    # Most rows are easy, and all that is missed lies in the few that are not.
    mixed = np.vstack([np.repeat(rng.normal(size=(_ROWS // 12, 64)), 11, axis=0), rng.normal(size=(_ROWS // 12, 64))])
    mixed += 0.01 * rng.normal(size=mixed.shape)
    cases: list[tuple[str, Any, dict[str, Any]]] = [
        ("sorted clusters", clusters, {"recall": 0.9, "metric": "euclidean"}),
        ("sorted clusters, by threshold", clusters, {"recall": 0.8, "k": None, "threshold": 0.7}),
        ("noise, 8 columns", rng.normal(size=(_ROWS, 8)), {"recall": 0.9}),
        ("noise, 64 columns", rng.normal(size=(_ROWS, 64)), {"recall": 0.5}),
        ("tight groups among noise", mixed, {"recall": 0.9}),
        ("names", workloads.names(2 * _ROWS), {"recall": 0.8}),
    ]
    if os.environ.get("SPARKMM_TEST_DATA"):
        real = workloads.real_matrices()
        cases += [
            ("GloVe", real["GloVe"][:_ROWS], {"recall": 0.9}),
            ("GloVe, by threshold", real["GloVe"][:_ROWS], {"recall": 0.7, "k": None, "threshold": 0.7}),
            ("MNIST", real["MNIST"], {"recall": 0.9, "metric": "euclidean"}),
            ("MovieLens", real["MovieLens"], {"recall": 0.6}),
            ("wiki-Vote", real["wiki-Vote"], {"recall": 0.6, "metric": "jaccard"}),
        ]
    return cases


def _counts(found: sparkmm.Neighbours) -> Any:
    """How many pairs each row has of each value. A pair stands in for a true one only if their values are equal."""
    return found.to_pandas().groupby(["row", "value"]).size()


def _line(name: str, x: Any, options: dict[str, Any], runs: int) -> list[str]:
    exactly: dict[str, Any] = options | {"recall": 1}
    exact = _counts(sparkmm.nearest(x, **exactly))
    bounds, recalls = [], []
    for seed in range(runs):
        if (found := sparkmm.nearest(x, **options, delta=DELTA, rng=seed)).method == "sampled":
            bounds.append(found.recall)
            recalls.append(np.minimum(_counts(found).reindex(exact.index, fill_value=0), exact).sum() / exact.sum())
    misses = int(np.sum(np.array(recalls) < bounds))
    if misses > stats.binom.isf(1e-4, runs, DELTA):
        raise SystemExit(f"On {name}, the recall was under its bound in {misses} of {runs} runs.")
    means = [f"{np.mean(values):.3f}" if values else "" for values in (bounds, recalls)]
    print(f"  {name}: {misses} of {len(bounds)}", file=sys.stderr, flush=True)
    return [name, f"{options['recall']:g}", f"{len(bounds)} of {runs}", *means, str(misses)]


def run(settings: Settings) -> str:
    """These matrices are so small that they would be searched exactly, so that rule is set aside."""
    with contest.locally(), mock.patch.object(sampled, "FEWEST_SECONDS", 0):
        lines = [_line(*case, max(1, settings.seeds // 10)) for case in _cases()]
    header = ["rows", "recall asked", "runs that sampled", "mean bound", "mean true recall", "runs under the bound"]
    return harness.table(header, lines)
