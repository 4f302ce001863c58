"""Whether rows that have no ids can be paired, by position, with the rows of another operand."""

from __future__ import annotations

import warnings

from sparkmm.distributed.labelled import Axis
from sparkmm.engine import RowOrder
from sparkmm.errors import DataError

_REMEDY = "Name an id column with row= (--row), or sort a DataFrame with orderBy on columns that leave no ties."


def is_arbitrary(order: object) -> bool:
    """``order`` is an axis's ``unordered``: None, a `RowOrder`, or any other token for an arbitrary order."""
    return order.arbitrary if isinstance(order, RowOrder) else order is not None


def doubt(order: object) -> str | None:
    """Why an order cannot be seen. None if it is known, or is surely arbitrary."""
    if not isinstance(order, RowOrder) or order.arbitrary:
        return None
    return order.why if order.holds is None or order.holds() else None


def check_pairing(left: object, right: object) -> None:
    """Refuse, or warn, before two axes with these orders are paired by position."""
    if left == right:
        return
    for order in (left, right):
        if is_arbitrary(order):
            why = order.why if isinstance(order, RowOrder) else "it was saved from rows in an arbitrary order"
            raise DataError(
                f"One operand has no ids and no set row order ({why}), so its rows cannot be paired with the "
                f"other's. {_REMEDY}"
            )
    if unseen := doubt(left) or doubt(right):
        warnings.warn(
            f"The operands' rows are paired by position, but the order of one cannot be seen: {unseen}. If that order "
            f"is not the other's, the result is wrong. {_REMEDY}",
            stacklevel=2,
        )


def two_orders(axis: Axis) -> str:
    """Why it is not clear what goes by position with rows that were sorted by their ids, and what to do."""
    name = axis.id_column
    return (
        f"The matrix has its rows sorted by the column {name!r}, and the table had them in another order, so values "
        f"with no ids could be in either. To keep the table's order, read it with drop={name!r} (--drop) and no row=. "
        "To go by id, name that column with row= (--row), and give the values the same ids, as a pandas index does."
    )


def require_one_order(axis: Axis) -> None:
    if axis.table_order == "changed":
        raise DataError(two_orders(axis))
