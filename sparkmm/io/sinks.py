"""The folder of a Structured Streaming file sink, whose log lists the files that were committed."""

from __future__ import annotations

import json
import re
import urllib.parse
from typing import Any

from sparkmm.errors import DataError
from sparkmm.io import files, trees
from sparkmm.io.trees import Tree

LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")


def committed(tree: Tree, root: str) -> dict[str, int]:
    """The size of each committed file, by path, in the order in which they were committed."""
    sizes: dict[str, int] = {}
    for info in _batches(tree, root):
        with files.as_listed(tree.system, info).open() as stream:
            version, *lines = stream.read().splitlines() or [b""]
        try:
            if version != b"v1":
                raise ValueError(f"its version is {version[:20].decode(errors='replace')!r}, not 'v1'")
            for entry in map(json.loads, lines):
                if entry["action"] == "add":
                    sizes[_here(entry["path"], root)] = entry["size"]
                else:
                    sizes.pop(_here(entry["path"], root), None)
        except (ValueError, KeyError, TypeError) as error:
            raise _unreadable(root, f"cannot be read at {info.base_name} ({error})") from None
    return sizes


def _batches(tree: Tree, root: str) -> list[Any]:
    """The log's files from the last compact one, which repeats all that came before it."""
    named = [(match, info) for name, info in tree.inside(f"{root}/{LOG}").items() if (match := _BATCH.fullmatch(name))]
    by_number = {int(match[1]): info for match, info in sorted(named, key=lambda pair: pair[0][0])}
    first = max((int(match[1]) for match, _ in named if match[2]), default=0)
    numbers = range(first, max(by_number, default=-1) + 1)
    absent = next((number for number in numbers if number not in by_number), None)
    if absent is not None:
        raise _unreadable(root, f"lacks batch {absent}")
    return [by_number[number] for number in numbers]


def _here(uri: str, root: str) -> str:
    """The log has each file's full URI, which is out of date if the folder has been copied or mounted elsewhere."""
    path = urllib.parse.unquote(uri)
    under_keys = path[len(trees.above_keys(trees.parent_of(path))) :]
    return root + under_keys.removeprefix(root[len(trees.above_keys(root)) :])


def _unreadable(root: str, problem: str) -> DataError:
    return DataError(
        f"{root} is a streaming sink whose log, {LOG}, {problem}. Restore the log. To read every file there, "
        "committed or not, remove it."
    )
