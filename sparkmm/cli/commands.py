"""What each command does."""

from __future__ import annotations

import dataclasses
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import sparkmm
from sparkmm import request, text
from sparkmm.cli.arguments import READER_FLAGS
from sparkmm.cli.report import Report
from sparkmm.engine import folding, normpass, session, skew
from sparkmm.errors import UsageError
from sparkmm.matrices import Matrix


def run(given: Namespace) -> Report:
    started = time.perf_counter()
    report = Report(facts={"command": given.command})
    with session.for_command(given.master):
        _COMMANDS[given.command](given, report)
    seconds = time.perf_counter() - started
    report.say("took", text.seconds(seconds), seconds=round(seconds, 3))
    return report


def _reader_options(given: Namespace, side: str = "") -> dict[str, Any]:
    options = {}
    for name in READER_FLAGS:
        own = getattr(given, f"{name}_{side}", None)
        options[name] = getattr(given, name) if own is None else own
    return {name: value for name, value in options.items() if value is not None}


def _read(path: str, options: dict[str, Any], report: Report) -> Matrix:
    A = sparkmm.read(path, **options)
    report.input(path, A)
    return A


def _accuracy(given: Namespace) -> dict[str, Any]:
    """The product's options. They and the output are checked before anything is read."""
    from sparkmm.io import writing

    names = ("rtol", "eps", "samples", "delta", "method", "probabilities", "repetitions")
    options = {name: getattr(given, name) for name in names} | {"rng": given.seed}
    request.parse(**options)
    if given.top_k is not None:
        request.whole_number("--top-k", given.top_k)
        # An error of 1% overall can empty a light row, or reorder it.
        asked = given.rtol, given.eps, given.samples, given.method, given.probabilities, given.repetitions
        if asked == (None, None, None, "auto", "optimal", 1):
            options["method"] = "exact"
    elif given.no_diagonal:
        raise UsageError("--no-diagonal goes with --top-k.")
    if given.output is not None:
        writing.check(given.output, None, given.overwrite)
    return options


def _product(A: Matrix, B: Matrix, options: dict[str, Any], given: Namespace, report: Report) -> None:
    if given.dry_run:
        plan = sparkmm.plan(A, B, **options)
        report.lines += str(plan).splitlines()
        report.facts["plan"] = dataclasses.asdict(plan)
        return
    P = sparkmm.multiply(A, B, **options)
    report.product(P)
    if given.check:
        report.check(P, P.check())
    result = P if given.top_k is None else P._largest(given.top_k, not given.no_diagonal)
    if given.output is not None:
        result.write(given.output, overwrite=given.overwrite)
        report.written(result, given.output)
    else:
        normpass.frobenius(result._view.source)  # a distributed result is lazy, and the run should meet its faults
        report.unwritten(result)


def _multiply(given: Namespace, report: Report) -> None:
    options, readers = _accuracy(given), [_reader_options(given, side) for side in "ab"]
    A = _read(given.A, readers[0], report)
    B = A if (given.B, readers[1]) == (given.A, readers[0]) else _read(given.B, readers[1], report)
    _product(A.T if given.transpose_a else A, B.T if given.transpose_b else B, options, given, report)


def _gram(given: Namespace, report: Report) -> None:
    options = _accuracy(given)
    A = _read(given.A, _reader_options(given), report)
    _product(A.T, A, options, given, report)


def _info(given: Namespace, report: Report) -> None:
    A = _read(given.A, _reader_options(given), report)
    report.contents(A, folding.census(A._view.source).entries, skew.of_rows(A._view))


def _prepare(given: Namespace, report: Report) -> None:
    A = _read(given.A, _reader_options(given), report)
    report.written(sparkmm.prepare(A, given.output, append=given.append, overwrite=given.overwrite), given.output)


_COMMANDS: dict[str, Callable[[Namespace, Report], None]] = {
    "multiply": _multiply,
    "gram": _gram,
    "info": _info,
    "prepare": _prepare,
}
