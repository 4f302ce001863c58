"""Entries in files: the exact Gram matrix against Spark SQL, and how reading grows with the file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from scipy import sparse

import sparkmm
from benchmarks import harness, workloads
from benchmarks.harness import Settings, measure, ratio

ENTRIES, USERS, ITEMS = 5_000_000, 500_000, 50_000


def _table(entries: int, users: int) -> pa.Table:
    return pa.table(dict(zip(("row", "column", "value"), workloads.power_law(entries, users, ITEMS), strict=True)))


def _to_scipy(table: pa.Table, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((table["value"].to_numpy(), (table["row"].to_numpy(), table["column"].to_numpy())), shape)


def gram(settings: Settings) -> str:
    """Both sides read the same Parquet and write the whole result as Parquet."""
    scale = settings.rows / workloads.HEADLINE_ROWS
    table, users = _table(int(ENTRIES * scale), int(USERS * scale)), int(USERS * scale)
    x = _to_scipy(table, (users, ITEMS))
    truth = sparse.csr_array(x.T @ x)
    source, out = settings.work / "entries.parquet", settings.work / "gram.parquet"
    # Repeated entries are added beforehand, which spares the join their pairs.
    table = table.group_by(["row", "column"], use_threads=False).aggregate([("value", "sum")])
    pq.write_table(table.rename_columns({"value_sum": "value"}), source, row_group_size=2**18)
    spark = harness.start_spark()

    def written() -> Any:
        return _to_scipy(pq.read_table(out), (ITEMS, ITEMS))

    def by_sql(_: int) -> Any:
        spark.read.parquet(str(source)).createOrReplaceTempView("x")
        spark.sql(
            "SELECT a.column AS row, b.column AS column, SUM(a.value * b.value) AS value "
            "FROM x a JOIN x b ON a.row = b.row GROUP BY a.column, b.column"
        ).write.mode("overwrite").parquet(str(out))
        return written

    def by_sparkmm(_: int) -> Any:
        sparkmm.gram(sparkmm.read(source), method="exact").write(out, overwrite=True)
        return written

    peer = measure("Spark SQL self-join", settings.repeats, by_sql, truth)
    ours = measure("sparkmm, exact", settings.repeats, by_sparkmm, truth)
    lines = [
        [r.name, f"{r.seconds:.3g}", str(len(r.times)), ratio(peer.seconds / r.seconds), r.error] for r in (peer, ours)
    ]
    return (
        f"{int(ENTRIES * scale):,} entries drawn ({x.nnz:,} distinct) in {users:,} x {ITEMS:,}. "
        f"The Gram matrix has {truth.nnz:,}.\n\n"
        + harness.table(["work", "median s", "runs", "vs SQL", "true error"], lines)
    )


def reading(settings: Settings) -> str:
    """``read`` parses every entry and shuffles it into blocks."""
    harness.start_spark()
    least, lines = int(2_000_000 * settings.rows / workloads.HEADLINE_ROWS), []
    for ending, write in [("csv", csv.write_csv), ("parquet", pq.write_table)]:
        results = []
        for entries in (least, 10 * least):
            path = Path(settings.work, f"entries.{ending}")
            write(_table(entries, entries // 10), path)
            results.append(measure(f"{ending} {entries}", settings.repeats, lambda _, path=path: sparkmm.read(path)))  # type: ignore[misc]
        cells = [cell for r in results for cell in (f"{r.seconds:.3g}", f"{r.worker_mb:,.0f}")]
        lines.append([ending, *cells, f"{results[1].seconds / results[0].seconds:.1f}x"])
    header = [f"{entries:,}: {what}" for entries in (least, 10 * least) for what in ("median s", "worker MB")]
    return harness.table(["format", *header, "growth in time"], lines)
