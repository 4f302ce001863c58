"""400,000 rows against 400,000: from files that each task reads, and from DataFrames, whose tiles have to meet."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparkmm
from sparkmm.algorithms.nearest import routes

ROWS, K = 400_000, 10
rng, spark, taken, route = np.random.default_rng(0), sparkmm.session(), [], routes.route
routes.route = lambda problem: taken.append(route(problem)) or taken[-1]


def clustered(centres):
    return centres[rng.integers(len(centres), size=ROWS)] + rng.standard_normal((ROWS, centres.shape[1]), np.float32)


def as_file(name, x):
    np.save(f"data/{name}.npy", x)
    return sparkmm.read(f"data/{name}.npy")


def as_frame(name, x):
    values = pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])
    pq.write_table(pa.table({"id": np.arange(ROWS), "values": values}), f"data/{name}.parquet", row_group_size=50_000)
    return sparkmm.matrix(spark.read.parquet(f"data/{name}.parquet").repartition(4), row="id")


def peak_megabytes(_):
    lines = Path("/proc/self/status").read_text().splitlines()
    return int(next(line for line in lines if line.startswith("VmHWM")).split()[1]) // 1000


for stored, width in [(as_file, 50), (as_frame, 96)]:
    centres = rng.standard_normal((500, width), np.float32)
    a, b = clustered(centres), clustered(centres)
    found = sparkmm.nearest(stored("near-a", a), stored("near-b", b), k=K, metric="euclidean", recall=0.95, rng=0)
    distances = found.to_scipy().data.reshape(ROWS, K)[::2000]
    kth = [np.partition(np.linalg.norm(b - row, axis=1), K - 1)[K - 1] for row in a[::2000]]
    assert np.mean(distances <= 1.00001 * np.array(kth)[:, None]) > 0.93
    peak = spark.sparkContext.parallelize(range(8), 8).map(peak_megabytes).max()
    print(f"{found} {taken[-1]}, worker peak {peak} MB", flush=True)
for path in Path("data").glob("near-*"):
    path.unlink()
