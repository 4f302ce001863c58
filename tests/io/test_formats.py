"""Every format round-trips, and other projects' files load as their own readers load them."""

import gzip
import io as bytes_io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import sparkmm
from sparkmm import limits
from tests.support import as_distributed, assert_close, dense, scattered, skewed

ENDINGS = ["npy", "npy.gz", "npz", "mtx", "mtx.bz2", "csv", "tsv.gz", "parquet"]
values = st.one_of(st.just(0.0), st.floats(allow_nan=False, allow_infinity=False))
matrices = arrays(np.float64, array_shapes(min_dims=2, max_dims=2, max_side=6), elements=values)
words = st.text(st.sampled_from(list("aé=+-@'\",;#%7. ")), min_size=1, max_size=5)


@pytest.mark.parametrize("ending", ENDINGS)
@settings(max_examples=20)
@given(x=matrices, is_sparse=st.booleans(), transposed=st.booleans())
def test_values_round_trip_exactly(tmp_path, ending, x, is_sparse, transposed):
    M = sparkmm.matrix(sparse.csr_array(x) if is_sparse else x)
    M, x = (M.T, x.T) if transposed else (M, x)
    M.write(tmp_path / f"x.{ending}", overwrite=True)
    # A list of entries does not show its size, and a first row of 0, 1, ... could be a header.
    options = {} if "sv" not in ending else {"shape": x.shape} if is_sparse else {"header": False}
    assert np.array_equal(sparkmm.read(tmp_path / f"x.{ending}", **options), x)


@given(x=matrices, base=st.sampled_from([0, 1]))
def test_libsvm_round_trips(tmp_path, x, base):
    x = np.clip(x, -1e300, 1e300)
    dump_svmlight_file(x, np.arange(len(x)), str(tmp_path / "x.svm"), zero_based=not base, query_id=np.arange(len(x)))
    np.testing.assert_allclose(sparkmm.read(tmp_path / "x.svm", base=base, shape=x.shape), x, rtol=1e-15)


@pytest.mark.parametrize("ending", ["csv", "parquet", "store"])
@settings(max_examples=20)
@given(
    rows=st.sets(words, min_size=1, max_size=4), columns=st.sets(words, min_size=1, max_size=4), is_sparse=st.booleans()
)
@example(rows={",7"}, columns={"7"}, is_sparse=False)
@example(rows={"NA", "inf"}, columns={"null"}, is_sparse=False)
@example(rows={"NA"}, columns={"\u22125", "None"}, is_sparse=True)
@example(rows={"a"}, columns={";"}, is_sparse=False)
@example(rows={"row"}, columns={"column", "value"}, is_sparse=True)
@example(rows={"a", " a", "a ", "a\xa0"}, columns={" ", " 7", "7 ", "7"}, is_sparse=True)
@example(rows={" 7", "7 ", "\xa07"}, columns={" ", "a", "a "}, is_sparse=False)
def test_labels_round_trip(tmp_path, ending, rows, columns, is_sparse):
    rows, columns = sorted(rows), sorted(columns)
    frame = pd.DataFrame(np.arange(len(rows) * len(columns)).reshape(len(rows), -1) + 0.5, rows, columns)
    M = sparkmm.matrix(frame.stack().reset_index(), layout="entries") if is_sparse else sparkmm.matrix(frame)
    path = tmp_path / f"x.{ending}"
    sparkmm.prepare(M, path, overwrite=True) if ending == "store" else M.write(path, overwrite=True)
    back = sparkmm.read(path)
    assert (back.row_labels.tolist(), back.column_labels.tolist()) == (rows, columns)
    assert np.array_equal(back, frame)


def test_only_a_quoted_label_keeps_its_spaces(tmp_path):
    """R pads numbers that went through format(), and quotes them."""
    (tmp_path / "x.csv").write_text('""," a", b \n"x "," -1.5","  2"\n y ,"-10.5"," 30"\n')
    X = sparkmm.read(tmp_path / "x.csv")
    assert (X.row_labels.tolist(), X.column_labels.tolist()) == (["x ", "y"], [" a", "b"])
    assert np.array_equal(X, [[-1.5, 2], [-10.5, 30]])


