"""Compressed text: Hadoop's codecs, and archives that are damaged."""

import gzip

import numpy as np
import pytest

import sparkmm
from sparkmm.io import compression, files


@pytest.mark.parametrize("codec", ["lz4", "snappy", "deflate"])
def test_text_that_spark_compressed(spark, tmp_path, codec):
    # Many short lines fill several blocks, a long one makes a block of several chunks, and one part is empty.
    rows = "CASE WHEN id = 79000 THEN concat('# ', repeat('note ', 120000)) ELSE concat(id, '.5,', id % 7) END"
    spark.range(0, 80_000, 1, 2).where("id >= 40000").selectExpr(rows).write.text(
        str(tmp_path / "x"), compression=codec
    )
    ids = np.setdiff1d(np.arange(40_000, 80_000), [79_000])
    assert np.array_equal(sparkmm.read(tmp_path / "x"), np.column_stack([ids + 0.5, ids % 7]))
    whole = max((tmp_path / "x").glob("part-*"), key=lambda path: path.stat().st_size).read_bytes()
    (tmp_path / "cut").write_bytes(whole[:-20])
    with pytest.raises(sparkmm.DataError, match=r"Cannot read .*cut"):
        sparkmm.read(tmp_path / "cut").to_numpy()


@pytest.mark.parametrize("content", [b"x^2,y\n1,2\n", "1,2\n".encode("utf-32-be"), "a,b\n1,2\n".encode("utf-16-be")])
def test_text_is_not_taken_for_a_codec_with_no_signature(tmp_path, content):
    (tmp_path / "x").write_bytes(content)
    assert compression.kind(files.listing(str(tmp_path / "x"))[0]) is None


def test_a_damaged_archive(tmp_path):
    (tmp_path / "data.csv").write_bytes(gzip.compress(b"a,b,c\n1.5,-2,300\n0.25,0,4e-3\n7,8.5,9\n")[:-12])
    with pytest.raises(sparkmm.DataError, match=r"Cannot read .*data\.csv"):
        sparkmm.read(tmp_path / "data.csv")
