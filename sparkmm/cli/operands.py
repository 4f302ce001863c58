"""Reading a command's matrices."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import sparkmm
from sparkmm import engine
from sparkmm.api.matrices import Matrix
from sparkmm.cli.arguments import READER_FLAGS
from sparkmm.cli.report import Report


def reader_options(given: Namespace, side: str = "") -> dict[str, Any]:
    options = {}
    for name in READER_FLAGS:
        own = getattr(given, f"{name}_{side}", None)
        options[name] = getattr(given, name) if own is None else own
    return {name: value for name, value in options.items() if value is not None}


def read(given: Namespace, report: Report, side: str = "") -> Matrix:
    path = given.B if side == "b" else given.A
    with engine.recording() as usage:
        A = sparkmm.read(path, **reader_options(given, side))
    report.input(path, A, usage.trips)
    return A.T if getattr(given, "transpose", False) else A
