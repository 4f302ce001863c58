import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from sparkmm.io import row_groups
from tests.support import as_distributed, assert_close, scattered, skewed

ROWS, COLUMNS = 23, 6
X = scattered(np.random.default_rng(0), ROWS, COLUMNS, 0.4).toarray()


def keys(size):
    masks = st.lists(st.booleans(), min_size=size, max_size=size).map(np.array)
    positions = st.integers(-size, size - 1)
    return st.slices(size) | positions | st.lists(positions, max_size=30) | masks


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    np.save(folder / "rows.npy", X)
    np.save(folder / "columns.npy", np.asfortranarray(X))
    table = pa.table({"a": X[:, 0], "b": list(X[:, 1:4]), "c": X[:, 4], "d": X[:, 5]})
    pq.write_table(table, folder / "x.parquet", row_group_size=5)
    return {
        "array": lambda: sparkmm.matrix(X),
        "csc": lambda: sparkmm.matrix(sparse.csc_array(X)),
        "stream": lambda: as_distributed(sparkmm.matrix(X)),
        "sparse stream": lambda: as_distributed(sparkmm.matrix(sparse.csr_array(X))),
        "npy": lambda: sparkmm.read(folder / "rows.npy"),
        "npy by columns": lambda: sparkmm.read(folder / "columns.npy"),
        "parquet": lambda: sparkmm.read(folder / "x.parquet", columns=list("abcd")),
        "cached": lambda: sparkmm.read(folder / "x.parquet", columns=list("abcd")).cache(),
        "store": lambda: sparkmm.prepare(sparse.csr_array(X), folder / "store", overwrite=True),
    }


@pytest.mark.parametrize(
    "form", ["array", "csc", "stream", "sparse stream", "npy", "npy by columns", "parquet", "cached", "store"]
)
@given(rows=keys(ROWS), columns=keys(COLUMNS), again=st.slices(9))
def test_a_slice_is_that_of_numpy(forms, engine, form, rows, columns, again):
    expected = X[np.ix_(*(np.atleast_1d(np.arange(n)[key]) for n, key in [(ROWS, rows), (COLUMNS, columns)]))]
    found = forms[form]()[rows, columns]
    assert (found.shape, found.row_labels) == (expected.shape, None)
    if engine == "local":  # on Spark, forty examples of each would take minutes
        assert_close(found, expected)
        assert_close(found[again].T[::-1], expected[again].T[::-1])
        assert_close(sparkmm.gram(found, method="exact"), expected.T @ expected)


@pytest.fixture
def days(rng):
    return pd.DataFrame(skewed(rng, 100, 3), pd.date_range("2024-01-01", periods=100), ["x", "y", "z"])


@pytest.mark.parametrize(
    "rows",
    [
        slice("2024-02", "2024-02"),
        slice("2024-01-30", "2024-02-02"),
        slice(None, "2024-01-03"),
        slice(pd.Timestamp("2024-03-01"), None),
        [pd.Timestamp("2024-03-01"), pd.Timestamp("2024-01-05")],
    ],
)
def test_labels_choose_as_in_pandas(days, rows):
    found, expected = sparkmm.matrix(days)[rows, ["z", "x"]].to_pandas(), days.loc[rows, ["z", "x"]]
    assert_close(found, expected)
    assert (list(found.index), list(found.columns)) == (list(map(str, expected.index)), ["z", "x"])


@pytest.mark.parametrize("step", ["D", "12h"])
@pytest.mark.parametrize("form", ["pandas", "csv", "parquet", "with a time zone"])
def test_dates_are_compared_as_dates_however_they_are_spelt(tmp_path, rng, form, step):
    zone = "Europe/Paris" if form == "with a time zone" else None
    table = pd.DataFrame(skewed(rng, 20, 2), pd.date_range("2024-03-25", periods=20, freq=step, tz=zone), ["x", "y"])
    A = sparkmm.matrix(table)
    if form in ("csv", "parquet"):
        getattr(table, f"to_{form}")(tmp_path / f"x.{form}")
        A = sparkmm.read(tmp_path / f"x.{form}")
    keys = [slice(*table.index[[2, 6]]), slice("2024-3-29", "2024-4-1"), slice("2024-03-29T00:00", "2024-03-30T00:00")]
    for key in [*keys, "2024-04", table["x"] > 0]:
        assert_close(A[key], table.loc[key])
    with pytest.raises(sparkmm.DataError, match="no date '2023-01-01'"):
        A["2023-01-01"]


