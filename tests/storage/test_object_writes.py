"""On an object store nothing is copied or renamed, and a reader never sees half an output."""

import contextlib
import itertools

import numpy as np
import pandas
import pytest
from scipy import sparse

import sparkmm
from sparkmm.io import atomic
from tests.storage import s3
from tests.support import as_distributed, assert_close, dense, watched


def distributed(x):
    return as_distributed(sparkmm.matrix(x))


def with_factors(x):
    return sparkmm.svd(distributed(x), 2, method="exact")


def read(uri):
    return sparkmm.read(uri).to_numpy()


def from_factors(ending):
    return lambda uri: read(f"{uri}/U.{ending}") * read(f"{uri}/s.{ending}").ravel() @ read(f"{uri}/Vt.{ending}")


def as_one_file(x, uri, **options):
    sparkmm.matrix(x).write(uri, **options)


def as_parts(x, uri, **options):
    distributed(x).write(uri, **options)


def as_factors(x, uri, **options):
    with_factors(x).write(uri, format="npy", **options)


def as_store(x, uri, **options):
    sparkmm.prepare(distributed(x), uri, **options)


# The name, how the earlier output and the new one are written, and how either is read.
WRITES = {
    "one file from tasks": ("x.npy", as_parts, as_parts, read),
    "parts over parts": ("x.parquet", as_parts, as_parts, read),
    "parts over one file": ("x.parquet", as_one_file, as_parts, read),
    "one file over parts": ("x.parquet", as_parts, as_one_file, read),
    "new parts": ("x.parquet", None, as_parts, read),
    "factors": ("factors", as_factors, as_factors, from_factors("npy")),
    "store": ("store", as_store, as_store, read),
}


def from_then_on(first):
    return lambda number, request: number >= first and s3.DENIED


def only_once(which):
    return lambda number, request: (
        number == which and request.method != "GET" and request.method != "HEAD" and s3.REPLY_LOST
    )


@pytest.mark.filterwarnings("ignore:.*earlier parts could not be deleted")
@pytest.mark.parametrize("case", WRITES)
def test_after_a_fault_at_any_request_a_reader_sees_the_earlier_output_or_the_new_one(bucket, rng, case):
    name, write_earlier, write, read_back = WRITES[case]
    earlier, new, uri = rng.normal(size=(40, 2)), rng.normal(size=(40, 2)), f"{bucket.uri}/{name}"
    if write_earlier is not None:
        write_earlier(earlier, uri)
    before = bucket.contents()
    with bucket.gate.watching() as requests:
        write(new, uri, overwrite=True)
    assert not any(request.is_copy for request in requests)
    assert_close(read_back(uri), new)
    assert len(bucket.contents()) == len(before) or write_earlier is not write

    # The first kind is a driver that has died. After the second, the write has a chance to clean up.
    changes = [number for number, request in enumerate(requests) if request.method not in ("GET", "HEAD")]
    seen = set()
    for fault in [*map(from_then_on, range(len(requests))), *map(only_once, changes)]:
        bucket.restore(before)
        succeeded = False
        with bucket.gate.watching(fault), contextlib.suppress(sparkmm.DataError):
            write(new, uri, overwrite=True)
            succeeded = True
        try:
            found = read_back(uri)
        except sparkmm.DataError:
            assert not succeeded
            seen.add("refusal")
            continue
        is_new = np.allclose(found, new)
        assert is_new or (np.allclose(found, earlier) and not succeeded)
        seen.add("new" if is_new else "earlier")
    expected = {"new parts": {"refusal", "new"}, "factors": {"earlier", "refusal", "new"}}
    assert seen == expected.get(case, {"earlier", "new"})


def test_an_upload_that_is_interrupted_leaves_the_earlier_file(bucket):
    def fill(stream):
        stream.write(bytes(11 * 2**20))  # more than one part of an upload
        raise KeyboardInterrupt

    bucket.put({"x.csv": b"1,2\n", "x.csv.gz": b"earlier"})
    for name, compression in [("x.csv", None), ("x.csv.gz", "gzip")]:
        with pytest.raises(KeyboardInterrupt), atomic.replacing(f"{bucket.uri}/{name}", True) as draft:
            draft.write_file(fill, compression)
    assert bucket.contents() == {"x.csv": b"1,2\n", "x.csv.gz": b"earlier"}


