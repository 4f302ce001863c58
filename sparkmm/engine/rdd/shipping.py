"""Give the executors the driver's copy of sparkmm."""

from __future__ import annotations

import tempfile
import weakref
import zipfile
from pathlib import Path
from typing import IO, TYPE_CHECKING

from sparkmm.errors import UsageError

if TYPE_CHECKING:
    from pyspark import SparkContext

_PACKAGE = Path(__file__).parents[2]
_shipped: weakref.WeakSet[SparkContext] = weakref.WeakSet()


def write_zip(target: Path | IO[bytes]) -> None:
    """Write the package as a zip, the form that Spark puts on its workers' path (it ignores wheels)."""
    if not _PACKAGE.is_dir():
        raise UsageError(f"sparkmm is already running from a zip, {_PACKAGE.parent}. Use that one.")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.properties")]):
            archive.write(path, path.relative_to(_PACKAGE.parent))


def ship(sc: SparkContext) -> None:
    # A package that is not a folder came from a zip given to --py-files, which Spark has shipped.
    if sc in _shipped or not _PACKAGE.is_dir():
        return
    folder = Path(tempfile.mkdtemp(prefix="sparkmm-", dir=sc._temp_dir))  # Spark removes it on exit
    target = folder / f"{folder.name}.zip"
    write_zip(target)
    sc.addPyFile(str(target))
    _shipped.add(sc)
