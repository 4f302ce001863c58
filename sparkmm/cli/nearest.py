"""The command that finds nearest rows."""

from __future__ import annotations

from argparse import Namespace

import sparkmm
from sparkmm import text
from sparkmm.algorithms.nearest import question
from sparkmm.api import nearest_result
from sparkmm.cli import operands
from sparkmm.cli.report import Report
from sparkmm.errors import UsageError


def run(given: Namespace, report: Report) -> None:
    from sparkmm.io import writing

    options = {name: getattr(given, name) for name in ("k", "threshold", "metric", "recall", "delta")}
    question.parse(**options, rng=given.seed)
    if given.B is None and operands.has_flags_for_b(given):
        raise UsageError("A flag that ends in -b is for the second file, and only one was given.")
    if given.output is not None:
        nearest_result.check_format(given.output, given.output_format)
        writing.check(given.output, given.output_format, given.overwrite)
    A = operands.read(given, report, "a")
    B = None if given.B is None else operands.read(given, report, "b")
    found = sparkmm.nearest(A, B, **options, rng=given.seed)
    report.neighbours(found)
    if given.output is None:
        report.first_neighbours(found)
        return
    found.write(given.output, format=given.output_format, overwrite=given.overwrite)
    report.say("wrote", f"{given.output}: {text.count(len(found), 'pair')}", output=given.output)
