"""A stand-in for ``python -m pyspark.daemon``, the process that forks Spark's Python workers, for the suite's session.

Spark puts PySpark on the workers' path as zips. Each new worker then spends seconds on compiling it, and under
Spark 3.5 each task reads the zips' tables of contents again. Here the workers use the installed copy, and are forked
with their imports done. The tests that start Spark for themselves, or choose its Python, get Spark's own arrangement.
"""

import gc
import importlib
import os
import runpy
import shlex
import sys


def launcher(folder, with_sparkmm=True):
    """A script for Spark to run as its Python. Without sparkmm loaded, the workers use the copy that is sent."""
    script = folder / "python"
    command = shlex.join([sys.executable, __file__, *(["--with-sparkmm"] if with_sparkmm else [])])
    script.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    script.chmod(0o755)
    return script


if __name__ == "__main__":
    # The first entry is this file's folder, where ``python -m`` would have put the current one.
    sys.path[:] = [os.getcwd(), *(path for path in sys.path[1:] if not path.endswith((".zip", ".jar")))]
    sys.path_importer_cache.clear()
    for name in ("pandas", "pyarrow.parquet", "pyspark.worker", "sparkmm" if "--with-sparkmm" in sys.argv else "scipy"):
        importlib.import_module(name)
    gc.freeze()  # a worker collects garbage after every task, and need not look through the modules
    sys.argv = sys.argv[sys.argv.index("-m") + 1 :]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
