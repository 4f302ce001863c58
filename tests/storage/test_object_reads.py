"""Reads from an object store take few requests, and one that fails is tried again or named."""

import gzip
import io

import numpy as np
import pandas
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from sparkmm.distributed import passes
from sparkmm.io.storage import ranges
from tests.storage import s3
from tests.support import assert_close


def as_npy(x):
    np.save(buffer := io.BytesIO(), x)
    return buffer.getvalue()


@pytest.mark.parametrize("group_rows", [5000, 500])
def test_a_pass_over_parquet_takes_about_as_many_requests_as_pyarrow_does(bucket, rng, group_rows):
    x = rng.normal(size=(5000, 200))
    bucket.put({"x.parquet": pandas.DataFrame(x).rename(columns=str).to_parquet(row_group_size=group_rows)})
    with bucket.gate.watching() as of_pyarrow:
        pq.read_table(f"{bucket.name}/x.parquet", filesystem=bucket.with_pyarrow())
    X = sparkmm.read(f"{bucket.uri}/x.parquet")
    with bucket.gate.watching() as of_pass:
        assert_close(sparkmm.gram(X, method="exact"), x.T @ x)
    assert len(of_pass) <= len(of_pyarrow) + 1 <= 7


def test_rows_that_lie_near_each_other_share_a_request(bucket, rng):
    x, wanted = rng.normal(size=(40_000, 20)), np.concatenate([np.arange(0, 9000, 9), [20_000, 39_999]])
    bucket.put({"x.npy": as_npy(x)})
    X = sparkmm.read(f"{bucket.uri}/x.npy")
    with bucket.gate.watching() as requests:
        assert_close(passes.gather(X._view.source, wanted).data, x[wanted])
    assert [request.method for request in requests] == ["HEAD", "GET", "GET", "GET"]


def test_compressed_text_is_fetched_in_large_pieces(bucket, rng):
    x = rng.normal(size=(30_000, 10))
    bucket.put({"x.csv.gz": gzip.compress(pandas.DataFrame(x).to_csv(index=False, header=False).encode(), 1)})
    X = sparkmm.read(f"{bucket.uri}/x.csv.gz")
    with bucket.gate.watching() as requests:
        assert_close(X, x)
    assert len(requests) <= 8


@given(st.lists(st.tuples(st.integers(0, 3 * 2**18), st.integers(0, 50)), max_size=12), st.integers(1, 2**17))
def test_merged_and_windowed_reads_give_the_bytes_that_were_asked_for(steps, window):
    gaps, sizes = np.array(steps, np.int64).reshape(-1, 2).T
    starts = np.cumsum(gaps + sizes) - sizes
    content = np.random.default_rng(0).bytes(int((gaps + sizes).sum()) + 3)
    file = ranges.RangeFile(lambda start, count: content[start : start + count], len(content), window, content[-2:])
    expected = [content[start : start + size] for start, size in zip(starts, sizes, strict=True)]
    assert ranges.read_spans(file, starts, sizes) == b"".join(expected)
    assert [(file.seek(start), file.read(size))[1] for start, size in zip(starts, sizes, strict=True)] == expected


@pytest.fixture(params=["x.npy", "x.parquet", "store"])
def opened(request, bucket, rng):
    x, uri = rng.normal(size=(300, 4)), f"{bucket.uri}/{request.param}"
    sparkmm.prepare(x, uri) if request.param == "store" else sparkmm.matrix(x).write(uri)
    return x, sparkmm.read(uri)


@pytest.mark.parametrize(
    ("fault", "cause"), [(s3.THROTTLED, "throttling"), (s3.CUT_OFF, "cut off"), (s3.DENIED, "denied")]
)
def test_a_read_that_fails_is_tried_again_or_named(bucket, opened, fault, cause):
    x, X = opened
    if fault != s3.DENIED:
        faults = iter([fault])
        with bucket.gate.watching(lambda number, request: request.method == "GET" and next(faults, None)):
            assert_close(X, x)
        assert next(faults, None) is None
    with (
        bucket.gate.watching(lambda number, request: request.method == "GET" and fault),
        pytest.raises(sparkmm.DataError, match=f"Cannot read {bucket.name}/.*{cause}"),
    ):
        X.to_numpy()


def test_an_object_that_was_replaced_or_removed_is_refused(bucket, rng):
    bucket.put({"x.npy": as_npy(np.ones((9, 2)))})
    X = sparkmm.read(f"{bucket.uri}/x.npy")
    key = bucket._backend().put_object(bucket.name, "x.npy", as_npy(np.zeros((9, 2))))
    key.last_modified = key.last_modified.replace(year=2020)
    with pytest.raises(sparkmm.DataError, match="has changed since"):
        X.to_numpy()
    bucket.restore({})
    with pytest.raises(sparkmm.DataError, match="cannot be seen"):
        X.to_numpy()
