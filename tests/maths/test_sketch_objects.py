"""Sketches that are made apart, added, multiplied and saved."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sparkmm
from sparkmm.maths.sketches import KINDS
from tests.support import assert_close, distance, scattered, skewed

SAVED = Path(__file__).parents[1] / "io/sketches"


@given(st.sampled_from(KINDS), st.booleans(), st.integers(1, 29), st.integers(1, 50), st.integers(0, 2**32))
def test_the_sketches_of_pieces_add_up_to_that_of_the_whole(kind, is_sparse, cut, size, seed):
    x = scattered(np.random.default_rng(seed), 30, 4, 0.5)
    x = x if is_sparse else x.toarray()
    whole = sparkmm.sketch(x, size, kind=kind, offset=0, rng=seed)
    pieces = [sparkmm.sketch(x[low:high], size, kind=kind, offset=low, rng=seed) for low, high in [(cut, 30), (0, cut)]]
    assert_close(sum(pieces), whole)
    assert sparkmm.gram(sum(pieces)).proven_bound == pytest.approx(sparkmm.gram(whole).proven_bound)
    assert whole.is_sparse == (is_sparse and kind == "countsketch")
    assert_close(whole + whole, 2 * whole.to_numpy())
    assert sparkmm.gram(whole + whole).proven_bound == pytest.approx(4 * sparkmm.gram(whole).proven_bound)


@pytest.mark.parametrize("kind", KINDS)
def test_two_made_apart_multiply(rng, kind):
    a = skewed(rng, 400, 4)
    b = a[:, :2] + 1
    P = sparkmm.sketch(a, 300, kind=kind, rng=3).T @ sparkmm.sketch(b, 300, kind=kind, rng=3)
    assert_close(P, sparkmm.multiply(a.T, b, method=kind, samples=300, rng=3))
    assert distance(P, a.T @ b) < P.error_bound
    assert (P.method, P.samples, P.seed, P.passes) == (kind, 300, 3, 0)
    with pytest.raises(sparkmm.DataError, match="cannot be checked"):
        P.check()


def test_labelled_rows_are_known_by_their_labels(rng):
    table = pandas.DataFrame(skewed(rng, 20, 2), [f"user {i}" for i in range(20)], ["x", "y"])
    whole = sparkmm.sketch(table, 8, rng=1)
    assert_close(sparkmm.sketch(table[10:], 8, rng=1) + sparkmm.sketch(table[9::-1], 8, rng=1), whole)
    assert sparkmm.gram(whole).row_labels.tolist() == ["x", "y"]
    with pytest.raises(sparkmm.DataError, match="text labels"):
        whole.T @ sparkmm.sketch(table.to_numpy(), 8, rng=1)
    assert_close(whole + sparkmm.sketch(table[["y", "x"]], 8, rng=1), whole + whole)
    with pytest.raises(sparkmm.DataError, match="only one has 'y'"):
        whole + sparkmm.sketch(table[["x"]], 8, rng=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("films", [[30, 7, 7, 12], ["c", "a", "a", "b"]])
def test_pieces_of_a_table_of_entries_may_have_different_columns(kind, films):
    table = pandas.DataFrame({"row": [1, 1, 2, 3], "column": films, "value": [1.0, 2, 3, 4]})
    whole, early, late = (
        sparkmm.sketch(sparkmm.matrix(part, relabel=True), 5, kind=kind, rng=1)
        for part in (table, table[:2], table[2:])
    )
    assert_close(early + late, whole)
    assert (early + late).column_labels.tolist() == whole.column_labels.tolist()


@pytest.mark.filterwarnings("error")
def test_a_forgotten_offset_gets_a_warning(tmp_path):
    sparkmm.sketch(np.eye(3), 4, rng=1).write(tmp_path / "first.sketch")
    first = sparkmm.read(tmp_path / "first.sketch")
    with pytest.warns(UserWarning, match="offset"):
        first + sparkmm.sketch(np.eye(3), 4, rng=1)
    assert_close(first + sparkmm.sketch(np.eye(3), 4, offset=0, rng=1), 2 * first.to_numpy())


@pytest.mark.parametrize(
    "use",
    [
        sparkmm.covariance,
        sparkmm.correlation,
        sparkmm.cosine_similarity,
        sparkmm.norm,
        lambda S: sparkmm.svd(S, 1),
        lambda S: sparkmm.pca(S, 1),
        lambda S: S.T @ np.eye(8),
        lambda S: np.eye(8) @ S,
        lambda S: S + np.eye(8),
        lambda S: np.eye(8) + S,
    ],
)
def test_a_sketch_is_not_taken_for_its_data(use):
    with pytest.raises(sparkmm.UsageError, match="to_numpy"):
        use(sparkmm.sketch(np.eye(8), 8, rng=1))


@pytest.mark.parametrize(
    ("change", "named"), [({"rng": 2}, "seeds"), ({"size": 9}, "sizes"), ({"kind": "gaussian"}, "kinds")]
)
def test_sketches_that_do_not_go_together_are_refused(change, named):
    S, other = (sparkmm.sketch(np.eye(8), **{"size": 8, "rng": 1} | more) for more in ({}, change))
    for combine in (lambda: S + other, lambda: S.T @ other, lambda: sparkmm.multiply(S.T, other)):
        with pytest.raises(sparkmm.DataError, match=f"different {named}"):
            combine()


def test_other_misuses_are_refused():
    S = sparkmm.sketch(np.eye(8), 8, rng=1)
    with pytest.raises(sparkmm.UsageError, match="another sketch"):
        sparkmm.multiply(S.T, np.eye(8))
    with pytest.raises(sparkmm.UsageError, match="only delta"):
        sparkmm.gram(S, rtol=0.01)
    with pytest.raises(sparkmm.DataError, match="8 and 3 columns"):
        S + sparkmm.sketch(np.eye(3), 8, offset=8, rng=1)
    with pytest.raises(sparkmm.TooLargeError, match="sketch of"):
        sparkmm.sketch(np.eye(8), 10**12, kind="gaussian")


def test_the_sketching_matrix_is_never_stored():
    """It would be 10¹¹ x 10¹²."""
    entries = pandas.DataFrame({"row": [5, 10**12 - 1], "column": [0, 1], "value": [2.0, 3.0]})
    assert_close(sparkmm.gram(sparkmm.sketch(entries, 10**11, rng=0)), np.diag([4, 9]))


def saved_examples():
    values = np.arange(12.0).reshape(6, 2)
    return {
        "countsketch": sparkmm.sketch(sparse.csr_array(values), 4, offset=10, rng=7),
        "gaussian": sparkmm.sketch(pandas.DataFrame(values, list("abcdéf"), ["x", "y"]), 4, kind="gaussian", rng=7),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_sketch_saved_in_format_1_still_goes_with_new_ones(tmp_path, kind):
    made = saved_examples()[kind]
    made.write(tmp_path / "new.sketch")
    for path in (SAVED / f"{kind}-1.sketch", tmp_path / "new.sketch"):
        opened = sparkmm.read(path)
        assert_close(opened + made, 2 * made.to_numpy())
        assert (opened.T @ made).proven_bound == pytest.approx(sparkmm.gram(made).proven_bound)
        assert opened.is_sparse == made.is_sparse


def test_a_damaged_or_newer_sketch_is_refused(tmp_path):
    (tmp_path / "cut.sketch").write_bytes((SAVED / "gaussian-1.sketch").read_bytes()[:-40])
    with pytest.raises(sparkmm.DataError, match=r"cut\.sketch is not a whole sketch"):
        sparkmm.read(tmp_path / "cut.sketch")
    np.savez(tmp_path / "newer.npz", sparkmm_sketch=np.frombuffer(json.dumps({"version": 2}).encode(), np.uint8))
    with pytest.raises(sparkmm.DataError, match="format version 2"):
        sparkmm.read(tmp_path / "newer.npz")
