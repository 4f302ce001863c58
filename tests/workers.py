"""A stand-in for ``python -m pyspark.daemon``, the process that forks Spark's Python workers, for the suite's session.

Spark puts PySpark on the workers' path as zips. Each new worker then spends seconds on compiling it, and under
Spark 3.5 each task reads the zips' tables of contents again. Here the workers use the installed copy, and are forked
with their imports done. The tests that start Spark for themselves, or choose its Python, get Spark's own arrangement.
"""

import gc
import importlib
import os
import runpy
import sys

if __name__ == "__main__":
    # The first entry is this file's folder, where ``python -m`` would have put the current one.
    sys.path[:] = [os.getcwd(), *(path for path in sys.path[1:] if not path.endswith((".zip", ".jar")))]
    sys.path_importer_cache.clear()
    for name in ("pandas", "pyarrow.parquet", "pyspark.worker", "sparkmm"):
        importlib.import_module(name)
    gc.freeze()  # a worker collects garbage after every task, and need not look through the modules
    sys.argv = sys.argv[sys.argv.index("-m") + 1 :]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
