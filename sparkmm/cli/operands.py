"""Reading a command's matrices."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import sparkmm
from sparkmm import engine, text
from sparkmm.api.matrices import Matrix
from sparkmm.cli import slices
from sparkmm.cli.arguments import READER_FLAGS, SLICE_FLAGS
from sparkmm.cli.report import Report


def _options(given: Namespace, side: str, names: Iterable[str]) -> dict[str, Any]:
    options = {}
    for name in names:
        own = getattr(given, f"{name}_{side}", None)
        options[name] = getattr(given, name) if own is None else own
    return {name: value for name, value in options.items() if value is not None}


def are_the_same(given: Namespace) -> bool:
    """Whether A and B are one matrix, which then need be read only once."""
    left, right = (_options(given, side, READER_FLAGS) for side in "ab")
    rows, columns = (getattr(given, f"{name}_a") is getattr(given, f"{name}_b") for name in SLICE_FLAGS)
    return given.A == given.B and left == right and rows and columns


def has_flags_for_b(given: Namespace) -> bool:
    return any(getattr(given, f"{name}_b") is not None for name in READER_FLAGS | SLICE_FLAGS)


def read(given: Namespace, report: Report, side: str = "") -> Matrix:
    path = given.B if side == "b" else given.A
    options = _options(given, side, READER_FLAGS)
    with engine.recording() as usage:
        A = sparkmm.read(path, **options)
    report.input(path, A, usage.trips)
    if keys := _options(given, side, SLICE_FLAGS):
        _warn_of_doubts(A, keys, options.get("missing") == "drop")
        A = A[tuple(keys.get(name, slice(None)) for name in SLICE_FLAGS)]
        report.say("slice", text.shape(A.shape))
        report.facts["inputs"][-1]["slice_shape"] = A.shape
    return A.T if getattr(given, "transpose", False) else A


def _warn_of_doubts(A: Matrix, keys: dict[str, Any], drops_rows: bool) -> None:
    for name, axis in zip(SLICE_FLAGS, A._labelled.axes, strict=True):
        if isinstance(keys.get(name), np.ndarray):
            slices.warn_if_labels_too(keys[name], axis.labels, "--" + name.replace("_", "-"))
    if drops_rows and "take_columns" in keys:
        warnings.warn(
            "--missing drop comes before --take-columns, so a missing value in any column leaves out its row. To look "
            "at only some columns, choose them with --columns.",
            stacklevel=1,
        )
