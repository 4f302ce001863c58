"""Whether rows that have no ids can be paired, by position, with the rows of another operand."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class RowOrder:
    """An order of rows that is not known to be the user's. Two axes that hold the same object have the same order.

    Attributes
    ----------
    why : a clause for messages, such as "it was read from several files"
    arbitrary : True if the order surely means nothing, so pairing is refused. False if it cannot be seen, which
        draws a warning.
    """

    why: str
    arbitrary: bool