def test_scores_join_back_to_dates_and_to_the_ids_of_entries(days):
    assert sparkmm.pca(sparkmm.matrix(days)["2024-02"], 1).to_pandas().index.equals(days.loc["2024-02"].index)
    ratings = pd.DataFrame({"user": [3, 4, 4, 6], "film": [318, 318, 356, 9], "stars": [5.0, 4, 3, 2]})
    found = sparkmm.matrix(ratings, row="user", column="film", value="stars")[3:5, [318, 356]].to_pandas()
    assert found.to_dict() == {318: {3: 5, 4: 4}, 356: {3: 0, 4: 3}}


def test_unsorted_and_repeated_labels_and_a_mask_by_label():
    table = pd.DataFrame({"v": [1.0, 2, 3, 4]}, ["d", "a", "c", "b"])
    A = sparkmm.matrix(table)
    assert_close(A["a":"b"], [[2], [3], [4]])
    assert list(A[(table["v"] > 2).sort_index()].row_labels) == ["c", "b"]
    assert_close(sparkmm.matrix(table.set_axis(list("abab")))["b"], [[2], [4]])


def test_ids_stay_with_their_rows(rng):
    ids = np.array([10, 20, 30, 2**40, 2**40 + 5])
    table = pd.DataFrame(skewed(rng, 5, 2), columns=["x", "y"]).assign(id=ids)
    A = sparkmm.matrix(table)
    for key, kept in [(slice(15, 2**40 + 1), [1, 2, 3]), ([30, 10], [2, 0]), (slice(None, 40, 20), [1]), ("20", [1])]:
        assert list(A[key].row_labels) == list(ids[kept])
        assert_close(A[key], table.iloc[kept, :2])
    assert list(A[np.array([True, False, False, True, False])].row_labels) == [10, 2**40]
    assert list(sparkmm.pca(A[15:], 1).to_pandas().index) == list(ids[1:])
    assert sparkmm.covariance(A[:, "x"]).observations == 5
    with pytest.raises(sparkmm.DataError, match="no row with the id 11"):
        A[[10, 11]]


def test_numbers_that_are_also_labels_are_positions_and_it_is_said():
    A = sparkmm.matrix(pd.DataFrame({"v": [1.0, 2, 3]}, [1, 2, 300]))
    with pytest.warns(UserWarning, match="taken as positions"):
        assert_close(A[1], [[2]])
    assert_close(A["1"], [[1]])
    assert_close(A[pd.Index([300, 1])], [[3], [1]])
    assert_close(A["2":"1000"], [[2], [3]])
    with pytest.raises(sparkmm.UsageError, match="give it as text, such as '300'"):
        A[300]


@pytest.mark.parametrize("first_id", [0, 1000])
def test_only_the_slice_is_read_from_parquet(monkeypatch, engine, tmp_path, rng, first_id):
    if engine == "spark":
        pytest.skip("the tasks are other processes")
    x = skewed(rng, 100, 4)
    table = pd.DataFrame(x, columns=list("abcd")).assign(id=first_id + np.arange(100))
    table.to_parquet(tmp_path / "x.parquet", row_group_size=10, index=False)
    A, read, decode = sparkmm.read(tmp_path / "x.parquet"), set(), row_groups._decoded

    def noting(run, fields, *rest, **options):
        read.update((group.number, field.name) for group in run for field in fields)
        return decode(run, fields, *rest, **options)

    monkeypatch.setattr(row_groups, "_decoded", noting)
    part = A[first_id + 25 : first_id + 38][:, ["d", "b"]]
    assert not read
    assert_close(sparkmm.covariance(part), np.cov(x[25:38, [3, 1]].T))
    assert read == {(group, name) for group in (2, 3) for name in "bd"}


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (ROWS, "none at position 23"),
        ((0, 0, 0), "not 3 keys"),
        (1.5, "Choose rows by"),
        (None, "Choose rows by"),
        ([[0, 1]], "Choose rows by"),
        ("a", "have no labels"),
        (slice(0, "a"), "both be positions"),
        (slice(0, 5, 0), "other than 0"),
        ([True, False], "mask has 2 values"),
    ],
)
def test_a_bad_key_is_refused(key, message):
    with pytest.raises(sparkmm.SparkMMError, match=message):
        sparkmm.matrix(X)[key]


def test_a_matrix_is_not_iterated_row_by_row():
    with pytest.raises(TypeError):
        list(sparkmm.matrix(X))


def test_a_column_as_a_mask_and_a_column_in_place_of_a_row(days):
    A = sparkmm.matrix(X)
    assert_close(A[A[:, 0].to_numpy() > 0], X[X[:, 0] > 0])
    with pytest.raises(sparkmm.DataError, match=f"For the column, write A.:, '{days.columns[0]}'"):
        sparkmm.matrix(days)[days.columns[0]]
