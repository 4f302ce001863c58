"""The options that say how an input is to be understood."""

from __future__ import annotations

import dataclasses
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sparkmm import checks, text
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import missing

Name: TypeAlias = str | int

TABLE_OPTIONS = (
    "layout",
    "row",
    "column",
    "value",
    "columns",
    "drop",
    "names",
    "shape",
    "relabel",
    "symmetric",
    "base",
)
TEXT_OPTIONS = ("header", "skip", "delimiter", "decimal", "encoding")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    layout: str | None = None
    row: Name | None = None
    column: Name | None = None
    value: Name | None = None
    columns: Sequence[Name] | Name | None = None
    drop: Sequence[Name] | Name | None = None
    names: Sequence[str] | None = None
    shape: tuple[int, int] | None = None
    relabel: bool = False
    symmetric: bool = False
    partitions: int | None = None
    header: bool | None = None
    skip: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    base: int | None = None
    missing: str = "refuse"

    def __post_init__(self) -> None:
        shape = self.shape
        if shape is not None:
            valid = isinstance(shape, tuple | list) and len(shape) == 2
            if not valid or not all(isinstance(n, numbers.Integral) and 0 <= n < 2**63 for n in shape):
                raise UsageError(f"shape must be two whole numbers, rows and columns, not {shape!r}.")
            object.__setattr__(self, "shape", (int(shape[0]), int(shape[1])))
        if self.partitions is not None:
            checks.whole_number("partitions", self.partitions, 100_000)
        checks.one_of("missing", self.missing, missing.CHOICES)
        if self.layout is not None:
            checks.one_of("layout", self.layout, ("grid", "entries"))
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, (".", ","))
        if self.skip not in (None, 0):
            checks.whole_number("skip", self.skip)
        if self.base not in (None, 0, 1):
            raise UsageError(f"base must be 0 or 1, not {self.base!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise UsageError(f"header must be True or False, not {self.header!r}. To pass over lines, use skip.")
        if isinstance(self.names, str):
            raise UsageError("names must be a list, with a name for each column.")
        if self.delimiter is not None:
            delimiter = _DELIMITERS.get(self.delimiter, self.delimiter)
            is_mark = re.fullmatch(r"::|[\t !#-/:-@\[-`{-~]", str(delimiter))
            if not is_mark or delimiter == self.decimal == ".":
                raise UsageError(f"delimiter must be one punctuation mark, 'tab' or 'space', not {self.delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)

    def given(self) -> list[str]:
        """Those that are set, apart from ``missing``, which every reader takes."""
        return [
            f.name for f in dataclasses.fields(self) if getattr(self, f.name) is not f.default and f.name != "missing"
        ]

    def allow_none(self, kind: str) -> None:
        self.allow(kind)
        if self.missing != "refuse":
            raise UsageError(f"The option missing does not apply to {kind}. Give it where the data is first read.")

    def allow(self, kind: str, *names: str) -> None:
        """Refuse the options that would otherwise be silently ignored."""
        useless = [name for name in self.given() if name not in names]
        if useless:
            raise UsageError(f"The option {useless[0]} does not apply to {kind}.")

    def refuse(self, kind: str, *names: str) -> None:
        self.allow(kind, *(name for name in self.given() if name not in names))

    def check_shape(self, found: tuple[int, int], origin: str) -> None:
        if self.shape is not None and self.shape != found:
            raise DataError(f"{origin} is {text.shape(found)}, but shape says {text.shape(self.shape)}.")


def find(wanted: Name, names: Sequence[str], origin: str) -> int:
    """A column by name, by name in any letter case, or by position from 0 (negative counts from the end)."""
    if not isinstance(wanted, str) and str(wanted) in names:
        wanted = str(wanted)
    if isinstance(wanted, str):
        loose = [name.strip().lower() for name in names]
        for target, among in [(wanted, names), (wanted.strip().lower(), loose)]:
            places = [i for i, name in enumerate(among) if name == target]
            if len(places) > 1:
                raise DataError(f"{origin} has {len(places)} columns named {wanted!r}. Give a position: {places}.")
            if places:
                return places[0]
    if re.fullmatch(r"-?\d+", str(wanted)) and -len(names) <= int(wanted) < len(names):
        return int(wanted) % len(names)
    raise DataError(f"{origin} has no column {wanted!r}. Its columns are {text.listing(names, 12)}.")


def find_all(wanted: Sequence[Name] | Name | None, names: Sequence[str], origin: str) -> list[int]:
    """As `find`, where an item may also be a range of positions such as "0:784"."""
    found: list[int] = []
    for item in () if wanted is None else [wanted] if isinstance(wanted, str | int) else wanted:
        span = re.fullmatch(r"(-?\d+)?:(-?\d+)?", item) if isinstance(item, str) and item not in names else None
        if span:
            found += range(len(names))[slice(*(int(end) if end else None for end in span.groups()))]
        else:
            found.append(find(item, names, origin))
    return found
