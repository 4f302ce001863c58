"""Check that two matrices can be multiplied, and pair their terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.engine import products
from sparkmm.engine.source import View
from sparkmm.errors import DataError
from sparkmm.inputs import matrix
from sparkmm.matrices import Axis, Matrix


@dataclass(frozen=True)
class Operands:
    """The product is ``aᵀb``. Where one has fewer rows than the other, the rest are zeros."""

    a: View
    b: View
    axes: tuple[Axis, Axis]  # the result's


def as_matrices(A: Any, B: Any) -> tuple[Matrix, Matrix]:
    """One object given twice becomes one matrix, whose norms and rows are then found once."""
    right = matrix(B)
    if A is B:
        return right, right
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray) and A.T.__array_interface__ == B.__array_interface__:
        return right.T, right
    return matrix(A), right


def match(A: Matrix, B: Matrix) -> Operands:
    a, b = A._view.T, B._view
    left, right = A._axes[1], B._axes[0]
    if a != b:
        _check_order(left, right)
        _check_sizes(A, B)
    return Operands(products.by_terms(a, b), products.by_terms(b, a), (A._axes[0], B._axes[1]))


def _check_order(left: Axis, right: Axis) -> None:
    if (left.unordered or right.unordered) and left.unordered != right.unordered:
        raise DataError(
            "One operand is a DataFrame with no id column and no set row order (it was shuffled, joined or read "
            "from several files), so its rows cannot be paired with the other's. Name an id column with "
            "matrix(df, row=...), or sort it with orderBy."
        )


def _check_sizes(A: Matrix, B: Matrix) -> None:
    columns, rows = A.shape[1], B.shape[0]
    shorter = A._axes[1] if columns < rows else B._axes[0]
    if columns == rows or shorter.inferred:
        return
    hint = ""
    if A.shape[0] == rows:
        hint = " For AᵀB, use A.T (--transpose-a)."
    elif B.shape[1] == columns:
        hint = " For ABᵀ, use B.T (--transpose-b)."
    raise DataError(
        f"Cannot multiply {text.shape(A.shape)} by {text.shape(B.shape)}: the first has "
        f"{text.count(columns, 'column')} and the second {text.count(rows, 'row')}.{hint}"
    )
