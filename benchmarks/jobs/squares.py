"""The product of two square matrices, from files to a file. Neither operand is small enough to broadcast."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import sparkmm
from benchmarks import harness, mllib, workloads
from benchmarks.harness import Settings
from benchmarks.jobs import contest
from benchmarks.jobs.contest import Entrant
from sparkmm.maths.norms import frobenius

SIDE = 6400
_SCRIPT = 'import numpy as np; np.save("c.npy", np.load("a.npy") @ np.load("b.npy"))'


def run(settings: Settings) -> str:
    side, work = int(SIDE * math.sqrt(settings.rows / workloads.HEADLINE_ROWS)), settings.work
    a, b = np.random.default_rng(0).normal(size=(2, side, side))
    truth, paths, out = a @ b, (work / "a.npy", work / "b.npy"), work / "c.npy"
    for path, values in zip(paths, (a, b), strict=True):
        np.save(path, values)
    harness.start_spark()
    sparkmm.norm(sparkmm.read(paths[0]))  # Spark's Python workers start with the first job

    def written() -> Any:
        found = np.load(out)
        out.unlink()
        return found

    def command(*flags: str) -> Any:
        contest.process(work, "-m", "sparkmm", "multiply", "a.npy", "b.npy", "-o", "c.npy", *flags)
        return written

    def script(_: int) -> Any:
        contest.process(work, "-c", _SCRIPT)
        return written

    def on_spark(**options: Any) -> Any:
        sparkmm.multiply(*map(sparkmm.read, paths), **options).write(out)
        return written

    def by_dask(_: int) -> Any:
        import dask.array

        with contest.with_dask():
            left, right = (np.load(path, mmap_mode="r") for path in paths)
            product = dask.array.from_array(left, (side // 4, side), name=False) @ dask.array.from_array(
                right, -1, name=False
            )
            dask.array.store(product, np.lib.format.open_memmap(out, "w+", np.float64, truth.shape), lock=False)
        return written

    def floor(_: int) -> None:
        a @ b

    peer = "NumPy, whole process"
    entrants = [
        Entrant("`sparkmm multiply`, whole process", lambda seed: command("--seed", str(seed)), peer),
        Entrant("the same, `--method exact`", lambda _: command("--method", "exact"), peer),
        Entrant("sparkmm on Spark", lambda seed: on_spark(rng=seed), peer),
        Entrant("sparkmm on Spark, exact", lambda _: on_spark(method="exact"), peer),
        Entrant(peer, script),
        Entrant("Dask", by_dask),
        Entrant("MLlib BlockMatrix, to the driver's JVM", lambda _: mllib.square_product(*paths, side // 4)),
        Entrant("floor: BLAS in float64, in memory", floor),
    ]
    table = contest.run(entrants, lambda found: frobenius(found - truth) / frobenius(truth), settings)
    return f"{side:,} x {side:,}, float64 noise, from two .npy files to a third.\n\n{table}"
