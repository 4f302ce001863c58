"""pandas, DataFrames of entries and MLlib; labels; and results that stay distributed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark.mllib.linalg import Matrices
from pyspark.mllib.linalg.distributed import BlockMatrix, CoordinateMatrix, IndexedRowMatrix, RowMatrix
from scipy import sparse

import sparkmm
from sparkmm.cli import main
from sparkmm.maths import blocks, ranking
from tests.support import assert_close, dense, skewed

X = np.array([[1.0, 0.0, 2.0], [0.0, 0.0, 0.0], [0.0, 3.5, 4.0]])
FRAME = pd.DataFrame(X, ["r", "p", "q"], ["c", "a", "b"])


def entries(*rows):
    return sparkmm.matrix(pd.DataFrame(rows), layout="entries")


def test_labels_reach_the_result_and_operands_match_by_them():
    pd.testing.assert_frame_equal(
        sparkmm.gram(FRAME).to_pandas(), FRAME.T @ FRAME, check_index_type=False, check_column_type=False
    )
    other = FRAME.iloc[::-1] + 1
    assert_close(sparkmm.multiply(FRAME.T, other), FRAME.T @ other)
    assert_close(sparkmm.multiply(FRAME, other.T.iloc[::-1]), FRAME @ other.T)
    assert_close(sparkmm.multiply(FRAME, X), X @ X)
    assert sparkmm.matrix(pd.DataFrame(X)).column_labels is None


def test_integer_labels_match_a_default_index_and_ids(tmp_path):
    x, y = pd.DataFrame({"x": [1.0, 2, 3]}), pd.DataFrame({"y": [10.0, 20, 30]})[::-1]
    x.to_csv(tmp_path / "x.csv")
    y.to_parquet(tmp_path / "y.parquet")
    by_ids = entries((0, 0, 1), (1, 0, 2), (2, 0, 3))
    for left in (sparkmm.matrix(x), sparkmm.read(tmp_path / "x.csv"), sparkmm.prepare(x, tmp_path / "x"), by_ids):
        for right in (y, sparkmm.read(tmp_path / "y.parquet"), y.set_axis([2.0, 1.0, 0.0])):
            assert_close(sparkmm.multiply(left.T, right), [[140]])
    sparkmm.prepare(pd.DataFrame([[1.0, 2.0]]), tmp_path / "s")
    assert_close(
        sparkmm.prepare(pd.DataFrame([[20.0, 10.0]], columns=[1, 0]), tmp_path / "s", append=True), [[1, 2], [10, 20]]
    )


def test_an_index_outranks_a_column_named_id(tmp_path):
    frame = pd.DataFrame(np.eye(3, dtype=int) + 1, list("xyz"), ["id", "b", "c"])
    frame.to_csv(tmp_path / "x.csv")
    for make in (lambda: sparkmm.matrix(frame), lambda: sparkmm.read(tmp_path / "x.csv")):
        with pytest.warns(UserWarning, match="the column 'id' was read as values"):
            assert_close(make(), frame)
    assert sparkmm.matrix(pd.DataFrame({"id": ["b", "a"], "x": [1.5, 2.5]})).row_labels.tolist() == ["a", "b"]


def test_an_integer_column_name_is_not_a_position():
    assert_close(sparkmm.matrix(pd.DataFrame(X, columns=[1, 2, 3]), drop=[1]), X[:, 1:])


def test_the_diagonal_follows_labels_on_one_side():
    assert_close(sparkmm.matrix(pd.DataFrame([[9.0, 1], [2, 8]], [1, 0]))._largest(1, diagonal=False), [[9, 0], [0, 8]])
    assert_close(entries((0, "a", 1), (1, "b", 2))._largest(1, diagonal=False), [[1, 0], [0, 2]])


def test_other_libraries_on_the_left_of_a_product():
    assert_close(sparse.csr_array(X) @ sparkmm.matrix(X), X @ X)
    with pytest.raises(sparkmm.DataError, match="different lengths"):
        sparkmm.matrix(X) @ [[1, 2], [3]]


def test_entries_that_share_a_label_are_not_written(tmp_path):
    M = sparkmm.matrix(pd.DataFrame(X, list("aab")).astype(pd.SparseDtype(float, 0)))
    with pytest.raises(sparkmm.DataError, match="share a label"):
        M.write(tmp_path / "x.parquet")


def test_a_label_that_entries_lack_is_zeros():
    A, B = entries(("u", "x", 2), ("u", "y", 3)), entries(("y", "k", 10), ("z", "k", 100), ("w", "l", 1))
    assert sparkmm.multiply(A, B).to_pandas().to_dict() == {"k": {"u": 30}, "l": {"u": 0}}
    assert sparkmm.multiply(B.T, A.T).to_numpy().tolist() == [[30], [0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (FRAME, FRAME), "no label in common"),
        (lambda: (FRAME.T, FRAME.rename({"q": "z"})), "second operand lacks the labels 'q'"),
        (lambda: (FRAME.T, FRAME.rename({"q": "p"})), "'p' appears twice"),
        (lambda: (entries(("u", "x", 1)), entries((0, 0, 1))), "relabel"),
        (lambda: (entries(("u", "x", 1)), X), "1 column and the second 3 rows"),
        (lambda: (FRAME.mask(FRAME == 3.5), X), "null in row 2, column 'a'"),
        (lambda: (FRAME + 1j, X), "complex"),
        (lambda: (entries(("u", "x", np.nan)), X), "null or NaN in row 'u', column 'x'"),
    ],
)
def test_operands_that_cannot_be_matched(make, message):
    with pytest.raises(sparkmm.DataError, match=message):
        sparkmm.multiply(*make())


def test_a_pandas_index_in_parquet_is_labels(tmp_path):
    FRAME.set_axis([7, 2, 9]).to_parquet(tmp_path / "x.parquet")
    M = sparkmm.read(tmp_path / "x.parquet")
    assert (M.row_labels.tolist(), M.column_labels.tolist()) == ([7, 2, 9], ["c", "a", "b"])
    assert_close(M, X)


def test_appending_to_a_store_matches_columns_by_label(tmp_path):
    sparkmm.prepare(FRAME, tmp_path)
    S = sparkmm.prepare(pd.DataFrame({"a": [1], "b": [2], "c": [3]}, ["s"]), tmp_path, append=True)
    assert S.to_pandas().loc["s"].to_dict() == {"c": 3, "a": 1, "b": 2}
    with pytest.raises(sparkmm.DataError, match="already has the rows 'r'"):
        sparkmm.prepare(FRAME, tmp_path, append=True)


def test_entries_in_different_partitions_add_before_norms_are_taken(spark, sc):
    rows = sc.parallelize([(0, 0, 1.0), (1, 1, 5.0), (0, 0, 2.0), (1, 1, -5.0)], 4)
    M = sparkmm.matrix(spark.createDataFrame(rows, "row int, column int, value double"))
    assert_close(sparkmm.gram(M, method="dkm", samples=3), [[9, 0], [0, 0]])


def test_a_spark_dataframe_with_text_ids(spark):
    frame = spark.createDataFrame([("b", [1.0, 2.0]), ("a", [3.0, 4.0])], "word string, v array<double>")
    M = sparkmm.matrix(frame, row="word")
    assert M.to_pandas().to_dict("index") == {"a": {0: 3, 1: 4}, "b": {0: 1, 1: 2}}
    assert sorted(map(tuple, M.to_dataframe().collect())) == [(0, "a", [3, 4]), (1, "b", [1, 2])]
    assert sparkmm.matrix(M.to_dataframe()).row_labels.tolist() == ["a", "b"]


@pytest.mark.parametrize("kind", ["rows", "indexed", "coordinates", "blocks"])
def test_mllibs_matrices(sc, kind):
    pieces = [
        ((0, 0), Matrices.sparse(2, 2, [0, 1, 1], [0], [1.0])),
        ((0, 1), Matrices.dense(2, 1, [2.0, 0.0])),
        ((1, 0), type(Matrices.dense(1, 1, [0]))(1, 2, [0.0, 3.5], True)),
        ((1, 1), Matrices.dense(1, 1, [4.0])),
    ]
    make = {
        "rows": lambda: RowMatrix(sc.parallelize(X.tolist(), 2)),
        "indexed": lambda: IndexedRowMatrix(sc.parallelize([(2, X[2]), (0, X[0])], 2)),
        "coordinates": lambda: CoordinateMatrix(sc.parallelize([(0, 0, 1), (0, 2, 2), (2, 1, 3.5), (2, 2, 4)], 2)),
        "blocks": lambda: BlockMatrix(sc.parallelize(pieces, 2), 2, 2),
    }
    assert_close(sparkmm.matrix(make[kind]()), X)


@pytest.mark.usefixtures("spark")
def test_back_to_mllib():
    rows = sparkmm.matrix(X).to_mllib()
    assert [
        row.vector.toArray().tolist() for row in sorted(rows.rows.collect(), key=lambda row: row.index)
    ] == X.tolist()
    found = sparkmm.matrix(sparse.csr_array(X[:2])).to_mllib()
    assert (found.numRows(), sorted((e.i, e.j, e.value) for e in found.entries.collect())) == (
        2,
        [(0, 0, 1), (0, 2, 2)],
    )


@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([1, 5, 200]), st.booleans(), st.booleans())
def test_the_largest_entries_of_each_row(seed, k, width, is_sparse, diagonal):
    x = np.random.default_rng(seed).integers(-3, 9, (4, width)).astype(float)
    block = blocks.whole(sparse.csr_array(x) if is_sparse else x)
    found = list(zip(*blocks.entries(ranking.largest(block, k, None if diagonal else block.index)), strict=True))
    expected = []
    for i, row in enumerate(x):
        candidates = [j for j in range(width) if (row[j] or not is_sparse) and (diagonal or j != i)]
        expected += [(i, j, row[j]) for j in sorted(candidates, key=lambda j: -row[j])[:k]]
    assert found == expected


@pytest.mark.usefixtures("spark")
def test_top_k_of_a_product_that_is_never_formed(monkeypatch, rng):
    x = skewed(rng, 3000, 4)
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "1e6")
    P = sparkmm.multiply(x, x.T)
    with pytest.raises(sparkmm.TooLargeError, match="72 MB"):
        P.to_numpy()
    found = P.top_k(2, diagonal=False).where("row < 50").orderBy("row", "rank").collect()
    scores = x[:50] @ x.T - np.eye(50, 3000) * 1e9
    assert [row.column for row in found] == np.argsort(-scores)[:, :2].ravel().tolist()


@pytest.mark.usefixtures("spark")
def test_a_sparse_product_costs_its_entries_not_its_shape(rng):
    n = 100_000
    a, b = (sparse.csr_array((rng.random(1000), rng.integers(0, 1000, (2, 1000)) * 100), shape=(n, n)) for _ in "ab")
    for partitions in (None, 2):
        P = sparkmm.multiply(sparkmm.matrix(a, partitions=partitions), b)
        assert P.is_sparse
        assert abs(P.to_scipy() - a @ b).max() < 1e-12
    far = entries((2**39, 2**39 + 5, 2.0), (2**39, 7, 3.0))
    found = sparkmm.gram(far).to_dataframe().collect()
    assert sorted(map(tuple, found)) == [(7, 7, 9), (7, 2**39 + 5, 6), (2**39 + 5, 7, 6), (2**39 + 5, 2**39 + 5, 4)]


def test_more_than_65535_dense_columns(rng):
    x, v = rng.normal(size=(3, 70_000)), rng.normal(size=70_000)
    assert_close(sparkmm.gram(x) @ v, x.T @ (x @ v))


def test_each_films_ten_most_co_rated_films(shared, tmp_path):
    path, out = shared / "data/movielens/ratings.csv", tmp_path / "top.csv"
    assert not main(f"gram {path} --row userId --column Id --relabel --top-k 10 --no-diagonal -o {out}".split())
    top, rated = pd.read_csv(out), pd.read_csv(path).assign(one=1).pivot_table("one", "userId", "Id", fill_value=0)
    assert len(top) == 10 * rated.shape[1]
    for film in (1, 296, 193609):
        counts = (rated[film] @ rated).drop(film).sort_values(ascending=False, kind="stable")[:10]
        assert top[top.row == film][["column", "value"]].to_numpy().tolist() == dense(counts.reset_index()).tolist()


def test_info_shows_how_a_file_was_understood(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("Sales\nshop;a;b\nx;3,0;0\ny;0;1\nz;0;0\n")
    assert not main(["info", str(tmp_path / "x.csv"), "--row", "shop"])
    out = capsys.readouterr().out
    for fact in ["3 x 2", "semicolons", "decimal commas", "1 title line", "'x', 'y', 'z'", "1 row of zeros", "90%"]:
        assert fact in out


def test_labels_that_look_alike_in_an_index_or_in_two_operands_are_named():
    with pytest.warns(UserWarning, match="'Ann' and 'ann' differ in letter case"):
        sparkmm.matrix(pd.DataFrame(X, ["Ann", "ann", "bob"]))
    A, B = entries(("u", "Jos\u00e9", 2), ("u", "y", 3)), entries(("Jose\u0301", "k", 10), ("y", "k", 1))
    with pytest.warns(UserWarning, match=r"operands has labels that look alike.*Unicode"):
        assert_close(sparkmm.multiply(A, B), [[3]])
