"""The ``sparkmm`` command. Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import io
import json
import os
import sys
import warnings
from collections.abc import Sequence

from sparkmm import engine, redaction
from sparkmm.cli import arguments, commands
from sparkmm.errors import SparkMMError, UsageError


def _warn(message: Warning | str, *_: object, **__: object) -> None:
    engine.print_to_stderr(redaction.without_secrets(f"sparkmm: {message}"))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 for bad data or a failed job, or 2 for bad usage."""
    given = arguments.parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not fail a finished run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with engine.without_pandas_warning():
            warnings.showwarning = _warn
            report = commands.run(given)
    except SparkMMError as error:
        print(f"sparkmm: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("sparkmm: interrupted", file=sys.stderr)
        return 130
    shown = json.dumps(report.facts, indent=2, allow_nan=False) if given.json else str(report)
    try:
        print(redaction.without_secrets(shown), flush=True)
    except BrokenPipeError:  # as under `head`. Python would fail again on leaving, if the rest had nowhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
