"""Give the executors the driver's copy of sparkmm."""

from __future__ import annotations

import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING

from sparkmm.engine.on_spark import package

if TYPE_CHECKING:
    from pyspark import SparkContext

_shipped: weakref.WeakSet[SparkContext] = weakref.WeakSet()


def ship(sc: SparkContext) -> None:
    if sc in _shipped or package.is_zipped():  # Spark has shipped the zip
        return
    folder = Path(tempfile.mkdtemp(prefix="sparkmm-", dir=sc._temp_dir))  # Spark removes it on exit
    target = folder / f"{folder.name}.zip"
    package.write_zip(target)
    sc.addPyFile(str(target))
    _shipped.add(sc)
