"""A table's rows are sorted by their ids. Values that have no ids must never meet them in the wrong order unsaid."""

import numpy as np
import pandas as pd
import pytest

import sparkmm
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = np.array([1.0, 2, 3, 5])
SORTED = "sorted by the column 'id'"


@pytest.fixture(params=["pandas", "csv", "parquet"])
def opened(request, tmp_path):
    def opened(table, **options):
        if request.param == "pandas":
            return sparkmm.matrix(table, **options)
        getattr(table, f"to_{request.param}")(path := tmp_path / f"table.{request.param}", index=False)
        return sparkmm.read(path, **options)

    return opened


@pytest.mark.parametrize("hold", [np.asarray, pd.Series])
@pytest.mark.parametrize("ids", [[0, 1, 2, 3], [1, 2, 3, 4], [10, 20, 30, 40], list("abcd"), [1, 1, 0, 0]])
def test_rows_that_kept_their_order_go_with_values_that_have_no_ids(opened, ids, hold):
    M = opened(pd.DataFrame({"id": ids, "a": A}))
    assert_close(sparkmm.lstsq(M, hold(2 * A)).x, [2])
    assert_close(M[hold(A > 2)], [[3], [5]])


@pytest.mark.parametrize("hold", [np.asarray, pd.Series])
@pytest.mark.parametrize("ids", [[2, 0, 3, 1], [3, 1, 4, 2], list("cadb")])
def test_rows_that_were_moved_are_refused_and_both_remedies_work(opened, ids, hold):
    table = pd.DataFrame({"id": ids, "a": A})
    for call in (
        lambda M: sparkmm.lstsq(M, hold(2 * A)),
        lambda M: sparkmm.lstsq(hold(A), M),
        lambda M: M[hold(A > 2)],
    ):
        with pytest.raises(sparkmm.DataError, match=SORTED):
            call(opened(table))
    assert_close(sparkmm.lstsq(opened(table, drop="id"), hold(2 * A)).x, [2])
    assert_close(sparkmm.lstsq(opened(table, row="id"), pd.Series(2 * A, ids)).x, [2])
    assert_close(opened(table, row="id")[pd.Series(A > 4, ids)], [[5]])


def test_a_product_says_that_it_went_by_ids_that_were_only_guessed(opened):
    table = pd.DataFrame({"id": [2, 0, 3, 1], "a": A})
    by_id = [[A[[1, 3, 0, 2]] @ A]]
    with pytest.warns(UserWarning, match=SORTED):
        assert_close(sparkmm.multiply(opened(table).T, A), by_id)
    assert_close(sparkmm.multiply(opened(table, row="id").T, A), by_id)
    assert_close(sparkmm.multiply(opened(table).T, table), [[A @ A]])


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_ids_that_fall_only_between_files(tmp_path, ending):
    for name, ids in [("a", [2, 3]), ("b", [0, 1])]:
        getattr(pd.DataFrame({"id": ids, "a": 1.0}), f"to_{ending}")(tmp_path / f"{name}.{ending}", index=False)
    with pytest.raises(sparkmm.DataError, match=SORTED):
        sparkmm.lstsq(sparkmm.read(tmp_path), A)


def test_the_positions_that_dropping_leaves_are_not_taken_for_ids():
    y = sparkmm.matrix(pd.Series([2, np.nan, 6, 10]), missing="drop")
    with pytest.raises(sparkmm.DataError, match="cannot be paired"):
        sparkmm.lstsq(pd.DataFrame({"id": [1, 2, 3, 4], "a": A}), y)
    assert_close(sparkmm.lstsq(pd.DataFrame({"id": [0, 1, 2, 3], "a": A}), y).x, [[2]])


def test_rows_that_are_as_many_only_after_dropping_are_paired_with_a_warning():
    with pytest.warns(UserWarning, match="A had 5 rows before"):
        assert_close(sparkmm.lstsq(sparkmm.matrix(np.insert(A, 1, np.nan), missing="drop"), 2 * A).x, [2])


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_target_with_no_ids_goes_only_with_a_frame_whose_ids_rise(spark):
    def frame(ids):
        return spark.createDataFrame(list(zip(ids, [1.0, 2.0, 3.0, 5.0], strict=True)), "id long, a double")

    assert_close(sparkmm.lstsq(frame([1, 2, 7, 8]), [2, 4, 6, 10]).x, [2])
    with pytest.raises(sparkmm.DataError, match="sorted by the column 'id'"):
        sparkmm.lstsq(frame([7, 8, 1, 2]), [2, 4, 6, 10])


def test_ids_that_are_floats_do_not_become_values_unsaid(opened):
    table = pd.DataFrame({"id": [0.0, 1, 2, 3], "a": A})
    with pytest.warns(UserWarning, match="floats in the column 'id'"):
        assert_close(opened(table), table)
    assert_close(opened(table, row="id"), A[:, None])
