"""How text spells values: numbers with a decimal mark and thousands separators, truth values, and vectors."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sparkmm.maths import missing

INTEGER = re.compile(r"[+-]?[0-9]+")
TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_NO_ITEM = "nan|NaN|None|NULL|null"
VECTOR = re.compile(rf"[\[{{]\s*(?:[-+.0-9][-+.0-9eE]*|{_NO_ITEM})[,\s](?:[-+.,0-9eE\s]|{_NO_ITEM})*[\]}}]")
# How spreadsheets, R, pandas, databases, SAS and Weka write a missing value.
MISSING = frozenset(
    ["", *"NA na N/A n/a #N/A #NA <NA> NaN nan NAN -NaN -nan NULL null Null None none NONE \\N ? .".split()]
)
OTHER_MARK = {".": ",", ",": "."}
_NEUTRAL_SEPARATORS = " \xa0\u202f\u2009'\u2019"  # these separate thousands, and are never a decimal mark
_DOUBTFUL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# What stands where a number should: it marks a line as data, and is refused when that line is parsed.
_NEARLY_NUMBER = re.compile(
    rf"[+\-\u2212]?((?!['\u2019])[0-9.,{_NEUTRAL_SEPARATORS}]*[0-9][.]?([eEdD][+-]?[0-9]+)?|inf|infinity|nan)"
    "|na|n/a|null|none",
    re.IGNORECASE,
)


def _plain(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


def _grouped(mark: str) -> re.Pattern[str]:
    threes = [rf"[1-9][0-9]{{0,2}}(?:[{one}][0-9]{{3}})+" for one in OTHER_MARK[mark] + _NEUTRAL_SEPARATORS]
    lakhs = [r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] if mark == "." else []
    return re.compile(rf"[+-]?(?:{'|'.join(threes + lakhs)})(?:[{mark}][0-9]+)?")


# Each is by decimal mark. Arrow's regular expressions read these patterns too.
PLAIN = {mark: _plain(mark) for mark in ".,"}
GROUPED = {mark: _grouped(mark) for mark in ".,"}
_SEPARATORS = {mark: f"[{OTHER_MARK[mark]}{_NEUTRAL_SEPARATORS}]" for mark in ".,"}


def looks_numeric(cell: str) -> bool:
    """Whether ``cell`` is a number, a malformed one, or a word for a missing one."""
    return _NEARLY_NUMBER.fullmatch(cell) is not None or (cell != "" and cell in MISSING)


def looks_like_value(cell: str) -> bool:
    return looks_numeric(cell) or cell in TRUTHS or VECTOR.fullmatch(cell) is not None


def is_plain_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in PLAIN.values())


def is_number(cell: str) -> bool:
    """With either decimal mark, and with or without thousands separators."""
    return is_plain_number(cell) or any(pattern.fullmatch(cell) for pattern in GROUPED.values())


def is_doubtful(cell: str) -> bool:
    """Whether ``cell`` is like 1,234, which is a number under either decimal mark, and not the same one."""
    return _DOUBTFUL.fullmatch(cell) is not None


def doubt_about(cell: str) -> str:
    mark = cell[-4]
    return (
        f"{cell!r}, whose mark could be a decimal one or separate thousands. If it is decimal, say decimal={mark!r} "
        f"(--decimal {mark}). If it separates thousands, say decimal={OTHER_MARK[mark]!r}."
    )


@dataclass(frozen=True)
class Spelling:
    """How one file spells its numbers."""

    decimal: str = "."
    grouped: bool = False  # thousands may be separated
    certain: bool = False  # the decimal mark is sure enough that the other mark in 1,234 separates thousands

    def number(self, cell: str) -> float | None:
        """None unless ``cell`` is a finite number."""
        cell = cell.replace("\u2212", "-")
        if not PLAIN[self.decimal].fullmatch(cell):
            if not (self.grouped and GROUPED[self.decimal].fullmatch(cell)) or (is_doubtful(cell) and not self.certain):
                return None
            cell = re.sub(_SEPARATORS[self.decimal], "", cell)
        value = float(cell.replace(",", ".").lower().replace("d", "e"))
        return value if math.isfinite(value) else None

    def without_separators(self, cells: pa.Array) -> pa.Array | None:
        """A column as Arrow spells numbers. None if `number` must judge some cell."""
        pattern = PLAIN[self.decimal].pattern + (f"|{GROUPED[self.decimal].pattern}" if self.grouped else "")
        if not pc.all(_match(cells, pattern), min_count=0).as_py():
            return None
        doubtful = _DOUBTFUL.pattern.replace(".,", OTHER_MARK[self.decimal])
        if not self.certain and pc.any(_match(cells, doubtful)).as_py():
            return None
        return pc.replace_substring(pc.replace_substring_regex(cells, _SEPARATORS[self.decimal], ""), ",", ".")

    def complaint(self, cell: str) -> str:
        """What is wrong with a cell that is not a number, and the remedy."""
        other = OTHER_MARK[self.decimal]
        if self.grouped and is_doubtful(cell):
            return doubt_about(cell)
        problem = f"{cell[:40]!r}, which is not a finite number" if cell else "an empty cell"
        if cell in MISSING:
            return f"{problem}. {missing.REMEDY}"
        if self.grouped and Spelling(other, grouped=True).number(cell) is not None:
            return f"{problem}. If the decimal mark is {other!r}, say decimal={other!r} (--decimal {other})."
        return f"{problem}. Correct it or drop the line."


def _match(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def shown_by(cells: Sequence[str], delimiter: str) -> Spelling | None:
    """The spelling that these cells show. None if none of them shows which mark is the decimal one."""
    marked = [cell for cell in cells if ("." in cell or "," in cell) and not is_doubtful(cell)]
    fitting = {mark: [c for c in marked if PLAIN[mark].fullmatch(c) or GROUPED[mark].fullmatch(c)] for mark in ".,"}
    votes = {mark: sum(mark in cell for cell in found) for mark, found in fitting.items()}
    if not any(votes.values()):
        # 1,234,567 shows the mark too. So does 1.234.567, but away from semicolons it is as likely to be a code.
        votes = {".": len(fitting["."]), ",": len(fitting[","]) if delimiter == ";" else 0}
    if not any(votes.values()):
        return None
    mark = "," if votes[","] > votes["."] else "."
    other = OTHER_MARK[mark]
    customary = delimiter == {".": ",", ",": ";"}[mark]
    separates = any(other in cell for cell in fitting[mark])
    return Spelling(mark, grouped=True, certain=(customary or separates) and not votes[other])


def vector(cell: str, allows_missing: bool) -> list[float] | None:
    """The numbers in a cell such as "[1, 2]", NumPy's "[1. 2.]" or PostgreSQL's "{1,2}"."""
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return None
    items = [item.strip() for item in cell[1:-1].split("," if "," in cell else None)]
    found = [math.nan if allows_missing and item in MISSING else Spelling().number(item) for item in items]
    numbers = [number for number in found if number is not None]
    return numbers if len(numbers) == len(found) else None


def vectors(cells: pa.Array) -> pa.Array | None:
    """A column of cells as lists of text, an item for each number. None if `vector` must judge some cell."""
    if not pc.all(_match(cells, r"(?s)\[.*\]|\{.*\}")).as_py():
        return None
    inside = pc.ascii_trim_whitespace(pc.utf8_slice_codeunits(cells, 1, -1))
    has_commas = pc.any(pc.match_substring(inside, ",")).as_py()
    lists = pc.split_pattern(inside, ",") if has_commas else pc.ascii_split_whitespace(inside)
    return pa.ListArray.from_arrays(lists.offsets, pc.ascii_trim_whitespace(lists.flatten()))


def column_type(cells: Sequence[str]) -> pa.DataType:
    """The type that most of a column's cells have. Null if all are empty."""
    present = [cell for cell in cells if cell]
    if not present:
        return pa.null()
    known = [cell for cell in present if cell not in MISSING]
    if known and all(map(str.isdigit, known)) and any(re.fullmatch("0[0-9]+", cell) for cell in known):
        return pa.string()  # 007 is an id, and not the same as 7
    if 2 * sum(map(looks_numeric, known)) >= len(known):
        return pa.int64() if all(map(INTEGER.fullmatch, present)) else pa.float64()
    if 2 * sum(cell in TRUTHS for cell in known) > len(known):
        return pa.bool_()
    if 2 * sum(VECTOR.fullmatch(cell) is not None for cell in known) > len(known):
        return pa.list_(pa.float64())
    return pa.string()


def holds_numbers(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)
