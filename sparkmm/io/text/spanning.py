"""Quoted cells that span lines. A record is a line, together with the lines that such a cell runs on to."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np

from sparkmm.io.text import spelling
from sparkmm.io.text.dialects import INSIDE_QUOTES
from sparkmm.maths.blocks import Ints

_COMMENT = re.compile(rb"[ \t]*[#%]+\s")
_TWO_LINES = re.compile(rb"([^\n]*)\n\s*?([^\n]*\S[^\n]*)\n")


@functools.cache
def _record_pattern(delimiter: str) -> re.Pattern[bytes]:
    """A well-formed record and its line end, or the beginning of one whose last cell is open when the text ends."""
    mark = re.escape(delimiter)
    cell = rf'(?: *"{INSIDE_QUOTES}" *|(?! *")[^{mark}\n]*)'
    return re.compile(rf'(?:{cell}{mark})*(?:{cell}\n|(?P<open> *"{INSIDE_QUOTES}\Z))'.encode())


def _is_stray_quote(chunk: bytes, start: int, delimiter: str) -> bool:
    """Whether the line at ``start`` and the next are two rows of one table, which a quotation mark must not join."""
    found = _TWO_LINES.match(chunk, start)
    if found is None:
        return False
    first, second = (line.decode().split(delimiter) for line in found.groups())
    if len(first) != len(second) or len(first) == 1:
        return False
    numeric = [
        (spelling.looks_numeric(above.strip()), spelling.looks_numeric(below.strip()))
        for above, below in zip(first, second, strict=True)
        if '"' not in above
    ]
    # Prose has commas, so lines that are alike must also hold a number. It has no tabs.
    return all(above == below for above, below in numeric) and (delimiter == "\t" or (True, True) in numeric)


def record_ends(chunk: bytes, ends: Ints, delimiter: str, skip: int, final: bool) -> Any:
    """For each line of ``chunk``, whose line feeds are at ``ends``, whether a record ends with it.

    The first ``skip`` lines are not looked into. Unless the chunk is ``final``, its last record may be unfinished.
    A line whose quotation mark is stray, or is never closed properly, is left as a record for the parser to judge.
    """
    is_quote = np.frombuffer(chunk, np.uint8) == ord('"')
    unpaired = np.flatnonzero(np.logical_xor.reduceat(is_quote, np.append(0, ends[:-1] + 1)))
    is_end, done = np.ones(len(ends), bool), skip
    for line in unpaired.tolist():
        start = int(ends[line - 1]) + 1 if line else 0
        if line < done or _COMMENT.match(chunk, start):
            continue
        record = _record_pattern(delimiter).match(chunk, start)
        if record is None or (record["open"] and final) or _is_stray_quote(chunk, start, delimiter):
            continue
        last = len(ends) if record["open"] else int(np.searchsorted(ends, record.end() - 1))
        is_end[line:last], done = False, last + 1
    return is_end


def record_start(window: bytes, delimiter: str) -> int:
    """Where in ``window``, which begins at some line of a file, a record most likely begins.

    This is a guess, and a wrong one does no harm to the numbers: the part before then ends in an open cell,
    and is refused.
    """
    if b'"' not in window:
        return 0
    edge = re.escape(delimiter) + r"\r\n"
    # An odd run of quotation marks opens a cell if a word follows it, and closes one if a word comes before it.
    opening, closing = rf'(?<![^{edge}])(?=(?:"")*"[^"{edge}])', rf'[^" {edge}](?:"")*"(?=[{edge}])'
    outside = re.search(f"{opening}|{closing}".encode(), window)
    if outside is None and window.count(b'"') % 2:  # the first such run must close a cell that was open
        outside = re.search(rb'(?<!")(?:"")*"(?!")', window)
    rest = re.compile(rb'[^"\r\n]*(?:"[^"]*"[^"\r\n]*)*(?:\r?\n|\r(?=[^\n]))')
    found = rest.match(window, outside.end()) if outside else None
    return found.end() if found else 0
