"""Delta tables and streaming sinks are read as their logs say, and other logs are refused."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

import sparkmm
from sparkmm.io import datasets
from tests.io import routes


def rows(start, stop):
    x = np.arange(start, stop, dtype=float)
    return pd.DataFrame({"x": x, "y": x**2})


def read_sorted(path, **options):
    return sorted(sparkmm.read(path, **options).to_numpy().tolist())


def order_of(path):
    return datasets.find(str(path)).order


def commit(table, *actions):
    log = table / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(table, kind):
    lines = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_a_delta_table_is_its_current_version(tmp_path):
    table = tmp_path / "a table"
    write_deltalake(table, rows(0, 200))
    write_deltalake(table, rows(200, 250), mode="overwrite")
    assert np.array_equal(sparkmm.read(table), rows(200, 250))
    for start in (250, 260, 270):
        write_deltalake(table, rows(start, start + 10), mode="append")
    for path in (table, table / "*.parquet", tmp_path, tmp_path / "*"):
        assert np.array_equal(sparkmm.read(path), rows(200, 280))
    assert order_of(table) is None
    DeltaTable(table).delete("x < 210")
    assert read_sorted(table) == rows(210, 280).to_numpy().tolist()
    assert not order_of(table).arbitrary
    DeltaTable(table).optimize.compact()
    assert read_sorted(table) == rows(210, 280).to_numpy().tolist()
    assert order_of(table).arbitrary
    assert "Delta table, version 6" in sparkmm.read(table)._notes
    DeltaTable(table).delete()
    with pytest.raises(sparkmm.DataError, match="no rows in version 7"):
        sparkmm.read(table)


@pytest.mark.usefixtures("spark")
def test_a_delta_table_with_partitions_a_checkpoint_and_a_new_column(tmp_path):
    write_deltalake(tmp_path, rows(0, 4).assign(site=["a b/%", "c"] * 2, year=7), partition_by=["year", "site"])
    DeltaTable(tmp_path).delete("x = 1")
    DeltaTable(tmp_path).create_checkpoint()
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    write_deltalake(tmp_path, rows(4, 5).assign(site="c", year=8, z=9.0), mode="append", schema_mode="merge")
    assert read_sorted(tmp_path, drop="z") == [[0, 0], [2, 4], [3, 9], [4, 16]]
    assert read_sorted(tmp_path / "year=7/site=c", columns=["x", "year"]) == [[3, 7]]
    assert read_sorted(tmp_path / "year=8") == [[4, 16, 9]]
    sums = sparkmm.read(tmp_path, row="site", column="year", value="x", relabel=True).to_pandas()
    assert sums.to_dict() == {7: {"a b/%": 2, "c": 3}, 8: {"a b/%": 0, "c": 4}}
    with pytest.raises(sparkmm.DataError, match="null in row 0, column 'z'"):
        sparkmm.read(tmp_path).to_numpy()
    assert sorted(routes.read("mount", tmp_path, columns="x").to_numpy().ravel()) == [0, 2, 3, 4]


def test_the_index_of_a_pandas_frame_in_a_delta_table_is_no_feature(tmp_path):
    frame = rows(0, 5).iloc[[0, 1, 4]]
    write_deltalake(tmp_path, frame)
    pd.testing.assert_frame_equal(sparkmm.read(tmp_path).to_pandas(), frame)


def test_deletion_vectors_are_refused_once_a_file_has_one(tmp_path):
    write_deltalake(tmp_path, rows(0, 5), configuration={"delta.enableDeletionVectors": "true"})
    assert sparkmm.read(tmp_path).shape == (5, 2)
    added = first_action(tmp_path, "add")
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    removal = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(tmp_path, {"remove": removal}, {"add": added | {"deletionVector": vector}})
    with pytest.raises(sparkmm.DataError, match=r'uses deletion vectors.*spark\.read\.format\("delta"\)'):
        sparkmm.read(tmp_path)


def test_column_mapping_is_refused(tmp_path):
    write_deltalake(tmp_path, rows(0, 5))
    metadata = first_action(tmp_path, "metaData")
    schema = json.loads(metadata["schemaString"])
    for number, (field, stored) in enumerate(zip(schema["fields"], "yx", strict=True), 1):  # the two swap names
        field["metadata"] = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": stored}
    settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "2"}
    metadata |= {"schemaString": json.dumps(schema), "configuration": settings}
    commit(tmp_path, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": metadata})
    with pytest.raises(sparkmm.DataError, match="uses column mapping"):
        sparkmm.read(tmp_path)


@pytest.mark.parametrize("feature", ["typeWidening", "notInventedYet"])
def test_other_reader_features_are_refused(tmp_path, feature):
    write_deltalake(tmp_path, rows(0, 5))
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": [feature], "writerFeatures": [feature]}
    commit(tmp_path, {"protocol": protocol})
    with pytest.raises(sparkmm.DataError, match=f"{feature}.*pass the DataFrame"):
        sparkmm.read(tmp_path)


def test_delta_tables_that_cannot_be_read(monkeypatch, tmp_path):
    table = tmp_path / "table"
    write_deltalake(table, rows(0, 5))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "deltalake", None)
        with pytest.raises(sparkmm.DataError, match="pip install deltalake"):
            sparkmm.read(table)
    rows(0, 1).to_parquet(tmp_path / "other.parquet")
    with pytest.raises(sparkmm.DataError, match="and other data too"):
        sparkmm.read(tmp_path)
    added = first_action(table, "add")
    (table / added["path"]).unlink()
    with pytest.raises(sparkmm.DataError, match=r"incomplete: its log names .* which is missing"):
        sparkmm.read(table)
    commit(table, {"add": added | {"path": (tmp_path / "other.parquet").as_uri()}})
    with pytest.raises(sparkmm.DataError, match="files outside its own folder"):
        sparkmm.read(table)


def test_a_sink_that_spark_wrote_is_read_as_spark_reads_it(spark, tmp_path):
    rows(0, 4).assign(k=["a b", "c"] * 2).to_csv(tmp_path / "in.csv", header=False, index=False)
    sink = tmp_path / "the sink"
    stream = spark.readStream.schema("x double, y double, k string").csv(f"{tmp_path}/in*").writeStream
    options = {"path": str(sink), "checkpointLocation": str(tmp_path / "state")}
    stream.partitionBy("k").trigger(availableNow=True).start(format="parquet", **options).awaitTermination()
    rows(8, 9).to_parquet(sink / "k=c/part-uncommitted.parquet")
    expected = sorted(map(list, spark.read.parquet(str(sink)).select("x", "y").collect()))
    assert read_sorted(sink) == expected == rows(0, 4).to_numpy().tolist()
    assert read_sorted(shutil.move(sink, tmp_path / "moved") / "k=c") == [[1, 1], [3, 9]]


def test_a_sinks_log_is_read_from_its_last_compact_file_in_order(tmp_path):
    log = tmp_path / "_spark_metadata"
    log.mkdir()
    for number, name in enumerate("cbad"):
        (tmp_path / f"{name}.csv").write_text(f"{number}.5\n")
    for batch, names in {"8": "d", "9.compact": "cb", "10": "a", ".11.tmp": "d"}.items():
        entries = [{"path": f"hdfs://elsewhere/sink/{name}.csv", "size": 4, "action": "add"} for name in names]
        (log / batch).write_text("\n".join(["v1", *map(json.dumps, entries)]))
    for path in (tmp_path, tmp_path / "*.csv"):
        assert sparkmm.read(path).to_numpy().ravel().tolist() == [0.5, 1.5, 2.5]
    (tmp_path / "b.csv").write_text("1.")
    with pytest.raises(sparkmm.DataError, match=r"b\.csv, which has 2 bytes, not 4"):
        sparkmm.read(tmp_path)
    (log / "10").write_text("v2\n")
    with pytest.raises(sparkmm.DataError, match="its version is 'v2'"):
        sparkmm.read(tmp_path)
    (log / "10").rename(log / "11")
    with pytest.raises(sparkmm.DataError, match="lacks batch 10"):
        sparkmm.read(tmp_path)


@pytest.mark.parametrize(
    ("kind", "mark", "data"),
    [
        ("Iceberg", "metadata/v2.metadata.json", "data/k=1"),
        ("Iceberg", "metadata/00001-9c12.metadata.json", "data"),
        ("Hudi", ".hoodie/hoodie.properties", "k=1"),
        ("Hudi", "2020/01/.hoodie_partition_metadata", "2020/01"),
        ("Paimon", "snapshot/snapshot-1", "k=1"),
        ("Hive", "k=1/delta_0000002_0000002_0000/000000_0", "k=1"),
    ],
)
def test_other_table_logs_are_refused(tmp_path, kind, mark, data):
    table = tmp_path / "table"
    for folder in ((table / mark).parent, table / data):
        folder.mkdir(parents=True, exist_ok=True)
    (table / mark).write_text("{}")
    rows(0, 2).to_parquet(table / data / "x.parquet")
    for path in (tmp_path, table, table / data, table / data / "*.parquet"):
        with pytest.raises(sparkmm.DataError, match=f"Spark's {kind} connector"):
            sparkmm.read(path)
    assert sparkmm.read(table / data / "x.parquet").shape == (2, 2)


def test_a_link_to_a_partition_of_a_delta_table_follows_the_log(tmp_path):
    for values in ([1.5, 2.5], [3.5]):
        table = pd.DataFrame({"x": values, "k": "a"})
        write_deltalake(tmp_path / "table", table, partition_by=["k"], mode="overwrite")
    (tmp_path / "link").symlink_to(tmp_path / "table/k=a")
    assert sparkmm.read(tmp_path / "link").to_numpy().tolist() == [[3.5]]
