"""What `nearest` takes and gives: ids, labels, files, limits and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import sparkmm
from sparkmm.algorithms.nearest import output
from sparkmm.distributed import passes
from tests.neighbours import assert_same, brute_force, tied_rows


def entries(*triples, **options):
    return sparkmm.matrix(pd.DataFrame(triples, columns=["row", "column", "value"]), **options)


def listed(found):
    return [(row, column, round(value, 3)) for row, column, value, _ in found.to_pandas().itertuples(index=False)]


@pytest.mark.parametrize("ids", [[10, 20, 30], [5, 2**33, 2**62]])
def test_a_grids_ids_only_name_its_rows(ids):
    found = sparkmm.nearest(pd.DataFrame({"id": ids, "x": [1.0, -1, -1], "y": [0, 0.2, -0.5]}), k=1)
    assert listed(found) == [(ids[0], ids[2], -0.894), (ids[1], ids[2], 0.789), (ids[2], ids[1], 0.789)]
    assert found.shape == (ids[2] + 1,) * 2


def test_an_id_with_no_entry_is_a_row_only_under_a_declared_shape():
    triples = (1, 0, 1.0), (3, 0, -1.0)
    assert listed(sparkmm.nearest(entries(*triples), k=1)) == [(1, 3, -1), (3, 1, -1)]
    assert listed(sparkmm.nearest(entries(*triples, shape=(4, 1)), k=1)) == [(0, 1, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0)]
    assert listed(sparkmm.nearest(entries((0, 7, 1.0), (0, 2**39, 2.0)).T)) == [(7, 2**39, 1), (2**39, 7, 1)]
    with pytest.raises(sparkmm.TooLargeError, match=r"rows of zeros.*relabel"):
        sparkmm.nearest(entries(*triples, shape=(2**39, 1)))


def test_columns_are_matched_by_label():
    a = pd.DataFrame({"x": [1.0, 0], "y": [0, 1.0]}, ["east", "north"])
    b = pd.DataFrame({"y": [4.0, 3], "x": [3.0, 4]}, ["steep", "flat"])
    assert listed(sparkmm.nearest(a, b, k=1)) == [("east", "flat", 0.8), ("north", "steep", 0.8)]
    with pytest.raises(sparkmm.DataError, match="lacks the labels 'y'"):
        sparkmm.nearest(a, b[["x"]])
    with pytest.raises(sparkmm.DataError, match="has 2 columns and the second 3"):
        sparkmm.nearest(a, np.eye(3))


def test_a_column_that_only_one_list_of_entries_uses_still_counts():
    a, b = entries(("q", "shared", 3.0), ("q", "mine", 4.0)), entries(("c", "shared", 5.0), ("c", "theirs", 12.0))
    assert listed(sparkmm.nearest(a, b)) == [("q", "c", round(15 / 65, 3))]
    assert listed(sparkmm.nearest(entries((0, 0, 3.0), (0, 5, 4.0)), entries((0, 0, 1.0)))) == [(0, 0, 0.6)]


def test_columns_whose_ids_have_gaps_are_not_paired_by_position():
    columns = sparkmm.matrix(pd.DataFrame({"id": [0, 2, 3], "x": [1.0, 2, 2]}), row="id").T
    assert listed(sparkmm.nearest(columns, pd.DataFrame({3: [0.0], 0: [1.0], 2: [0.0]}))) == [("x", 0, 0.333)]
    with pytest.raises(sparkmm.DataError, match="ids with gaps"):
        sparkmm.nearest(columns, np.ones((1, 3)))


def test_top_k_has_only_the_rows_that_its_product_has(monkeypatch):
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "1e6")
    product = sparkmm.multiply(entries((0, 0, 1.0), (5, 1, 2.0), (2**33, 2, 3.0)), np.ones((3, 6000)), method="exact")
    assert product._view.compared is not None
    assert passes.gather(product._largest(2, True)._view.source).index.tolist() == [0, 5, 2**33]


def test_rows_that_share_a_name_stay_apart():
    frame = pd.DataFrame([[1.0, 0], [1, 0], [0, 1]], ["a", "a", "b"])
    assert listed(sparkmm.nearest(frame, k=1)) == [("a", "a", 1), ("a", "a", 1), ("b", "a", 0)]


def test_a_row_finds_itself_only_in_a_second_matrix():
    x = np.array([[1.0, 0], [4, 3]])
    assert listed(sparkmm.nearest(x, x, k=1)) == [(0, 0, 1), (1, 1, 1)]
    assert listed(sparkmm.nearest(x, k=5)) == [(0, 1, 0.8), (1, 0, 0.8)]
    assert not len(sparkmm.nearest(x[:1]))


def test_the_input_is_left_as_it_was():
    x = sparse.csr_array((np.array([2.0, 0, 1, 3]), [2, 1, 0, 1], [0, 3, 4]), shape=(2, 3))
    sparkmm.nearest(x, metric="jaccard").to_scipy().data[:] = 7
    assert (x.data.tolist(), x.indices.tolist()) == ([2, 0, 1, 3], [2, 1, 0, 1])


@pytest.mark.parametrize("ending", ["parquet", "csv", "tsv", "npz", "mtx"])
def test_every_format_keeps_the_pairs_with_their_zeros(ending, tmp_path, rng):
    x, path = tied_rows(rng, 30), tmp_path / f"pairs.{ending}"
    found, expected = sparkmm.nearest(x, k=3, metric="euclidean"), brute_force(x, k=3, metric="euclidean")
    assert len(found) == found.to_scipy().nnz == 90
    assert (expected["value"] == 0).any()
    found.write(path)
    if ending in ("npz", "mtx"):
        saved = sparse.coo_array(sparse.load_npz(path) if ending == "npz" else io.mmread(path))
        assert sorted(zip(saved.row, saved.col, strict=True)) == sorted(zip(expected.row, expected.column, strict=True))
    else:
        assert_same(
            pd.read_parquet(path) if ending == "parquet" else pd.read_csv(path, sep=None, engine="python"), expected
        )
    np.testing.assert_allclose(
        sparkmm.read(path, shape=(30, 30) if "sv" in ending else None).to_numpy(), found.to_scipy().toarray()
    )


def test_too_many_pairs_are_refused_before_the_search(monkeypatch, rng):
    x = rng.random((4000, 3))
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "2e7")
    assert 0 < len(sparkmm.nearest(x, k=None, threshold=0.99999)) < 10_000
    monkeypatch.setattr(output, "computed", lambda _: pytest.fail("The search began."))
    with pytest.raises(
        sparkmm.TooLargeError, match=r"By a sample of \d+ rows.* about 15,996,000 pairs, which take 192 MB"
    ):
        sparkmm.nearest(x, k=None, threshold=0)
    with pytest.raises(sparkmm.TooLargeError, match="would give about 16,000,000 pairs"):
        sparkmm.nearest(x, k=10**6)


def test_too_many_pairs_in_rows_that_the_sample_missed(monkeypatch, rng):
    x = np.vstack([np.eye(2)[[0] * 3000], np.eye(2)[[1]]])
    monkeypatch.setenv("SPARKMM_DRIVER_BYTES", "2e7")
    monkeypatch.setattr(output, "random_ids", lambda *_: np.array([3000]))
    with pytest.raises(sparkmm.TooLargeError, match="has found more than 36 MB of pairs"):
        sparkmm.nearest(x, k=None, threshold=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": None}, "Give k, a threshold or both"),
        ({"k": 0}, "k must be a whole number"),
        ({"metric": "l2"}, "metric must be one of"),
        ({"threshold": 80}, "lies from -1 to 1"),
        ({"threshold": -1, "metric": "euclidean"}, "is at least 0"),
        ({"threshold": float("nan")}, "finite number"),
        ({"recall": 95}, "recall must be a fraction"),
        ({"delta": 1}, "delta must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sparkmm.UsageError, match=message):
        sparkmm.nearest(np.eye(3), **options)


def test_what_cannot_be_searched_or_kept(tmp_path):
    with pytest.raises(sparkmm.DataError, match="NaN in row 1"):
        sparkmm.nearest([[1, 2], [np.nan, 1]])
    with pytest.raises(sparkmm.UsageError, match="random combinations"):
        sparkmm.nearest(sparkmm.sketch(np.eye(3), 2))
    with pytest.raises(sparkmm.UsageError, match="would look like one with the value 0"):
        sparkmm.nearest(np.eye(3)).write(tmp_path / "pairs.npy")
    with pytest.raises(TypeError, match="to_pandas"):
        pickle.dumps(sparkmm.nearest(np.eye(3)))


def test_the_view_shows_the_first_rows_by_label():
    found = sparkmm.nearest(pd.DataFrame([[1.0, 0], [4, 3]], ["<b>", "plain"]), threshold=0.5)
    assert repr(found) == "<Neighbours: 2 pairs, the best 10 by cosine of at least 0.5, exact>"
    assert "<th>plain</th><td>&lt;b&gt; (0.8)</td>" in found._repr_html_()
