import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from sklearn.linear_model import LinearRegression, Ridge

import sparkmm
from sparkmm.maths import triangles
from sparkmm.maths.exact_products import Factor
from tests.support import as_distributed, assert_close, assert_qr, scattered, skewed, with_condition


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(triangles, "_PIECE_ROWS", 37)
    monkeypatch.setattr(triangles, "_PIECE_BYTES", 0)
    monkeypatch.setattr(triangles, "_WINDOW_BYTES", 0)


@pytest.mark.parametrize("condition", [1, 24, 60, 1e3, 1e8, 1e12, 1e14, 1e18])
def test_q_is_orthonormal_at_any_condition(rng, condition):
    x = with_condition(rng, 3000, 40, condition)
    found = sparkmm.qr(as_distributed(sparkmm.matrix(x)))
    assert found.passes == 1
    assert_qr(found, x)
    if condition == 1e12:  # the plain formula fails
        plain = linalg.solve_triangular(found.R.to_numpy(), x.T, trans="T").T
        assert np.linalg.norm(plain.T @ plain - np.eye(40), 2) > 1e-7


@pytest.mark.parametrize(
    ("condition", "change"), [(10, None), (1e12, None), (1e6, "rotated"), (10, "one huge row"), (10, "zero column")]
)
def test_a_gram_matrix_is_used_only_where_it_is_safe(monkeypatch, rng, condition, change):
    """Of 20 windows, only the first takes reflections, unless the rows change or lack rank."""
    x, windows, add = with_condition(rng, 20 * 111, 20, condition), [], triangles.Triangle._add
    if change == "rotated":
        x[1000:] = with_condition(rng, len(x) - 1000, 20, condition)
    x[1000] *= 1e9 if change == "one huge row" else 1
    x[:, 3] *= change != "zero column"

    def counting(self, rows, is_triangle=False):
        windows.append(0 if is_triangle else len(rows) / 111)
        add(self, rows, is_triangle)

    monkeypatch.setattr(triangles.Triangle, "_add", counting)
    found = sparkmm.qr(x)
    assert (round(sum(windows)) == 1) == (change is None)
    assert_qr(found, x)


def test_a_close_fit_keeps_its_small_residual(rng):
    x, noise = rng.normal(size=(3000, 10)), 1e-9 * rng.normal(size=3000)
    expected = np.linalg.lstsq(x, noise, rcond=None)[1][0] ** 0.5
    assert sparkmm.lstsq(x, x @ np.arange(10) + noise).residual == pytest.approx(expected, 1e-5)


def test_q_does_not_depend_on_how_its_rows_are_cut(rng):
    x = with_condition(rng, 300, 30, 1e12)
    Q = sparkmm.qr(x).Q
    assert_close(np.vstack([Q[[row]].to_numpy() for row in range(0, 300, 7)]), Q.to_numpy()[::7], 1e-13)
    directions = np.linalg.inv(np.linalg.qr(x, "r"))
    for cancellation, agrees in [(1e12, True), (1, False)]:
        forwards, backwards = Factor(directions, cancellation), Factor(directions[::-1], cancellation)
        assert (np.abs(forwards.after(x) - backwards.after(x[:, ::-1])).max() < 1e-13) == agrees


@given(st.integers(0, 99), st.integers(1, 90), st.integers(1, 9), st.integers(0, 9), st.booleans(), st.booleans())
def test_any_shape_rank_and_units(seed, rows, columns, rank, is_sparse, has_units):
    rng = np.random.default_rng(seed)
    x = rng.integers(-1, 2, (rows, rank)) @ rng.integers(-1, 2, (rank, columns)).astype(float)
    x *= 10.0 ** rng.integers(-150, 150, columns) if has_units else 1
    assert_qr(sparkmm.qr(sparse.csr_array(x) if is_sparse else x), x)


def test_the_factors_keep_labels_and_ids(rng):
    table = pd.DataFrame(skewed(rng, 4, 2), columns=["x", "y"]).assign(id=[3, 5, 9, 2**40])
    Q, R = sparkmm.qr(table)
    assert list(Q.to_pandas().index) == [3, 5, 9, 2**40]
    assert list(R.column_labels) == ["x", "y"]
    assert_close(Q.to_pandas() @ R.to_numpy(), table[["x", "y"]])


@given(st.integers(0, 99), st.integers(1, 90), st.integers(1, 8), st.integers(0, 8), st.booleans(), st.booleans())
def test_the_fit_is_the_one_of_least_norm(seed, rows, columns, rank, is_sparse, intercept):
    rng = np.random.default_rng(seed)
    x = rng.integers(-1, 2, (rows, rank)) @ rng.integers(-2, 3, (rank, columns)).astype(float)
    y = rng.integers(-1, 2, (rows, 2)).astype(float)
    found = sparkmm.lstsq(*(map(sparse.csr_array, (x, y)) if is_sparse else (x, y)), intercept=intercept)
    left, right = (z - intercept * z.mean(axis=0) for z in (x, y))
    expected, _, true_rank, _ = np.linalg.lstsq(left, right, rcond=1e-11)
    np.testing.assert_allclose(found.x, expected, atol=1e-9)
    np.testing.assert_allclose(found.intercept, intercept * (y - x @ expected).mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(found.residual, np.linalg.norm(left @ expected - right, axis=0), atol=1e-9)
    assert (found.rank, found.observations) == (true_rank, rows)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [1e-3, 50.0])
