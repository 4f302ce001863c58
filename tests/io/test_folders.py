"""Which files a path names, and the keys in their folders' names."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparkmm
from sparkmm.io import datasets, keys


def fill(folder, contents):
    """Each frame, or text, at its path under ``folder``."""
    for name, content in contents.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
        elif name.endswith(".csv"):
            content.to_csv(path, index=False)
        else:
            content.to_parquet(path, index=False)
    return folder


def grid(*rows):
    return pd.DataFrame(rows, columns=["x", "y"], dtype=float)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("pattern", ["", "*", "year=*/*/*", "year={9,10}"])
def test_a_key_is_a_column_that_is_used_only_when_named(tmp_path, ending, pattern):
    parts = {"year=10/_k=c": grid([5.5, 6]), "year=9/_k=a%2Fb": grid([1.5, 2]), "year=9/_k=b": grid([3.5, 4])}
    path = fill(tmp_path, {f"{folder}/part.{ending}": frame for folder, frame in parts.items()}) / pattern
    M = sparkmm.read(path)
    assert M.to_numpy().tolist() == [[1.5, 2], [3.5, 4], [5.5, 6]]
    assert "folder keys not used: 'year', '_k'" in M._notes
    assert sparkmm.read(path, columns=["YEAR", "y"]).to_numpy().tolist() == [[9, 2], [9, 4], [10, 6]]
    assert np.array_equal(sparkmm.read(path, drop="year"), M)
    named = sparkmm.read(path, row="_k", drop=-1)  # a position counts the files' own columns
    assert named.to_pandas().to_dict() == {"x": {"a/b": 1.5, "b": 3.5, "c": 5.5}}
    entries = sparkmm.read(path, row="_k", column="year", value="y", relabel=True)
    assert entries.to_numpy().tolist() == [[2, 0], [4, 0], [0, 6]]
    assert entries.column_labels.tolist() == [9, 10]
    with pytest.raises(sparkmm.DataError, match=r"no column 'yaer'\. Its columns are 'x', 'y', 'year', '_k'"):
        sparkmm.read(path, row="yaer")


def test_the_folder_that_is_named_gives_its_key_too(tmp_path):
    fill(tmp_path, {"n=1/a/year=3/x.csv": grid([1.5, 2])})
    for path in ("n=1/a/year=3", "n=1/a/year=3/x.csv"):
        assert sparkmm.read(tmp_path / path, columns=["year", "x"]).to_numpy().tolist() == [[3, 1.5]]
        with pytest.raises(sparkmm.DataError, match="no column 'n'"):
            sparkmm.read(tmp_path / path, columns="n")


def test_a_null_key_is_refused_only_where_it_is_used(tmp_path):
    fill(tmp_path, {"k=1/x.csv": grid([1.5, 2]), "k=__HIVE_DEFAULT_PARTITION__/x.csv": grid([3.5, 4])})
    assert sparkmm.read(tmp_path).shape == (2, 2)
    with pytest.raises(sparkmm.DataError, match="null in row 1, column 'k'"):
        sparkmm.read(tmp_path, columns=["x", "k"])


@pytest.mark.parametrize(
    ("spellings", "values"),
    [(["01", "-2"], [1, -2]), (["0.5", "2"], [0.5, 2]), (["7", "007"], ["7", "007"]), (["1", "nan"], ["1", "nan"])],
)
def test_keys_are_numbers_where_that_loses_nothing(spellings, values):
    assert keys.in_paths([f"/t/k={spelt}/x" for spelt in spellings], "/t")["k"].to_pylist() == values


@settings(max_examples=10)
@given(sites=st.lists(st.text("a/=% é:_", min_size=1, max_size=3), min_size=1, max_size=4, unique=True))
def test_an_index_that_pandas_put_in_folder_names_is_still_the_index(tmp_path_factory, sites):
    folder = tmp_path_factory.mktemp("sites")
    frame = pd.DataFrame({"x": np.arange(len(sites)) + 0.5}, pd.Index(sites, name="site"))
    frame.to_parquet(folder, partition_cols=["site"])
    assert sparkmm.read(folder).to_pandas()["x"].to_dict() == frame["x"].to_dict()


def test_entries_that_were_partitioned_by_their_row(tmp_path):
    entries = pd.DataFrame({"row": [0, 2, 2], "column": [1, 0, 1], "value": [1.0, 2.0, 3.0]})
    entries.to_parquet(tmp_path, partition_cols=["row"])
    assert sparkmm.read(tmp_path).to_numpy().tolist() == [[0, 1], [0, 0], [2, 3]]


def test_formats_without_column_names_under_keys(tmp_path):
    fill(tmp_path, {"_k=1/x.svm": "1 1:2\n", "_k=2/x.svm": "1 2:3\n"})
    M = sparkmm.read(tmp_path)
    assert M.to_numpy().tolist() == [[2, 0], [0, 3]]
    assert "folder keys not used: '_k'" in M._notes


def test_what_spark_passes_over_is_passed_over(tmp_path):
    unwanted = dict.fromkeys(["b.csv._COPYING_", ".b.csv", "_logs/b.csv", ".spark-staging-1/k=1/b.csv"], "x,y\n9,9\n")
    fill(tmp_path, {"a.csv": grid([1.5, 2]), **unwanted})
    for path in (tmp_path, tmp_path / "*", tmp_path / "[^b]*.csv"):
        assert sparkmm.read(path).to_numpy().tolist() == [[1.5, 2]]


@pytest.mark.parametrize("pattern", ["", "k=1", "*/*.csv"])
def test_a_spark_write_that_did_not_finish(tmp_path, pattern):
    fill(tmp_path, {"k=1/part-0.csv": grid([1.5, 2]), "_temporary/0/task/k=2/part-1.csv": grid([3.5, 4])})
    with pytest.raises(sparkmm.DataError, match="incomplete: it has _temporary and no _SUCCESS"):
        sparkmm.read(tmp_path / pattern)
    (tmp_path / "_SUCCESS").touch()
    with pytest.warns(UserWarning, match="a Spark job that adds to it failed"):
        assert sparkmm.read(tmp_path / pattern).shape == (1, 2)


def test_a_databricks_write_that_never_committed(tmp_path):
    fill(tmp_path, {"part-00000-tid-42-c000.csv": grid([1.5, 2]), "_started_42": "", "_started_41": ""})
    with pytest.raises(sparkmm.DataError, match="remove the files that have tid-42"):
        sparkmm.read(tmp_path)
    (tmp_path / "_committed_42").touch()
    assert sparkmm.read(tmp_path).shape == (1, 2)


def test_an_empty_binary_file_is_not_left_out_in_silence(tmp_path):
    fill(tmp_path, {"a.parquet": grid([1.5, 2]), "b.parquet": ""})
    with pytest.warns(UserWarning, match=r"b\.parquet is empty"):
        assert sparkmm.read(tmp_path).shape == (1, 2)


def test_which_folders_have_a_known_order(tmp_path):
    first, second = (f"{digit * 8}-0000-0000-0000-{digit * 12}" for digit in "fa")
    fill(tmp_path, {f"once/part-{number}-{first}.csv": "1\n" for number in (0, 1)})
    fill(tmp_path, {f"appended/part-0-{write}.csv": "1\n" for write in (first, second)})
    fill(tmp_path, {f"keyed/k={key}/part-0-{first}.csv": "1\n" for key in (0, 1)})
    once, appended, keyed, again = (
        datasets.find(str(tmp_path / n)).order for n in ("once", "appended", "keyed", "k*/*")
    )
    assert (once, appended.arbitrary, keyed.arbitrary) == (None, True, False)
    assert again is keyed


@pytest.mark.parametrize(
    "names", [("base_20240101/x.csv", "delta_20240102_20240131/x.csv"), ("mean.csv", "scores.csv")]
)
def test_ordinary_names_are_not_taken_for_a_table_log_or_for_factors(tmp_path, names):
    fill(tmp_path, dict(zip(names, [grid([1.5, 2]), grid([3.5, 4])], strict=True)))
    assert sparkmm.read(tmp_path).to_numpy().tolist() == [[1.5, 2], [3.5, 4]]


def test_entries_that_were_partitioned_by_one_of_their_columns(tmp_path):
    fill(tmp_path, {"ids/i=0/x.csv": "j,value\n1,2.5\n", "ids/i=1/x.csv": "j,value\n0,4.5\n"})
    assert sparkmm.read(tmp_path / "ids").to_numpy().tolist() == [[0, 2.5], [4.5, 0]]
    fill(tmp_path, {"values/rating=5/x.csv": "user,item\n0,1\n"})
    with pytest.warns(UserWarning, match=r"each entry counts 1.*'rating'"):
        sparkmm.read(tmp_path / "values", layout="entries")
