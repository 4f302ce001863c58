"""The parts of a URI."""

from __future__ import annotations

import re
from dataclasses import dataclass

from sparkmm.errors import DataError

_PARTS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(?://([^/?]*)|(?=/))(.*?)(\?[\w.-]+=.*)?", re.DOTALL)


@dataclass(frozen=True, repr=False)  # it may hold a key
class Uri:
    scheme: str
    authority: str
    path: str  # as it was given, with any escapes
    query: str  # with its question mark. One that no option's name follows is a wildcard.

    @property
    def root(self) -> str:
        """Of the file system."""
        return f"{self.scheme}://{self.authority}/{self.query}"

    @property
    def for_spark(self) -> str:
        start = f"{self.scheme}://{self.authority}" if self.authority else f"{self.scheme}:"
        return start + self.path.rstrip("/")


def parse(location: str) -> Uri | None:
    """None if it has no scheme."""
    found = _PARTS.fullmatch(location)
    if found is None:
        return None
    scheme, authority = found[1].lower(), found[2] or ""
    if "@" in found[3] and re.fullmatch(r"[^:@\[]+:[^@]*[^@\d][^@]*", authority):  # and so the URI is not shown
        raise DataError(f"The key in a {scheme}:// URI has a slash, which must be written %2F there.")
    return Uri(scheme, authority, found[3], found[4] or "")


def name_in(location: str) -> str:
    """The name of the file or folder."""
    uri = parse(location)
    return (location if uri is None else uri.path).rstrip("/").rpartition("/")[2]
