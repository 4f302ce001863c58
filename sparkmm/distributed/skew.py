"""How unevenly a matrix's weight lies among its rows, which decides how much sampling by norm gains."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkmm.distributed import norm_pass, passes, terms
from sparkmm.distributed.source import View
from sparkmm.maths.blocks import Block


@dataclass(frozen=True)
class Skew:
    frobenius: float
    nonzero_rows: int = 0
    effective_rows: float = 0.0  # (Σ‖a‖²)² / Σ‖a‖⁴: this many equal rows would be as even
    heaviest_rows: int = 0  # 1% of the rows that are not zero, as far as the index lists them
    heaviest_share: float = 0.0  # their share of the squared norm


def of_rows(view: View) -> Skew:
    shares, norm = terms.one_sided(view), norm_pass.frobenius(view.source)
    heaviest = shares.index.heaviest
    if not heaviest.nonzero:
        return Skew(norm)

    def squares(part: Iterator[Block]) -> float:
        return sum(float(np.sum(block.data**2)) for block in part)

    concentration = passes.fold(shares.masses, squares, lambda x, y: x + y, nbytes=8, what="measuring norms")
    top = heaviest.weights[: math.ceil(heaviest.nonzero / 100)]
    return Skew(norm, heaviest.nonzero, 1 / concentration, len(top), float(top.sum()))
