"""The commands ``qr`` and ``lstsq``."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

import sparkmm
from sparkmm import text
from sparkmm.api.qr import LeastSquares, check_fit_options
from sparkmm.cli import operands, slices
from sparkmm.cli.report import Report
from sparkmm.distributed import memory
from sparkmm.distributed.indexing import Side
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.errors import DataError, UsageError

_MOST_SHOWN = 40
_INTERCEPT = "intercept"


def qr(given: Namespace, report: Report) -> None:
    from sparkmm.io import bundles, writing

    if given.output is not None:
        if given.only_r:
            writing.check(given.output, given.output_format, given.overwrite)
        else:
            bundles.check(given.output, given.overwrite)
    found = sparkmm.qr(operands.read(given, report))
    report.say("method", f"tall-skinny QR: {text.count(found.passes, 'pass', 'passes')}", passes=found.passes)
    if given.output is None:
        report.unwritten(found.R)
    elif given.only_r:
        found.R.write(given.output, format=given.output_format, overwrite=given.overwrite)
        report.written(found.R, given.output)
    else:
        format = given.output_format or "parquet"
        found.write(given.output, format=format, overwrite=given.overwrite)
        report.say("wrote", f"{given.output}: Q.{format}, R.{format}", output=given.output)


def lstsq(given: Namespace, report: Report) -> None:
    from sparkmm.io import writing

    check_fit_options(given.ridge, given.intercept)
    if (given.B is None) == (given.target is None):
        raise UsageError("Give either a second file B, or --target with the columns of A to fit.")
    if given.B is None and operands.has_flags_for_b(given):
        raise UsageError("A flag that ends in -b needs a second file.")
    if given.output is not None:
        writing.check(given.output, given.output_format, given.overwrite)
    A = operands.read(given, report, "a")
    A, B = _split(A, given.target) if given.B is None else (A, operands.read(given, report, "b"))
    found = sparkmm.lstsq(A, B, ridge=given.ridge, intercept=given.intercept)
    report.say("method", f"tall-skinny QR: {text.count(found.passes, 'pass', 'passes')}", passes=found.passes)
    report.say("used", text.count(found.observations, "observation"), observations=found.observations)
    lacking = ", so x is the fit of least norm" if found.rank < len(found.x) and not given.ridge else ""
    report.say("rank", f"{found.rank:,} of {len(found.x):,}{lacking}", rank=found.rank)
    report.say("residual", ", ".join(f"{norm:.6g}" for norm in found.residual[:8]), residual=found.residual.tolist())
    report.facts |= {"x": found.x.tolist(), "intercept": found.intercept.tolist()}
    table = _as_matrix(found, given.intercept)
    if given.output is not None:
        table.write(given.output, format=given.output_format, overwrite=given.overwrite)
        return report.written(table, given.output)
    report.say("result", "x is as below; keep it with -o", output=None)
    report.table(table.to_pandas().to_string(max_rows=_MOST_SHOWN, max_cols=8))


def _split(table: sparkmm.Matrix, target: object) -> tuple[sparkmm.Matrix, sparkmm.Matrix]:
    """The other columns, and the target's."""
    side = Side.of(table._labelled, 1)
    others = np.ones(side.count, bool)
    slices.warn_if_labels_too(target, table.column_labels, "--target")
    try:
        picked = side.picked(target)
    except DataError as error:
        raise DataError(f"{error} --target must name some of the columns that are read and taken.") from None
    others[slice(None) if picked is None else picked.positions()] = False
    return table[:, others], table[:, target]


def _as_matrix(found: LeastSquares, has_intercept: bool) -> sparkmm.Matrix:
    """x, with the intercept as a last row."""
    values, (rows, columns) = found.x, found._labels
    if has_intercept:
        values = np.vstack([values, found.intercept])
        rows = np.array([*map(str, range(len(found.x)) if rows is None else rows), _INTERCEPT], object)
    return sparkmm.Matrix(Labelled(memory.view_of(values), (Axis(rows), Axis(columns))))
