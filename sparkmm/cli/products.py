"""The commands whose result is a `Product`."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import sparkmm
from sparkmm import checks
from sparkmm.algorithms import product, request
from sparkmm.algorithms.request import Request
from sparkmm.api import sketch, statistics
from sparkmm.api.matrices import Matrix, MatrixLike
from sparkmm.api.plans import Plan
from sparkmm.api.product_result import Product
from sparkmm.api.sketch import Sketch
from sparkmm.cli import operands
from sparkmm.cli.report import Report
from sparkmm.distributed import gaps, norm_pass
from sparkmm.errors import UsageError


def _accuracy(given: Namespace) -> dict[str, Any]:
    """The product's options. They and the output are checked before anything is read."""
    from sparkmm.io import writing

    options = {name: getattr(given, "seed" if name == "rng" else name) for name in request.OPTIONS}
    request.parse(**options)
    if given.top_k is not None:
        checks.whole_number("--top-k", given.top_k)
    elif given.no_diagonal:
        raise UsageError("--no-diagonal goes with --top-k.")
    if given.output is not None:
        writing.check(given.output, given.output_format, given.overwrite)
    return options


def _for_ranking(options: dict[str, Any], given: Namespace) -> dict[str, Any]:
    """An error of 1% overall can empty a light row, or reorder it."""
    asked = given.rtol, given.eps, given.samples, given.method, given.probabilities, given.repetitions
    by_default = asked == (None, None, None, "auto", "optimal", 1)
    return options | {"method": "exact"} if by_default and given.top_k is not None else options


def _is_only_ranked(asked: Request, given: Namespace) -> bool:
    """Whether nothing is wanted of an exact product but its largest entries, so that it need not be formed."""
    return given.top_k is not None and asked.method == "exact" and not (given.check or given.dry_run)


def _finish(plan: Callable[[], Plan], run: Callable[[], Product], given: Namespace, report: Report) -> None:
    if given.dry_run:
        planned = plan()
        report.lines += str(planned).splitlines()
        report.facts |= {"plan": dataclasses.asdict(planned), "engine": planned.engine}
        return
    P = run()
    report.product(P)
    if given.check:
        report.check(P, P.check())
    _hand_over(P if given.top_k is None else P._largest(given.top_k, not given.no_diagonal), given, report)


def _hand_over(result: MatrixLike, given: Namespace, report: Report) -> None:
    if given.output is not None:
        result.write(given.output, format=given.output_format, overwrite=given.overwrite)
        report.written(result, given.output)
    else:
        # A distributed result is lazy, and the run should meet its faults.
        norm_pass.frobenius(gaps.observed(result._view).source)
        report.unwritten(result)


def _product(A: Matrix, B: Matrix, options: dict[str, Any], given: Namespace, report: Report) -> None:
    options = options if isinstance(B, Sketch) else _for_ranking(options, given)
    asked = request.parse(**options)
    if _is_only_ranked(asked, given) and not isinstance(A, Sketch) and not isinstance(B, Sketch):
        left, right, _ = sketch.plain_operands(A, B)
        if (found := product.largest(left, right, asked, given.top_k, not given.no_diagonal)) is not None:
            report.searched(found, asked, None)
            return _hand_over(Matrix(found.best), given, report)
    _finish(lambda: sparkmm.plan(A, B, **options), lambda: sparkmm.multiply(A, B, **options), given, report)


def multiply(given: Namespace, report: Report) -> None:
    options = _accuracy(given)
    A = operands.read(given, report, "a")
    B = A if operands.are_the_same(given) else operands.read(given, report, "b")
    _product(A.T if given.transpose_a else A, B.T if given.transpose_b else B, options, given, report)


def gram(given: Namespace, report: Report) -> None:
    options = _accuracy(given)
    A = operands.read(given, report)
    _product(A.T, A, options, given, report)


def statistic(given: Namespace, report: Report) -> None:
    asked = request.parse(**_for_ranking(_accuracy(given), given))
    own = {name: getattr(given, name) for name in ("ddof", "kind") if name in given}
    found = statistics.statistic(given.command, operands.read(given, report), asked, **own)
    if _is_only_ranked(asked, given) and (best := found.largest(given.top_k, not given.no_diagonal)) is not None:
        report.searched(best, asked, found.observations)
        return _hand_over(Matrix(best.best), given, report)
    _finish(lambda: Plan._of(found.plan()), lambda: Product(found.run()), given, report)
