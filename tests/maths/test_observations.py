"""A grid's rows are observations: its ids name them, and neither gaps nor repeats change a statistic."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.metrics.pairwise import cosine_similarity

import sparkmm
from sparkmm.cli import main
from sparkmm.distributed import passes
from sparkmm.io import exports
from sparkmm.maths.coverage import Coverage
from tests.support import assert_close, distance, scattered, skewed

IDS = {
    "from 1": np.arange(1, 201),
    "every other": np.arange(0, 400, 2),
    "as Spark numbers partitions": (np.arange(200) // 50 << 33) + np.arange(200) % 50,
}
VISITS = pd.DataFrame({"id": [7, 8, 7, 9], "weight": [9.0, 2, 8, 4], "height": [7.5, 3.5, 9.5, 1.5]})


def grid(ids, x):
    return pd.DataFrame(x).add_prefix("x").assign(id=ids)


def ranked(M, k, diagonal):
    """What top_k gives, without starting Spark for its DataFrame."""
    source, encode = exports.encoded(M._largest(k, diagonal)._labelled, ranked=True)
    return encode(passes.gather(source)).to_pandas()


@given(st.lists(st.integers(0, 40) | st.integers(2**62, 2**62 + 5), min_size=1), st.lists(st.integers(0, 45)))
def test_ids_and_their_ranks(ids, others):
    coverage, distinct = Coverage.of(np.array(ids)), sorted(set(ids))
    assert coverage.ids().tolist() == distinct
    assert (coverage.repeated is None) == (len(distinct) == len(ids))
    asked = np.array(ids + others)
    assert coverage.ranks(asked).tolist() == [distinct.index(i) if i in distinct else -1 for i in asked.tolist()]
    assert coverage.count_below(asked).tolist() == [sum(j < i for j in distinct) for i in asked.tolist()]


@pytest.mark.parametrize("ids", list(IDS.values()), ids=list(IDS))
def test_statistics_see_only_the_rows_that_a_table_has(rng, ids):
    x = rng.normal(50, 2, (200, 4))
    A = sparkmm.matrix(grid(ids, x).sample(frac=1, random_state=0, ignore_index=True))
    assert A.shape == (ids[-1] + 1, 4)
    R = sparkmm.correlation(A)
    assert_close(R, np.corrcoef(x, rowvar=False))
    assert_close(sparkmm.covariance(A), np.cov(x, rowvar=False))
    assert (R.observations, R.samples) == (200, 200)
    assert "200 observations named by the column 'id'" in repr(R)

    found, expected = sparkmm.pca(A, 2), PCA(2).fit(x)
    assert found.observations == 200
    assert_close(found.mean, expected.mean_)
    assert_close(found.explained_variance, expected.explained_variance_)
    assert_close(found.explained_variance_ratio, expected.explained_variance_ratio_)
    scores = found.transform(A).to_pandas()
    assert scores.index.tolist() == ids.tolist()
    assert_close(np.abs(scores), np.abs(expected.transform(x)))
    assert_close(found.U.to_pandas() * found.s, scores)
    assert_close(sparkmm.covariance(found.transform(A)), np.diag(expected.explained_variance_))


@pytest.mark.parametrize("method", ["dkm", "hybrid", "select", "countsketch"])
def test_a_sampled_statistic_is_that_of_the_same_rows_without_ids(rng, method):
    x = skewed(rng, 200, 5) + 50
    options = {"method": method, "samples": 100, "rng": 3}
    found = sparkmm.covariance(grid(IDS["as Spark numbers partitions"], x), **options)
    assert_close(found, sparkmm.covariance(x, **options))
    assert found.check().frobenius == pytest.approx(distance(found, np.cov(x, rowvar=False)))


def test_a_sampled_product_is_planned_from_the_rows_that_are_there(rng):
    x = skewed(rng, 3000, 40)
    A = sparkmm.matrix(grid(np.arange(3000) << 30, x))
    for options in ({"method": "hybrid"}, {"method": "dkm", "probabilities": "uniform"}):
        found = sparkmm.gram(A, samples=200, rng=1, **options)
        assert_close(found, sparkmm.gram(x, samples=200, rng=1, **options))


def test_gaps_are_zeros_under_a_declared_shape_and_in_entries():
    full = np.array([[0.0, 0], [1, 5], [0, 0], [4, 2], [0, 0]])
    declared = sparkmm.covariance(sparkmm.matrix(grid([1, 3], full[[1, 3]]), shape=(5, 2)))
    assert_close(declared, np.cov(full, rowvar=False))
    assert declared.observations == 5
    entries = pd.DataFrame({"row": [1, 1, 3, 3], "column": [0, 1, 0, 1], "value": [1.0, 5, 4, 2]})
    assert_close(sparkmm.covariance(entries), np.cov(full[:4], rowvar=False))


def test_a_row_of_zeros_that_a_table_has_is_an_observation():
    x = np.array([[0.0, 0], [1, 5], [4, 2], [0, 0]])
    assert_close(sparkmm.covariance(grid([3, 5, 8, 20], x)), np.cov(x, rowvar=False))


def test_products_still_pair_rows_by_id():
    a, b = grid([0, 2, 5], [[1.0], [2], [3]]), grid([1, 2, 5], [[10.0], [100], [1000]])
    A = sparkmm.matrix(a)
    assert_close(sparkmm.multiply(A.T, b), [[3200]])
    assert_close(A.to_pandas(), [[1], [0], [2], [0], [0], [3]])
    P = sparkmm.multiply(A, sparkmm.matrix(b).T)
    assert_close(P, np.outer([1, 0, 2, 0, 0, 3], [0, 10, 100, 0, 0, 1000]))
    assert_close(P.factors[0] @ P.factors[1], P)
    assert_close(P @ np.arange(6.0), P.to_numpy() @ np.arange(6.0))
    assert_close(np.arange(6.0) @ P, np.arange(6.0) @ P.to_numpy())
    assert_close(sparkmm.multiply(P, P), P.to_numpy() @ P.to_numpy())


def test_ids_match_a_pandas_index_whatever_their_size():
    ids = [5, 2**40, 7]
    other = pd.DataFrame({"y": [1.0, 10, 100]}, ids)
    assert_close(sparkmm.multiply(sparkmm.matrix(grid(ids, [[1.0], [2], [3]])).T, other), [[321]])


@pytest.mark.parametrize("ids", [[10, 20, 30], [10, 2**33, 2**62]])
def test_the_nearest_row_is_one_that_exists(ids):
    A = sparkmm.matrix(grid(ids, [[1, 0], [-1, 0.2], [-1, -0.5]]))
    found = ranked(sparkmm.cosine_similarity(A.T), 1, diagonal=False)
    assert found[["row", "column"]].to_numpy().tolist() == [[ids[0], ids[2]], [ids[1], ids[2]], [ids[2], ids[1]]]
    assert found["value"][0] == pytest.approx(-0.894427191)
    assert ranked(A @ A.T, 5, diagonal=True)["column"][:3].tolist() == ids
    assert ranked(A.T, 1, diagonal=True)["column"].tolist() == ids[:2]


def test_nothing_costs_by_the_largest_id(rng, tmp_path):
    ids, x = [0, 7, 2**20, 2**33], rng.normal(size=(4, 3))
    A = sparkmm.matrix(grid(ids, x))
    sparkmm.gram(A).to_pandas()  # so that importing is not measured
    tracemalloc.start()
    try:
        cosines = sparkmm.cosine_similarity(A.T)
        assert cosines.shape == (2**33 + 1, 2**33 + 1)
        assert_close(cosines.to_pandas().loc[ids, ids], cosine_similarity(x))
        assert cosines.check().frobenius < 1e-12
        assert_close(sparkmm.correlation(A.T).to_pandas(), np.corrcoef(x))
        assert_close((A @ sparkmm.matrix(x.T)).to_pandas(), x @ x.T)
        for M, values in [(A, x), (A.T, x.T)]:
            U, s, Vt = sparkmm.svd(M, 3)
            assert_close(U.to_pandas().to_numpy() * s @ Vt.to_pandas().to_numpy(), values)
            assert sparkmm.norm(M, 2) == pytest.approx(s[0])
        assert_close(np.abs(sparkmm.pca(A.T, 1).transform(A.T)), np.abs(PCA(1).fit_transform(x.T)))
        sparkmm.svd(A.T, 1).write(tmp_path / "factors")
        assert sparkmm.sketch(A.T, 5, rng=0).shape == (5, 2**33 + 1)
        cosines.write(tmp_path / "cosines.csv")
        assert_close(pd.read_csv(tmp_path / "cosines.csv", index_col=0).loc[ids], cosine_similarity(x))
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
    with pytest.raises(sparkmm.TooLargeError, match="relabel"):
        cosines.to_numpy()


def test_rows_that_share_a_name_stay_apart():
    genes = VISITS.assign(id=["g1", "g2", "g1", "g3"])
    for table, options in [(VISITS, {}), (VISITS, {"relabel": True}), (genes, {}), (genes, {"row": "id"})]:
        A = sparkmm.matrix(table, **options)
        assert A.row_labels.tolist() == table["id"].tolist()
        assert_close(A, VISITS[["weight", "height"]])
        assert sparkmm.covariance(A).to_pandas().loc["weight", "weight"] == pytest.approx(10.916666667)
    nearest = np.argmax(cosine_similarity(A.to_numpy()) - 2 * np.eye(4), axis=1)
    assert ranked(sparkmm.cosine_similarity(A.T), 1, diagonal=False)["column"].tolist() == genes["id"][nearest].tolist()


def test_a_sketch_keeps_rows_that_share_a_name_apart():
    """With so many rows in the sketch, no two of the rows fall together."""
    x = VISITS[["weight", "height"]].to_numpy()
    with pytest.warns(UserWarning, match="knows its rows by position"):
        assert_close(sparkmm.gram(sparkmm.sketch(VISITS, 10**6, rng=0)), x.T @ x)
    twice = sparkmm.sketch(VISITS, 10**6, offset=0, rng=0) + sparkmm.sketch(VISITS, 10**6, offset=4, rng=0)
    assert_close(sparkmm.gram(twice), 2 * x.T @ x)


def test_rows_that_stayed_apart_are_not_paired_as_if_by_id():
    a, b = grid([2, 0, 0], [[1.0], [2], [3]]), sparkmm.matrix(grid([0, 1, 2], [[1.0], [10], [100]]), shape=(3, 1))
    with pytest.raises(sparkmm.DataError, match=r"ids in 'id' repeat.*row='id'"):
        sparkmm.multiply(sparkmm.matrix(a).T, b)
    with pytest.warns(UserWarning, match="paired by position"):
        assert_close(sparkmm.multiply(sparkmm.matrix(a).T, b.to_numpy()), [[321]])
    with pytest.warns(UserWarning, match="were added up"):
        assert_close(sparkmm.multiply(sparkmm.matrix(a, row="id").T, b), [[105]])


def test_the_ranks_of_rows_that_share_a_name_can_be_written(tmp_path):
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    assert not main(f"cosine {tmp_path}/visits.csv --transpose --top-k 1 -o {tmp_path}/top.csv".split())
    assert pd.read_csv(tmp_path / "top.csv")["row"].tolist() == [7, 8, 7, 9]


def test_a_column_of_ids_that_becomes_values_is_named():
    for table in (VISITS[1:], VISITS.reset_index()):
        with pytest.warns(UserWarning, match="the column 'id' was read as values"):
            assert sparkmm.matrix(table, layout="grid").shape[1] == 3
        assert sparkmm.matrix(table, drop="id").shape[1] == 2


def test_repeated_ids_that_were_named_add_up_with_a_warning():
    with pytest.warns(UserWarning, match=r"1 row whose id an earlier row has too, such as 7.*4 rows became 3"):
        A = sparkmm.matrix(VISITS, row="id")
    assert_close(sparkmm.covariance(A), VISITS.groupby("id").sum().cov())
    assert_close(sparkmm.matrix(VISITS, drop="id"), VISITS[["weight", "height"]])  # as the warning advises


def test_a_format_that_fills_the_gaps_says_so(tmp_path):
    A = sparkmm.matrix(grid([1, 3], [[1.0, 5], [4, 2]]))
    for name in ("a.npy", "a.csv"):
        with pytest.warns(UserWarning, match="has 2 of the ids from 0 to 3"):
            A.write(tmp_path / name)
        assert_close(sparkmm.read(tmp_path / name), A)
    sparkmm.pca(A, 1).write(tmp_path / "pca", format="csv")
    assert sparkmm.read(tmp_path / "pca/scores.csv").row_labels.tolist() == [1, 3]


def test_a_command_says_which_rows_it_used(rng, tmp_path, capsys):
    x = rng.normal(50, 2, (200, 3))
    grid(IDS["from 1"], x).to_csv(tmp_path / "x.csv", index=False)
    assert not main(["pca", str(tmp_path / "x.csv"), "-k", "1"])
    assert "200 observations named by the column 'id'" in capsys.readouterr().out
    assert not main(["correlation", str(tmp_path / "x.csv"), "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["observations"], facts["id_column"]) == (200, "id")
    assert_close(facts["values"], np.corrcoef(x, rowvar=False))
    assert not main(["info", str(tmp_path / "x.csv")])
    assert "0 rows of zeros" in capsys.readouterr().out


def test_ranks_of_a_sampled_product_come_with_a_warning(rng, recwarn):
    x = skewed(rng, 500, 6)
    sparkmm.gram(x, method="exact")._largest(2, diagonal=True)
    assert not [w for w in recwarn if w.category is not ResourceWarning]  # PySpark 3.5 leaves sockets open
    with pytest.warns(UserWarning, match="ranks come from a sampled product"):
        sparkmm.gram(x, method="dkm", samples=50)._largest(2, diagonal=True)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array, lambda x: x.toarray()])
def test_a_sampled_cosine_of_a_column_with_itself_is_one(rng, form):
    x = sparse.hstack([scattered(rng, 400, 60, 0.02), sparse.csr_array((400, 1))])
    found = sparkmm.cosine_similarity(form(x), method="dkm", samples=10, rng=0)
    assert np.diag(found).tolist() == (abs(x).sum(axis=0) > 0).astype(float).tolist()
    assert np.count_nonzero(np.diag(found.factors[0] @ found.factors[1])) < 40  # most columns were never drawn


def test_advice_for_a_result_that_is_too_large_can_work():
    n = 100_000
    column = sparse.csr_array(np.ones((n, 1)))
    with pytest.raises(sparkmm.TooLargeError, match=r"80 GB.*Parquet") as refusal:
        sparkmm.multiply(column, column.T).to_numpy()
    assert "to_scipy" not in str(refusal.value)
    with pytest.raises(sparkmm.TooLargeError, match="to_scipy"):
        sparkmm.matrix(sparse.eye_array(n)).to_numpy()
