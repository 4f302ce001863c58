"""An output while it is being written. `renaming` and `uploading` are the two ways to make it appear in one step."""

from __future__ import annotations

import abc
import uuid
from collections.abc import Callable
from typing import Any, TypeAlias

from sparkmm.io import trees
from sparkmm.io.storage.creating import Fill

# Given the folder and a name for this write, it writes parts there. It returns their names in the order of their
# rows, or None if Spark has named them.
WriteParts: TypeAlias = Callable[[str, str], list[str] | None]


class Draft(abc.ABC):
    """Use exactly one of `write_file`, `write_parts`, and `inside` for each member of a folder."""

    system: Any

    @abc.abstractmethod
    def write_file(self, fill: Fill, compression: str | None = None) -> None:
        """``fill`` may be called later, and in a task."""

    @abc.abstractmethod
    def write_parts(self, write: WriteParts) -> None: ...

    @abc.abstractmethod
    def inside(self, name: str) -> Draft:
        """Make this a folder, and return a member of it."""

    @abc.abstractmethod
    def is_own(self, name: str) -> bool:
        """Whether a file of that name, under the output's own path, is one of this draft's."""

    @abc.abstractmethod
    def scratch(self) -> str:
        """A new hidden folder on the same system, which lasts until the output is in place."""

    @abc.abstractmethod
    def commit(self) -> None: ...

    @abc.abstractmethod
    def clean_up(self) -> None:
        """Remove what is no part of the output, whether or not it was committed."""


def hidden_beside(path: str) -> str:
    return f"{trees.parent_of(path)}/.{trees.name_of(path)[:100]}.{uuid.uuid4().hex[:12]}.tmp"
