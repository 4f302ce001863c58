"""Every reader gives a missing value the same meaning."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import io, sparse

import sparkmm
from tests.support import assert_close, assert_same

NAN = np.nan
X = np.array([[NAN, 2.5, 0], [4, 0, 6], [7, 8, 9], [NAN, NAN, NAN], [0, 1, NAN], [3, 0, 0]])
TABLE = pd.DataFrame(X, columns=list("abc"))
ROWS, COLUMNS = np.indices(X.shape).reshape(2, -1)
ENTRIES = sparse.coo_array((X.ravel(), (ROWS, COLUMNS)))  # with every zero and every NaN
LISTS = [None if np.isnan(row).all() else [None if np.isnan(v) else v for v in row] for row in X]


def saved(name, write):
    def read(folder, **options):
        write(folder / name)
        return sparkmm.read(folder / name, **options)

    return read


def held(x, **given):
    return lambda _, **options: sparkmm.matrix(x, **given, **options)


def libsvm(path):
    path.write_text("".join("1 " + " ".join(f"{j + 1}:{v}" for j, v in enumerate(row)) + "\n" for row in X))


FORMS = {
    "array": held(X),
    "array by columns": held(np.asfortranarray(X, np.float32)),
    "masked": held(np.ma.masked_invalid(X)),
    "pandas": held(TABLE),
    "nullable": held(TABLE.convert_dtypes()),
    "coo": held(ENTRIES),
    "csc": held(sparse.csc_array(ENTRIES)),
    "entries": held(pd.DataFrame({"row": ROWS, "column": COLUMNS, "value": X.ravel()})),
    "npy": saved("x.npy", lambda path: np.save(path, X)),
    "npz": saved("x.npz", lambda path: np.savez(path, np.asfortranarray(X))),
    "sparse npz": saved("x.npz", lambda path: sparse.save_npz(path, ENTRIES)),
    "parquet": saved("x.parquet", TABLE.to_parquet),
    "lists": saved("x.parquet", lambda path: pq.write_table(pa.table({"v": LISTS}), path)),
    "csv": saved("x.csv", lambda path: TABLE.to_csv(path, index=False)),
    "tsv": saved("x.tsv", lambda path: TABLE.to_csv(path, sep="\t", index=False)),
    "R": saved("x.csv", lambda path: TABLE.to_csv(path, na_rep="NA")),
    "spreadsheet": saved("x.csv", lambda path: TABLE.to_csv(path, sep=";", decimal=",", na_rep="#N/A", index=False)),
    "no header": saved("x.data", lambda path: TABLE.to_csv(path, na_rep="?", index=False, header=False)),
    "savetxt": saved("x.txt", lambda path: np.savetxt(path, X)),
    "vectors in text": saved("x.csv", lambda path: pd.DataFrame({"v": X.tolist()}).to_csv(path, index=False)),
    "mtx": saved("x.mtx", lambda path: io.mmwrite(path, ENTRIES)),
    "mtx array": saved("x.mtx", lambda path: io.mmwrite(path, X)),
    "libsvm": saved("x.libsvm", libsvm),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_choice_in_each_format(tmp_path, form):
    with pytest.raises(sparkmm.DataError, match=r'missing="zero", "drop" or "unknown" \(--missing\)'):
        FORMS[form](tmp_path).to_numpy()
    assert_close(FORMS[form](tmp_path, missing="zero"), np.nan_to_num(X))
    dropped = FORMS[form](tmp_path, missing="drop")
    assert_close(dropped, X[[1, 2, 5]])
    assert list(dropped.row_labels) == [1, 2, 5]
    A = FORMS[form](tmp_path, missing="unknown")
    assert_same(A, X)
    assert_same(sparkmm.covariance(A), TABLE.cov())


@pytest.mark.parametrize("missing", ["zero", "drop", "unknown"])
def test_an_infinite_value_is_not_a_missing_one(tmp_path, missing):
    x = np.array([[1, NAN], [np.inf, 2]])
    (tmp_path / "x.csv").write_text("a,b\n1,\ninf,2\n")
    for held in (x, sparse.csr_array(x), pd.DataFrame(x)):
        with pytest.raises(sparkmm.DataError, match="infinite value in row 1"):
            sparkmm.matrix(held, missing=missing)
    with pytest.raises(sparkmm.DataError, match="line 3"):
        sparkmm.read(tmp_path / "x.csv", missing=missing)


def test_repeated_entries_add_and_a_sum_of_zero_is_known():
    table = pd.DataFrame({"row": [0, 0, 1, 1, 2], "column": [0, 0, 1, 1, 0], "value": [5, -5, NAN, 3, 0]})
    assert_same(sparkmm.matrix(table, missing="unknown"), [[0, NAN], [NAN, 3], [0, NAN]])
    assert_same(sparkmm.matrix(table, missing="zero"), [[0, 0], [0, 3], [0, 0]])


def test_an_absent_row_is_unknown_too():
    A = sparkmm.matrix(pd.DataFrame({"id": [0, 2], "x": [1.0, 3.0]}), shape=(4, 1), missing="unknown")
    assert_same(A, [[1], [NAN], [3], [NAN]])
    assert_same(sparkmm.covariance(A), [[2]])


@pytest.mark.parametrize("ending", ["parquet", "csv", "mtx", "numpy"])
@pytest.mark.parametrize("x", [X, ENTRIES], ids=["dense", "sparse"])
def test_unknown_values_are_written_as_they_are_meant(tmp_path, x, ending):
    ending = ending.replace("numpy", "npy" if x is X else "npz")
    sparkmm.matrix(x, missing="unknown").T.write(tmp_path / f"x.{ending}")
    assert_same(sparkmm.read(tmp_path / f"x.{ending}", missing="unknown"), X.T)


def test_text_of_other_types_with_gaps(tmp_path):
    (tmp_path / "x.csv").write_text('name,flag,count,sum\na,NA,1,"1,200.5"\n#b,TRUE,,NA\nNA,NA,3,\nd,FALSE,NULL,4\n')
    A = sparkmm.read(tmp_path / "x.csv", row="name", missing="unknown")
    expected = [[1, NAN, NAN], [NAN, 3, NAN], [NAN, 1, 1200.5], [0, NAN, 4]]
    assert list(A.row_labels) == ["#b", "NA", "a", "d"]
    assert_same(A, expected)


def test_a_first_vector_that_is_missing(tmp_path):
    pq.write_table(pa.table({"v": [None, [1.0, 2.0]]}), tmp_path / "x.parquet")
    assert_same(sparkmm.read(tmp_path / "x.parquet", missing="unknown"), [[NAN, NAN], [1, 2]])


def test_refusals(tmp_path):
    with pytest.raises(sparkmm.UsageError, match="missing must be one of"):
        sparkmm.matrix(X, missing="mean")
    with pytest.raises(sparkmm.UsageError, match="where the data is first read"):
        sparkmm.matrix(sparkmm.matrix(X, missing="unknown"), missing="drop")
    with pytest.raises(sparkmm.DataError, match="would leave none"):
        sparkmm.matrix(X.T, missing="drop")
    with pytest.raises(sparkmm.DataError, match="no id"):
        sparkmm.matrix(TABLE, row="a", missing="zero")
    with pytest.raises(sparkmm.UsageError, match="would pass for zeros"):
        sparkmm.matrix(ENTRIES, missing="unknown").write(tmp_path / "x.npy")


def test_the_zeros_of_sparks_sparse_vectors_are_known(spark):
    from pyspark.ml.linalg import Vectors

    vectors = [None, Vectors.sparse(3, {1: NAN, 2: 5}), Vectors.dense(1, 2, 3), Vectors.sparse(3, {0: 4})]
    frame = spark.createDataFrame(list(enumerate(vectors)), ["id", "features"])
    expected = np.array([[NAN, NAN, NAN], [0, NAN, 5], [1, 2, 3], [4, 0, 0]])
    assert_same(sparkmm.matrix(frame, missing="unknown"), expected)
    assert_same(sparkmm.matrix(frame, missing="zero"), np.nan_to_num(expected))
    assert_same(sparkmm.matrix(frame, missing="drop"), expected[2:])


@pytest.mark.parametrize(
    ("content", "missing", "is_said"),
    [
        ("y\n2\n\n4\n", "refuse", True),
        ("y\n2\n\n4\n", "drop", True),
        ("a,b\n1,2\n,\n3,4\n", "refuse", True),
        ("a\tb\n1\t2\n\t\n3\t4\n", "refuse", True),
        ("y\n\n2\n# a note\n4\n\n\n", "drop", False),
        ("a,b\n1,2\n\n3,4\n,\n,\n", "refuse", False),
        ("a,b\n1,2\n,\n3,4\n", "drop", False),
    ],
)
def test_an_empty_line_that_could_be_a_row_is_passed_over_aloud(recwarn, tmp_path, content, missing, is_said):
    (tmp_path / "x.csv").write_text(content)
    assert sparkmm.read(tmp_path / "x.csv", missing=missing).shape[0] == 2
    assert any("1 empty line among" in str(warning.message) for warning in recwarn) == is_said


@pytest.mark.parametrize("hold", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("batches", [(X, X[1:3]), (X[1:3], X), (X, X)])
def test_batches_that_lost_rows_are_appended_like_any_others(tmp_path, batches, hold):
    for number, batch in enumerate(batches):
        sparkmm.prepare(sparkmm.matrix(hold(batch), missing="drop"), tmp_path / "store", append=number > 0)
    store, expected = sparkmm.read(tmp_path / "store"), pd.DataFrame(np.vstack(batches)).dropna().to_numpy()
    assert_close(store, expected)
    with pytest.warns(UserWarning, match="left rows out"):
        assert_close(sparkmm.multiply(store.T, expected), expected.T @ expected)
