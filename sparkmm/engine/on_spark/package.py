"""sparkmm as one file, which can be sent to the executors."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import IO

from sparkmm.errors import UsageError

_PACKAGE = Path(__file__).parents[2]


def is_zipped() -> bool:
    """Whether sparkmm runs from a zip, such as one that was given to ``--py-files``."""
    return not _PACKAGE.is_dir()


def own_zip() -> Path:
    """The file that sparkmm runs from, if it `is_zipped`."""
    return _PACKAGE.parent


def write_zip(target: Path | IO[bytes]) -> None:
    """Write the package as a zip, the form that Spark puts on its workers' path (it ignores wheels)."""
    if is_zipped():
        raise UsageError(f"sparkmm is already running from a zip, {own_zip()}. Use that one.")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.properties")]):
            archive.write(path, path.relative_to(_PACKAGE.parent))
