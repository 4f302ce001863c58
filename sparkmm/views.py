"""How results look in a notebook. Nothing here starts a job, and every label is escaped."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkmm import text
from sparkmm.engine import folding, gaps
from sparkmm.maths import blocks, kernels
from sparkmm.request import ASKED_FOR

if TYPE_CHECKING:
    from sparkmm.factorisations import SVD
    from sparkmm.matrices import MatrixLike
    from sparkmm.planning import Plan
    from sparkmm.results import Product

_ROWS, _COLUMNS, _LABEL = 6, 8, 32
_LEFT = ' style="text-align: left"'


def _cell(tag: str, content: object, style: str = "") -> str:
    return f"<{tag}{style}>{html.escape(str(content))}</{tag}>"


def _page(title: str, about: str, *tables: str) -> str:
    # The classes keep MathJax from reading a label between dollar signs as a formula.
    head = f"{_cell('strong', title)} {html.escape(about)}"
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{"".join(tables)}</div>'


def _table(rows: Iterable[str]) -> str:
    return f'<table style="margin-left: 0">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _facts(facts: dict[str, str | None]) -> str:
    return _table(_cell("th", name, _LEFT) + _cell("td", fact, _LEFT) for name, fact in facts.items() if fact)


def _grid(rows: Sequence[object], columns: Sequence[object], cells: Iterable[Iterable[str]]) -> str:
    lines = ["".join(_cell("th", name) for name in ["", *columns])]
    lines += [_cell("th", name) + "".join(_cell("td", x) for x in line) for name, line in zip(rows, cells, strict=True)]
    return _table(lines)


def _names(labels: Any, count: int, most: int) -> list[str]:
    names = [str(i if labels is None else labels[i]) for i in range(min(count, most))]
    return [name if len(name) <= _LABEL else name[: _LABEL - 1] + "…" for name in names] + ["…"] * (count > most)


def _corner(A: MatrixLike) -> str:
    from sparkmm import observations

    A = observations.listed(A) if A._view.source.near else A  # the first ids may all be gaps
    source, transposed = A._view.source, A._view.transposed
    if not source.direct:
        first = {
            name: None if labels is None else ", ".join(_names(labels, len(labels), _COLUMNS))
            for name, labels in [("rows", A.row_labels), ("columns", A.column_labels)]
        }
        return _facts(first | {"values": "distributed, and not read for this view"})
    shown = min(A.shape[0], _ROWS), min(A.shape[1], _COLUMNS)
    down, across = shown[::-1] if transposed else shown
    found = folding.gather(source, np.arange(down))
    values = blocks.dense(blocks.Block(found.index, kernels.columns_at(found.data, np.arange(across))).filled(down))
    rows, columns = _names(A.row_labels, A.shape[0], _ROWS), _names(A.column_labels, A.shape[1], _COLUMNS)
    cells = [
        [f"{x:.5g}" for x in line] + ["…"] * (len(columns) - shown[1]) for line in (values.T if transposed else values)
    ]
    return _grid(rows, columns, cells + [["…"] * len(columns)] * (len(rows) - shown[0]))


def matrix(A: MatrixLike, notes: Sequence[str]) -> str:
    cached = ["cached"] if gaps.to_cache(A._view.source).cache is not None else []
    return _page(type(A).__name__, "; ".join([text.kind(A), *cached, *notes]), _corner(A))


def _because(reason: str) -> str | None:
    return None if reason == ASKED_FOR else reason


def _used(observations: object) -> str | None:
    return None if observations is None else str(observations)


def product(P: Product) -> str:
    did = [P.method, text.count(P.samples, "term"), text.count(P.passes, "pass", "passes")]
    facts = {"method": ", ".join(did), "because": _because(P.reason), "used": _used(P._observations)}
    facts["error"] = "none beyond rounding"
    if not P._outcome.measured:
        facts["error"] = "not yet measured: reading error_bound takes a pass"
    elif P.proven_bound:
        facts["error"] = text.relative_bound(P.relative_error_bound, P.delta)
        facts["in norm"] = text.error_norms(P.error_estimate, P.error_bound, P.proven_bound)
        facts["seed"] = str(P.seed)
    if P.selection is not None:
        facts["vote"] = f"the winner has {P.selection.votes[P.selection.winner]} of {P.repetitions} votes"
    return _page("Product", text.kind(P), _facts(facts), _corner(P))


def svd(found: SVD, shares: Any = None) -> str:
    """``shares`` are a PCA's, of the variance."""
    known = found._found.residual is not None
    facts = {
        "method": f"{found.method}, {text.count(found.passes, 'pass', 'passes')}",
        "because": _because(found.reason),
        "used": _used(found._observations),
        "residual": f"{text.percent(found.relative_residual)} of the matrix" if known else "reading it takes a pass",
        "bound": found._verdict(),
        "explains": None if shares is None else f"{text.percent(shares.sum())} of the variance",
    }
    more = ["…"] * (len(found.s) > _COLUMNS)
    lines = {"singular value": [f"{x:.5g}" for x in found.s[:_COLUMNS]] + more}
    if shares is not None:
        lines["variance"] = [text.percent(x) for x in shares[:_COLUMNS]] + more
    values = _grid(list(lines), _names(None, len(found.s), _COLUMNS), lines.values())
    return _page(type(found).__name__, f"of {text.shape(found.shape)}, rank {len(found.s)}", _facts(facts), values)


def plan(planned: Plan) -> str:
    return _page("Plan", f"for a product of {text.shape(planned.shape)}", _facts(dict(planned._lines())))
