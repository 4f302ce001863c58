"""Make a call's argument into a `Matrix`, and count the passes over its data that this takes."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from sparkmm.engine import first_read, jobs
from sparkmm.inputs import matrix
from sparkmm.io.options import Options
from sparkmm.matrices import Matrix


def is_rdd(x: Any) -> bool:
    return "pyspark" in sys.modules and isinstance(x, sys.modules["pyspark"].RDD)


def opened(x: Any, work: Callable[[], first_read.Work | None] | None = None) -> tuple[Matrix, int]:
    """If ``x`` is an RDD, what ``work`` gives is done in the read that finds its shape."""
    with jobs.counting_reads() as reads:
        if work is not None and is_rdd(x):
            from sparkmm.io import rdds

            return rdds.read(x, Options(), work()), reads.trips
        return matrix(x), reads.trips
