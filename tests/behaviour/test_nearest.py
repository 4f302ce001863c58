"""Nearest rows by every route, and the largest entries of a product by the same search."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparkmm
from sparkmm import limits
from sparkmm.algorithms import exact, top_k
from sparkmm.algorithms.nearest import problem, routes, sampled, sides
from sparkmm.cli import main
from sparkmm.distributed import ranged
from sparkmm.maths import ranking
from tests.neighbours import METRICS, assert_same, brute_force, clusters, tied_rows
from tests.support import as_distributed, scattered, skewed


@pytest.fixture
def taken(monkeypatch):
    """The routes that searches take. Each runs in tasks, however small it is."""
    found, route = [], routes.route
    monkeypatch.setattr(routes, "QUICK_SECONDS", 0)
    monkeypatch.setattr(routes, "route", lambda posed: found.append(route(posed)) or found[-1])
    return found


@pytest.fixture
def small_tasks(monkeypatch):
    """No more than a few dozen rows fit a task, and none are brought to the driver."""
    monkeypatch.setattr(sides, "TILE_BYTES", 4000)
    monkeypatch.setattr(sides, "at_hand", lambda source: source)


@pytest.mark.parametrize("metric", METRICS)
def test_any_partitioning_gives_the_answer_of_brute_force(metric, by_ids, taken, engine, rng):
    x = tied_rows(rng, 150)
    found = sparkmm.nearest(by_ids(x.astype(float), 7, rng.permutation(150)), k=4, metric=metric)
    assert_same(found, brute_force(x, k=4, metric=metric))
    assert (taken, found.engine) == (["by queries"], engine)


@pytest.mark.parametrize(("metric", "is_sparse"), list(zip(METRICS, [False, True, True, False, True], strict=True)))
@pytest.mark.usefixtures("small_tasks")
def test_tiles_meet_when_neither_side_fits_a_task(metric, is_sparse, taken, monkeypatch, rng):
    monkeypatch.setattr(problem, "_SPARSE_TERM_SECONDS", 0)
    x = tied_rows(rng, 90)
    X = as_distributed(sparkmm.matrix(sparse.csr_array(x) if is_sparse else x))
    options = {"k": None, "threshold": 0.5} if metric == "jaccard" else {"k": 3}
    assert_same(sparkmm.nearest(X, metric=metric, **options), brute_force(x, metric=metric, **options))
    assert taken == ["in meetings"]


@pytest.mark.usefixtures("small_tasks")
def test_tasks_read_a_large_file_of_candidates_for_themselves(taken, tmp_path, monkeypatch, rng):
    monkeypatch.setattr(
        routes, "_SHUFFLE_SECONDS_PER_BYTE", 1.0
    )  # so that a cluster does not shuffle to share the work
    x = skewed(rng, 90, 6)
    np.save(tmp_path / "x.npy", x)
    X = sparkmm.read(tmp_path / "x.npy")
    assert ranged.tasks_can_read(X._view.source)
    assert sparkmm.nearest(X).to_pandas().equals(sparkmm.nearest(as_distributed(X)).to_pandas())
    assert_same(sparkmm.nearest(X), brute_force(x))
    assert taken[:2] == ["by queries", "in meetings"]


@pytest.mark.parametrize("metric", ["dot", "euclidean"])
def test_a_few_queries_go_to_the_candidates(metric, by_ids, taken, monkeypatch, rng):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 1000)
    a, b = tied_rows(rng, 5), tied_rows(rng, 200)
    found = sparkmm.nearest(a, by_ids(b.astype(float), 5, rng.permutation(200)), k=20, metric=metric)
    assert_same(found, brute_force(a, b, 20, metric=metric))
    assert taken == ["by candidates"]


@pytest.mark.usefixtures("taken")
def test_rows_of_zeros_that_are_not_stored_are_met(by_ids, monkeypatch, rng):
    monkeypatch.setattr(sides, "at_hand", lambda source: source)
    x = -abs(tied_rows(rng, 40))
    X = by_ids(x.astype(float), 3, np.flatnonzero(x.any(axis=1)), shape=x.shape)
    assert_same(sparkmm.nearest(X, k=3, metric="euclidean"), brute_force(x, k=3, metric="euclidean"))


@pytest.mark.usefixtures("taken")
def test_a_seed_gives_the_same_sampled_search_on_each_engine(by_ids, monkeypatch, rng):
    monkeypatch.setattr(sampled, "FEWEST_SECONDS", 0)
    x = clusters(rng, 1600, spread=1)
    found = sparkmm.nearest(by_ids(x, 3), recall=0.8, rng=5)
    monkeypatch.setattr(routes, "QUICK_SECONDS", 100)
    expected = sparkmm.nearest(x, recall=0.8, rng=5)
    assert (found.method, found.recall, expected.engine) == ("sampled", expected.recall, "local")
    assert found.to_pandas().equals(expected.to_pandas())


def test_a_sampled_search_through_meetings(taken, monkeypatch, rng):
    monkeypatch.setattr(sampled, "FEWEST_SECONDS", 0)
    x = clusters(rng, 1600, 4, spread=1)
    monkeypatch.setattr(sides, "TILE_BYTES", x.nbytes * 1.2)
    monkeypatch.setattr(sides, "at_hand", lambda source: source)
    found = sparkmm.nearest(as_distributed(sparkmm.matrix(x)), k=3, recall=0.7, rng=5)
    assert (found.method, taken) == ("sampled", ["in meetings"])
    both = found.to_pandas().merge(brute_force(x, k=3), on=["row", "column"])
    assert found.recall <= len(both) / 4800 < 1


def test_a_large_result_stays_with_the_engine(taken, engine, tmp_path, monkeypatch, rng):
    frame = pd.DataFrame(skewed(rng, 200, 4), [f"row {i:03}" for i in range(200)])
    expected = sparkmm.nearest(frame).to_pandas()
    monkeypatch.setattr(limits, "computed_bytes", lambda: 20_000)
    found = sparkmm.nearest(frame)
    assert (len(found), "row 000" in found._repr_html_()) == (2000, False)
    found.write(tmp_path / "pairs")
    tables = [pd.read_parquet(tmp_path / "pairs"), found.to_pandas()]
    for table in tables + ([found.to_dataframe().toPandas()] if engine == "spark" else []):
        assert_same(table.sort_values(["row", "rank"]), expected)
    assert len(taken) == 2


def test_costly_rows_are_shared_among_the_tasks(taken, engine, tmp_path, monkeypatch, rng):
    """The first tenth of the rows has nearly all the entries."""
    x = sparse.vstack([scattered(rng, 100, 20_000, 0.01), scattered(rng, 900, 20_000, 0.0001)])
    stream = routes._dealt(sparkmm.matrix(x)._view.source, 4, sparkmm.engine.Placement.ANYWHERE)
    shares = sparkmm.engine.collect(stream.map_partitions(lambda part: [sum(b.data.nnz for b in part)]), what="adding")
    assert (len(shares), sum(shares)) == (4, x.nnz)
    assert max(shares) < 0.3 * x.nnz


def cut_by_hand(product, k, diagonal):
    """`top_k` of the product once it has been formed."""
    formed = sparkmm.matrix(product.to_scipy() if product.is_sparse else np.nan_to_num(product.to_numpy(), nan=-9))
    return formed._largest(k, diagonal).to_scipy()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", ["gram", "cosine_similarity", "covariance", "correlation"])
def test_top_k_of_a_large_product_is_a_search(name, is_sparse, monkeypatch, rng):
    x = scattered(rng, 30, 300, 0.3) if is_sparse else skewed(rng, 30, 300)
    expected = cut_by_hand(getattr(sparkmm, name)(x, method="exact"), 3, False)
    monkeypatch.setattr(exact, "summable", lambda *_: False)
    monkeypatch.setattr(limits, "computed_bytes", lambda: 200_000)
    product = getattr(sparkmm, name)(x, method="exact")
    monkeypatch.setattr(ranking, "largest", lambda *_: pytest.fail("A block of the product was cut."))
    monkeypatch.setattr(top_k, "_of_rows", lambda *_: pytest.fail("The product was formed."))
    found = product._largest(3, False).to_scipy()
    assert found.indices.tolist() == expected.indices.tolist()
    np.testing.assert_allclose(found.data, expected.data, rtol=1e-12)


@pytest.mark.parametrize("command", ["gram", "cosine", "correlation", "multiply --transpose-a {0}"])
def test_the_flag_top_k_does_not_form_a_large_product(command, tmp_path, capsys, monkeypatch, rng):
    x = sparse.coo_array(scattered(rng, 12, 200, 0.5))
    pd.DataFrame({"row": x.row, "column": [f"c{j:03}" for j in x.col], "value": x.data}).to_csv(
        tmp_path / "x.csv", index=False
    )

    def run(out):
        line = f"{command} {{0}} --top-k 2 --no-diagonal --seed 1 --json -o {tmp_path}/{out}".format(tmp_path / "x.csv")
        assert main(line.split()) == 0
        return json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / out)

    formed_facts, formed = run("formed.csv")
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 100_000)
    monkeypatch.setattr(exact, "product", lambda *_: pytest.fail("The product was formed."))
    facts, found = run("searched.csv")
    pd.testing.assert_frame_equal(found, formed)
    assert facts.keys() == formed_facts.keys()
    assert {name for name in facts if facts[name] != formed_facts[name]} <= {"seconds", "output", "passes", "engine"}


def test_the_command(on_connect, request, tmp_path, capsys, monkeypatch):
    tmp_path = request.getfixturevalue("server").home if on_connect else tmp_path  # where relative paths are
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("name,x,y\neast,1,0\nnorth,0,1\n")
    (tmp_path / "b.csv").write_text("place,y,x\nsteep,4,3\nflat,3,4\n")
    assert main("nearest a.csv b.csv --row-a name --row-b place".split()) == 0
    assert "east: flat (0.8), steep (0.6)" in capsys.readouterr().out
    assert main("nearest b.csv --row place -k all --threshold 2 --metric euclidean -o out.csv --json".split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["pairs"], facts["recall"], facts["method"], facts["k"]) == (2, 1, "exact", None)
    assert pd.read_csv("out.csv").round(3).to_numpy().tolist() == [
        ["flat", "steep", 1.414, 1],
        ["steep", "flat", 1.414, 1],
    ]
    assert main("nearest b.csv --row place --transpose -k 1".split()) == 0
    assert "y: x (0.96)" in capsys.readouterr().out
    for flags, message in [("-o out.npy", "value 0"), ("-k all", "Give k"), ("--row-b name", "only one was given")]:
        assert main(f"nearest missing.csv {flags}".split()) == 2
        assert message in capsys.readouterr().err
