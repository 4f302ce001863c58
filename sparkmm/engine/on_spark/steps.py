"""What the steps of a DataFrame's plan, known by Spark's names for them, do to its rows and their order."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from sparkmm.engine.spark_interface import RowOrder

ROW_BY_ROW = frozenset("Project Filter SubqueryAlias View Generate ResolvedHint".split())
KEEP_ORDER = ROW_BY_ROW | {"GlobalLimit", "LocalLimit", "Union"}
LISTED_IN_ORDER = frozenset("LocalRelation Range OneRowRelation".split())
PICK_BY_PLACE = frozenset("Sample GlobalLimit LocalLimit Offset Tail Deduplicate".split())
READS_THE_CLOCK = re.compile(r"\b(current_(date|time|timestamp)|curdate|now|localtimestamp)\(")


def random_order() -> RowOrder:
    return RowOrder("its plan has a random step", arbitrary=True)


def order_after(step: str) -> RowOrder:
    """For a step that is not known to keep the order."""
    return RowOrder(f"its plan has the step {step}", arbitrary=True)


def sorted_order(has_ties: Callable[[], bool]) -> RowOrder:
    return RowOrder("it is sorted by columns in which rows may tie", arbitrary=False, holds=has_ties)


def partly_sorted_order() -> RowOrder:
    return RowOrder("it is sorted only within its partitions", arbitrary=False)


def order_of_source(files: int | None) -> RowOrder | None:
    """``files`` is None for a source that is not made of files."""
    if files is None:
        return RowOrder("it comes from a database or another source that promises no order", arbitrary=False)
    return None if files <= 1 else RowOrder("Spark reads its several files largest first", arbitrary=True)


def worst(orders: Iterable[RowOrder | None]) -> RowOrder | None:
    found = [order for order in orders if order is not None]
    checks = [order.holds for order in found if order.holds is not None]
    if len(checks) == len(found) > 1:
        return RowOrder(found[0].why, arbitrary=False, holds=lambda: any(holds() for holds in checks))
    return max(found, key=lambda order: (order.arbitrary, order.holds is None), default=None)