def test_a_label_in_csv_stays_text_in_a_spreadsheet(tmp_path):
    sparkmm.matrix(pd.DataFrame([[1, -2]], ["=1+1"], ["007", "plain"])).write(tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text() == '"","\'007","plain"\n"\'=1+1",1.0,-2.0\n'


@pytest.mark.parametrize(
    ("ending", "make", "load"),
    [
        ("npy", skewed, np.load),
        ("mtx", scattered, io.mmread),
        ("mtx", skewed, io.mmread),
        ("csv.gz", skewed, lambda path: np.loadtxt(path, delimiter=",")),
        ("npz", scattered, sparse.load_npz),
    ],
)
def test_the_executors_write_what_others_can_read(tmp_path, rng, ending, make, load):
    x = make(rng, 50, 4)
    as_distributed(sparkmm.matrix(x, partitions=2)).T.write(tmp_path / f"x.{ending}")
    assert np.array_equal(dense(load(tmp_path / f"x.{ending}")), dense(x).T)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_npz(tmp_path, rng, form):
    x = scattered(rng, 9, 6, 0.4)
    sparse.save_npz(tmp_path / "x.npz", x.asformat(form))
    assert np.array_equal(sparkmm.read(tmp_path / "x.npz"), x.toarray())


@pytest.mark.parametrize("name", ["x.npz", "x.mtx", "x.svm"])
def test_large_sparse_files_are_read_by_tasks(monkeypatch, tmp_path, rng, name):
    x = scattered(rng, 60, 6, 0.4)
    path = str(tmp_path / name)
    dump_svmlight_file(x.toarray(), np.ones(60), path) if name == "x.svm" else sparkmm.matrix(x).write(path)
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    M = sparkmm.read(path)
    assert (M.is_sparse, M._view.source.is_resident) == (True, False)
    assert_close(M, x)


def test_nothing_in_an_npz_is_unpickled(tmp_path):
    np.savez(tmp_path / "x.npz", np.array([[1.0, 2.0]]))
    assert np.array_equal(sparkmm.read(tmp_path / "x.npz"), [[1, 2]])
    np.savez(tmp_path / "x.npz", format="csr", shape=[1, 1], data=np.array([{}]), indices=[0], indptr=[0, 1])
    with pytest.raises(sparkmm.DataError, match="pickled"):
        sparkmm.read(tmp_path / "x.npz")
    np.savez(tmp_path / "x.npz", format="csr", shape=[1, 1], data=[1.0], indices=[9], indptr=[0, 1])
    with pytest.raises(sparkmm.DataError, match="outside the matrix"):
        sparkmm.read(tmp_path / "x.npz")


def test_a_header_that_promises_too_much_allocates_nothing(tmp_path):
    (tmp_path / "x.mtx").write_text("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n")
    with pytest.raises(sparkmm.DataError, match="truncated"):
        sparkmm.read(tmp_path / "x.mtx")
    header = bytes_io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2, 2**40)})
    (tmp_path / "x.npy.gz").write_bytes(gzip.compress(header.getvalue()))
    with pytest.raises(sparkmm.TooLargeError, match="the limit is 134,217,728"):
        sparkmm.read(tmp_path / "x.npy.gz")


def test_libsvm_operands_share_one_base(tmp_path):
    (tmp_path / "a").write_text("1 0:1 2:3\n")
    (tmp_path / "b").write_text("1 1:10 2:100 # note\n-1\n")
    A, B = sparkmm.read(tmp_path / "a"), sparkmm.read(tmp_path / "b")
    assert (A.to_numpy().tolist(), B.to_numpy().tolist()) == ([[1, 0, 3]], [[10, 100], [0, 0]])
    assert "0-based, since index 0 appears" in A._notes
    assert np.array_equal(sparkmm.multiply(A, B.T), [[300, 0]])
    (tmp_path / "b").write_text("1 1:10 2:1\n1 1:10 2\n")
    with pytest.raises(sparkmm.DataError, match="line 2: '2' is not of the form index:value"):
        sparkmm.read(tmp_path / "b")


REASONS = {
    "invalid_bad_banner": "banner",
    "invalid_bad_field": "the field is",
    "invalid_bad_symmetry": "the symmetry is",
    "invalid_bad_value": "line 3: column 'value' has 'not_a_double'",
    "invalid_indices_out_of_range_1": "line 5: row 5000 is out of range",
    "invalid_matrix_coord_too_long": "too many entries",
    "invalid_truncated_header_1": "truncated",
    "invalid_truncated_line_1": "line 5: it has 2 cells",
    "invalid_truncated_lines": "truncated",
}


def test_other_projects_matrix_market_files(shared):
    paths = [*shared.rglob("*.mtx"), *shared.rglob("*.mtx.*")]
    compared = 0
    for path in paths:
        content = path.read_bytes()
        if path.stem in REASONS or b"complex" in content.split(b"\n")[0]:
            with pytest.raises(sparkmm.DataError, match=REASONS.get(path.stem, "complex")):
                sparkmm.read(path)
            continue
        found = sparkmm.read(path).to_numpy()
        if path.name.startswith("vector"):  # SciPy reads no vectors
            assert found.ravel().tolist() == [101, 202, 0, 404], path
            continue
        bare_returns = b"\n" not in content
        expected = io.mmread(
            bytes_io.BytesIO(content.replace(b"\r", b"\n")) if bare_returns and path.suffix == ".mtx" else path
        )
        assert np.array_equal(found, dense(expected)), path
        compared += 1
    assert compared > 50


def test_other_projects_libsvm_files(shared):
    paths = list(shared.glob("formats/libsvm/*.txt"))
    assert paths
    for path in paths:
        assert np.array_equal(sparkmm.read(path), load_svmlight_file(str(path))[0].toarray()), path


def test_real_tables(shared):
    path = shared / "data/mnist/mnist_5k.csv.gz"
    assert np.array_equal(sparkmm.read(path, drop=-1), pd.read_csv(path, header=None).iloc[:, :-1])
    path = shared / "data/movielens/ratings.csv"
    with pytest.raises(sparkmm.DataError, match="--row userId --column Id --value rating"):
        sparkmm.read(path)
    M = sparkmm.read(path, layout="entries", relabel=True)
    expected = pd.read_csv(path).pivot_table("rating", "userId", "Id", fill_value=0)
    assert np.array_equal(M, expected)
    assert np.array_equal(M.column_labels, expected.columns)
    for name in ("barcodes", "features"):
        with pytest.raises(sparkmm.DataError, match=r"not numbers|header or data|entries or a grid"):
            sparkmm.read(shared / f"data/10x/{name}.tsv.gz")


def test_the_wiki_vote_graph_squared(shared):
    path = shared / "data/wiki-vote/wiki-Vote.txt"
    edges = np.loadtxt(path, int)
    a = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(edges.max() + 1,) * 2)
    A = sparkmm.read(path, layout="entries")
    assert (sparkmm.multiply(A, A).to_scipy() != a @ a).nnz == 0
    A = sparkmm.read(path, layout="entries", relabel=True)
    P = sparkmm.multiply(A, A)
    assert (P.to_scipy() != (a @ a)[P.row_labels][:, P.column_labels]).nnz == 0