@pytest.mark.parametrize("rows", [4, 200])
def test_ridge_is_that_of_scikit_learn(rng, rows, ridge, intercept):
    x, y = skewed(rng, rows, 6)[:, [0, 1, 2, 3, 4, 5, 5]] + 2, rng.normal(size=rows)
    model = Ridge(ridge, fit_intercept=intercept, solver="svd").fit(x, y)
    found = sparkmm.lstsq(x, y, ridge=ridge, intercept=intercept)
    assert_close(found.x, model.coef_, 1e-8)
    assert found.intercept == pytest.approx(model.intercept_)
    assert found.residual == pytest.approx(np.linalg.norm(model.predict(x) - y))


def test_the_condition_number_is_not_squared(rng):
    x, truth = with_condition(rng, 2000, 10, 1e9), rng.normal(size=10)
    assert_close(sparkmm.lstsq(x, x @ truth).x, truth, 1e-6)
    assert np.abs(np.linalg.solve(x.T @ x, x.T @ (x @ truth)) - truth).max() > 1e-2


def test_units_and_large_means_do_not_change_the_rank(rng):
    plain, units = np.round(rng.normal(size=(500, 4)) * 1024) / 1024, np.array([2.0**-60, 1, 2.0**60, 1])
    y = plain @ [1, 2, 3, 4] + 5
    found = sparkmm.lstsq(plain * units + np.array([0, 0, 0, 2**30]), y, intercept=True)
    assert found.rank == 4
    assert_close(found.x * units, [1, 2, 3, 4])
    summed = np.column_stack([plain[:, :2] / 3 + 1e6, plain[:, :2].sum(axis=1) / 3 + 2e6])
    assert sparkmm.lstsq(summed, y, intercept=True).rank == 2


def test_rows_are_paired_by_id_and_those_without_a_partner_are_named(rng):
    table = pd.DataFrame(skewed(rng, 30, 3), np.arange(30) * 7, ["x", "y", "target"])
    expected = LinearRegression().fit(table.iloc[5:25, :2], table["target"].iloc[5:25])
    for A in (table.iloc[:25, :2], table.iloc[:25, :2].reset_index(names="id")):
        with pytest.warns(UserWarning, match="leaves out 5 of A and 5 of B"):
            found = sparkmm.lstsq(A, table["target"].iloc[:4:-1], intercept=True)
        assert_close(found.to_pandas().loc[["x", "y"], "target"], expected.coef_)
    with pytest.raises(sparkmm.DataError, match="cannot be paired"):
        sparkmm.lstsq(A, np.ones(24))


def test_rows_that_were_dropped_are_never_mispaired(rng):
    x = skewed(rng, 40, 2)
    y = x @ [2.0, -1.0]
    x[3, 0] = y[20] = np.nan
    A, b = (sparkmm.matrix(z, missing="drop") for z in (x, y))
    assert_close(sparkmm.lstsq(A, b).x[:, 0], [2, -1])
    assert sparkmm.lstsq(A, b).observations == 38
    with pytest.raises(sparkmm.DataError, match="has left out rows of one operand"):
        sparkmm.multiply(A.T, b)
    y[20] = x[20] @ [2.0, -1.0]
    for target in (y, pd.Series(y, rng.permutation(40))):  # an array's rows go by position, with or without a gap
        assert_close(sparkmm.lstsq(A, target).x, [2, -1])
        assert_close(A[target > 0], x[(y > 0) & ~np.isnan(x[:, 0])])
    assert_close(sparkmm.lstsq(sparkmm.matrix(pd.DataFrame(x), missing="drop"), y).x, [2, -1])


@pytest.mark.parametrize("hold", [np.asarray, pd.DataFrame])
def test_slices_of_rows_without_ids_pair_by_position(rng, hold):
    x = rng.normal(size=(50, 1))
    A = sparkmm.matrix(hold(x))
    assert_close(sparkmm.lstsq(A[:-1], A[1:]).x, x[:-1].T @ x[1:] / np.sum(x[:-1] ** 2))
    assert_close(A[:-1].T @ A[1:], x[:-1].T @ x[1:])
    assert sparkmm.pca(A[5:], 1).to_pandas().index[0] == (5 if hold is pd.DataFrame else 0)


def test_the_rounding_of_float32_adds_nothing_to_the_rank(rng):
    x = rng.normal(size=(500, 3)).astype(np.float32)
    found = sparkmm.lstsq(np.column_stack([x, x[:, 0] + x[:, 1]]), rng.normal(size=500))
    assert (found.rank, np.abs(found.x).max() < 1) == (3, True)


def test_an_empty_row_of_a_sparse_matrix_is_an_observation(rng):
    x, y = scattered(rng, 100, 4), rng.normal(size=100) + 3
    found = sparkmm.lstsq(as_distributed(sparkmm.matrix(x)), y, intercept=True)
    assert_close(found.x, LinearRegression().fit(x.toarray(), y).coef_)
    assert found.passes == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sparkmm.lstsq(np.ones((3, 2)), np.ones(4)), "A has 3 rows and B has 4"),
        (lambda: sparkmm.lstsq(np.ones((3, 2)), np.ones(3), ridge=-1), "ridge must be"),
        (lambda: sparkmm.lstsq(np.ones((3, 2)), np.ones(3), intercept="yes"), "intercept must be"),
        (lambda: sparkmm.qr(np.ones((0, 2))), "has no values"),
        (lambda: sparkmm.qr(sparse.eye_array(10**6, format="csr")), "Take fewer columns"),
        (lambda: sparkmm.qr(np.full((9, 2), 1.7e308)), "overflows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sparkmm.SparkMMError, match=message):
        call()
