"""The pieces of the HTML that a notebook shows. Nothing here starts a job, and every label is escaped."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms.request import ASKED_FOR
from sparkmm.distributed import gaps, observations, passes
from sparkmm.distributed.labelled import Labelled
from sparkmm.maths import blocks, kernels, missing

_ROWS, COLUMNS, _LABEL = 6, 8, 32
_LEFT = ' style="text-align: left"'


def _cell(tag: str, content: object, style: str = "") -> str:
    return f"<{tag}{style}>{html.escape(str(content))}</{tag}>"


def page(title: str, about: str, *tables: str) -> str:
    # The classes keep MathJax from reading a label between dollar signs as a formula.
    head = f"{_cell('strong', title)} {html.escape(about)}"
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{"".join(tables)}</div>'


def _table(rows: Iterable[str]) -> str:
    return f'<table style="margin-left: 0">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def facts(named: dict[str, str | None]) -> str:
    return _table(_cell("th", name, _LEFT) + _cell("td", fact, _LEFT) for name, fact in named.items() if fact)


def grid(rows: Sequence[object], columns: Sequence[object], cells: Iterable[Iterable[str]]) -> str:
    lines = ["".join(_cell("th", name) for name in ["", *columns])]
    lines += [_cell("th", name) + "".join(_cell("td", x) for x in line) for name, line in zip(rows, cells, strict=True)]
    return _table(lines)


def short(label: object) -> str:
    name = str(label)
    return name if len(name) <= _LABEL else name[: _LABEL - 1] + "…"


def names(labels: Any, count: int, most: int) -> list[str]:
    return [short(i if labels is None else labels[i]) for i in range(min(count, most))] + ["…"] * (count > most)


def corner(A: Labelled) -> str:
    A = observations.listed(A) if A.view.source.is_resident else A  # the first ids may all be gaps
    source, transposed = A.view.source, A.view.transposed
    if not source.random_access:
        first = {
            name: None if labels is None else ", ".join(names(labels, len(labels), COLUMNS))
            for name, labels in [("rows", A.row_labels), ("columns", A.column_labels)]
        }
        return facts(first | {"values": "distributed, and not read for this view"})
    shown = min(A.shape[0], _ROWS), min(A.shape[1], COLUMNS)
    down, across = shown[::-1] if transposed else shown
    found = passes.gather(source, np.arange(down))
    values = np.full((down, across), np.nan if A.has_unknowns else 0.0)
    to_array = missing.as_dense if A.has_unknowns else blocks.dense
    values[found.index] = to_array(kernels.columns_at(found.data, np.arange(across)))
    rows, columns = names(A.row_labels, A.shape[0], _ROWS), names(A.column_labels, A.shape[1], COLUMNS)
    cells = [
        [f"{x:.5g}" for x in line] + ["…"] * (len(columns) - shown[1]) for line in (values.T if transposed else values)
    ]
    return grid(rows, columns, cells + [["…"] * len(columns)] * (len(rows) - shown[0]))


def matrix(title: str, A: Labelled) -> str:
    cached = ["cached"] if gaps.to_cache(A.view.source).cache is not None else []
    return page(title, "; ".join([text.kind(A), *cached, *A.notes]), corner(A))


def because(reason: str) -> str | None:
    return None if reason == ASKED_FOR else reason


def used(rows: object) -> str | None:
    return None if rows is None else str(rows)
