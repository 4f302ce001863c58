"""Ids and labels, in every kind of table."""

import warnings

import pandas as pd
import pytest

import sparkmm

COMPOSED, DECOMPOSED = "Ren\xe9e", "Rene\u0301e"


@pytest.fixture(params=["csv", "parquet", "pandas"])
def table(request, tmp_path):
    """Opens a pandas frame by one route."""

    def opened(frame, **options):
        if request.param == "pandas":
            return sparkmm.matrix(frame, **options)
        path = tmp_path / f"x.{request.param}"
        getattr(frame, f"to_{request.param}")(path, index=False)
        return sparkmm.read(path, **options)

    return opened


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (
            [COMPOSED, DECOMPOSED],
            r"how Unicode composes them \('Ren.*xe9e' and 'Rene.*u0301e'\)|u0301e' and 'Ren.*xe9e",
        ),
        (["Ann", "ann"], "'Ann' and 'ann' differ in letter case"),
        (["ÉVA", "éva"], "'ÉVA' and 'éva' differ in letter case"),
    ],
)
def test_labels_that_look_alike_are_named(table, names, message):
    with pytest.warns(UserWarning, match=message):
        entries = table(pd.DataFrame({"row": names, "column": ["a", "b"], "value": [1, 2]}))
    assert (sorted(entries.row_labels), entries.to_numpy().sum()) == (sorted(names), 3)
    with pytest.warns(UserWarning, match=message):
        assert table(pd.DataFrame({"who": names, "x": [1.5, 2]}), row="who").shape == (2, 1)


def test_labels_that_differ_or_repeat_get_no_warning(table):
    frame = pd.DataFrame({"row": ["Ann", "Ann", "Renee", COMPOSED], "column": list("ABCD"), "value": 1})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*look alike")
        assert table(frame).shape == (3, 4)


def test_only_a_few_lookalikes_are_listed():
    frame = pd.DataFrame({"row": [*"abcde", *(f"{c} " for c in "abcde")], "column": 0, "value": 1})
    with pytest.warns(UserWarning, match="'a' and 'a ' differ in the spaces around them.*and 2 more"):
        sparkmm.matrix(frame)


def test_entries_are_known_by_their_names_in_any_order(table):
    frame = pd.DataFrame({"value": [5.5, 6], "column": [2, 0], "row": [0, 1]})
    assert table(frame).to_numpy().tolist() == [[0, 0, 5.5], [6, 0, 0]]


def test_entries_that_count_from_one(table):
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 1], "n": [5.0, 6.0]})
    for options in [{}, {"layout": "entries"}, {"row": "a", "column": "b", "value": "n", "shape": (2, 3)}]:
        assert table(frame, base=1, **options).to_numpy().tolist() == [[0, 0, 5], [6, 0, 0]]
    assert table(frame, base=0).shape == (3, 4)
    assert table(frame.assign(a=["p", "q"]), base=1).to_numpy().tolist() == [[0, 0, 5], [6, 0, 0]]
    with pytest.raises(sparkmm.DataError, match="has column 3, which does not fit"):
        table(frame, base=1, shape=(2, 2))
    with pytest.raises(sparkmm.DataError, match="the id 0 in 'b', so it cannot count from 1"):
        table(frame.assign(b=[0, 1]), base=1)
    with pytest.raises(sparkmm.UsageError, match="are labels"):
        table(frame, base=1, relabel=True)
    with pytest.raises(sparkmm.UsageError, match="base applies to entries"):
        table(frame, base=1, row="a")


@pytest.mark.parametrize("width", [2, 3, 8])
def test_numbers_held_as_text_are_named_by_their_type(width):
    frame = pd.DataFrame([["1.5"] * width, ["2"] * width]).add_prefix("x")
    with pytest.raises(sparkmm.DataError, match=r"the type of 'x0', 'x1'.* is string.*astype\(float\)"):
        sparkmm.matrix(frame)
    assert sparkmm.matrix(frame.astype(float)).to_numpy().sum() == 3.5 * width


def test_numbers_held_as_text_in_spark(spark):
    with pytest.raises(sparkmm.DataError, match=r"the type of 'a', 'b', 'c' is string.*cast\('double'\)"):
        sparkmm.matrix(spark.sql("SELECT '1.5' a, '2' b, '3' c"))