def test_other_programs_read_the_parts_and_what_they_add_is_not_hidden(bucket, rng):
    for x in (rng.normal(size=(30, 3)), rng.normal(size=(20, 3))):
        as_parts(x, f"{bucket.uri}/x.parquet", overwrite=True)
    table = pandas.read_parquet(f"{bucket.name}/x.parquet", filesystem=bucket.with_pyarrow())
    assert_close(np.stack(table.sort_values("index")["values"]), x)
    table.to_parquet(f"{bucket.name}/x.parquet/more.parquet", filesystem=bucket.with_pyarrow())
    with pytest.raises(sparkmm.DataError, match=r"other files, such as more\.parquet"):
        as_parts(x, f"{bucket.uri}/x.parquet", overwrite=True)
    with pytest.warns(UserWarning, match="added up"):
        assert_close(sparkmm.read(f"{bucket.uri}/x.parquet", row="index"), 2 * x)


def test_a_part_that_the_manifest_names_must_be_there(bucket, rng):
    as_parts(rng.normal(size=(30, 3)), f"{bucket.uri}/x.parquet")
    contents = bucket.contents()
    bucket.restore(dict(itertools.islice(sorted(contents.items()), len(contents) - 1)))
    with pytest.raises(sparkmm.DataError, match=r"incomplete: its log names .* which is missing"):
        read(f"{bucket.uri}/x.parquet")


@pytest.mark.parametrize("ending", ["npz", "mtx", "csv.gz", "tsv"])
def test_the_other_formats(bucket, rng, ending):
    x = sparse.csr_array(rng.normal(size=(30, 3)))
    as_parts(x, f"{bucket.uri}/x.{ending}")
    assert list(bucket.contents()) == [f"x.{ending}"]
    assert_close(read(f"{bucket.uri}/x.{ending}"), dense(x))


def test_factors_in_parquet_replace_those_in_another_format(bucket, rng):
    x = rng.normal(size=(40, 2))
    as_factors(2 * x, f"{bucket.uri}/f")
    with_factors(x).write(f"{bucket.uri}/f", overwrite=True)
    assert not any(name.endswith(".npy") for name in bucket.contents())
    assert_close(from_factors("parquet")(f"{bucket.uri}/f"), x)


def test_parts_that_cannot_be_deleted_are_named_and_never_added_in(bucket):
    x, uri = sparse.csr_array(np.eye(6)), f"{bucket.uri}/x.parquet"
    as_parts(x, uri)
    with (
        bucket.gate.watching(lambda number, request: request.method == "DELETE" and s3.DENIED),
        pytest.warns(UserWarning, match="earlier parts could not be deleted"),
    ):
        as_parts(2 * x, uri, overwrite=True)
    assert_close(read(uri), 2 * x)
    bucket.restore({name: content for name, content in bucket.contents().items() if name.endswith(".parquet")})
    with pytest.raises(sparkmm.DataError, match="parts of two writes"):
        read(uri)


@pytest.mark.parametrize(("name", "arrival"), [("x.npy", "x.npy"), ("x.parquet", "x.parquet/notes.txt")])
def test_a_file_that_arrives_during_the_work_is_left_alone(bucket, name, arrival):
    X = watched(distributed(np.eye(4)), lambda block: bucket.put({arrival: b"theirs"}))
    with pytest.raises(sparkmm.DataError, match="exists"):
        X.write(f"{bucket.uri}/{name}")
    assert bucket.contents()[arrival] == b"theirs"
    assert not any("part-" in key for key in bucket.contents())


def test_several_outputs_stack_in_natural_order(bucket):
    for number in (1, 2, 10):
        as_parts(np.full((1, 2), number), f"{bucket.uri}/all/batch-{number}")
    assert sparkmm.read(f"{bucket.uri}/all", drop="index").to_numpy()[:, 0].tolist() == [1, 2, 10]
