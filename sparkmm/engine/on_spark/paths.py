"""Naming exact files to Spark's readers, which take every path for a glob."""

from __future__ import annotations


def literal(uri: str) -> str:
    """A glob that matches ``uri``. Hadoop splits a list of globs at commas, pairing even escaped braces to do so."""
    escapes = {mark: "\\" + mark for mark in "\\*?[]"} | {",": r"{\,}"} | dict.fromkeys("{}", r"[\{\}]")
    return "".join(escapes.get(letter, letter) for letter in uri)
