"""The SVD's methods against their theorems, and PCA against scikit-learn."""

import tracemalloc

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import linalg, sparse
from sklearn import decomposition

import sparkmm
from sparkmm.algorithms.request import SVD_METHODS
from sparkmm.algorithms.svd import sample, sweeping
from tests.support import assert_close, assert_svd, best_residual, dense, distance, rebuilt, scattered, skewed


def with_spectrum(rng, rows, values):
    size = len(values)
    left, right = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in (rows, size))
    return left * values @ right.T


@given(
    arrays.arrays(float, st.tuples(st.integers(1, 9), st.integers(1, 9)), elements=st.sampled_from([0, 0, 1, -2, 8.5])),
    st.sampled_from([np.asarray, sparse.csr_array]),
    st.sampled_from(["auto", "randomized"]),
    st.data(),
)
def test_any_small_matrix(x, form, method, data):
    k = data.draw(st.integers(1, min(x.shape)))
    assert_svd(sparkmm.svd(form(x), k, method=method, rng=0), x, k)


SPECTRA = {
    "flat": np.ones(200),
    "slow": np.arange(1, 201) ** -0.3,
    "harmonic": 1 / np.arange(1, 201),
    "steep": 10.0 ** -np.linspace(0, 90, 200),
    "a step at k": np.where(np.arange(200) < 10, 1.0, 0.6),
    "a plateau past k": np.where(np.arange(200) < 60, np.linspace(1, 0.7, 200), 0.01),
    "one giant": np.append(1e9, np.arange(1, 200) ** -0.5),
}


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_within_one_percent_for_any_spectrum(rng, spectrum, method):
    x = with_spectrum(rng, 600, SPECTRA[spectrum])
    for seed, A in enumerate([x, x.T]):
        assert_svd(sparkmm.svd(A, 10, method=method, rng=seed), A, 10)


@pytest.mark.parametrize("strength", [100, 300])
def test_directions_that_the_sample_misses_are_found(rng, strength):
    x = linalg.block_diag(rng.normal(size=(4000, 150)), strength * np.eye(10))
    assert_svd(sparkmm.svd(x, 10, method="randomized", samples=25, rng=0), x, 10)


@pytest.mark.filterwarnings("error")
def test_a_tighter_request_takes_more_passes(rng):
    x = with_spectrum(rng, 600, SPECTRA["slow"])
    best = best_residual(x, 10)
    loose, tight = (sparkmm.svd(x, 10, method="randomized", rtol=rtol, rng=0) for rtol in (0.1, 1e-9))
    assert tight.residual <= best * (1 + 1e-9) < loose.residual <= best * 1.1
    assert loose.passes < tight.passes
    found = sparkmm.svd(x, 10, method="randomized", eps=1e-5, rng=0)
    assert found.residual**2 - best**2 <= found.excess_bound**2 <= 1e-5 * np.sum(x**2)


@pytest.mark.parametrize("samples", [3, 20, 400])
def test_both_linear_time_inequalities_hold_on_every_sample(rng, samples):
    x, k = skewed(rng, 300, 12, rank=5), 3
    X, values, sharp = sparkmm.matrix(x), np.linalg.svd(x, compute_uv=False), []
    for seed in range(60):
        found = sparkmm.svd(X, k, method="linear", samples=samples, rng=seed)
        gram = sparkmm.gram(X, method="dkm", samples=samples, rng=seed).to_numpy()  # the same draws
        assert_close(found.s**2, np.linalg.eigvalsh(gram)[::-1][:k])
        left, error = x - rebuilt(found), x.T @ x - gram
        excesses = np.sum(left**2) - np.sum(values[k:] ** 2), np.linalg.norm(left, 2) ** 2 - values[k] ** 2
        assert excesses[0] <= 2 * np.sqrt(k) * np.linalg.norm(error)
        assert excesses[1] <= 2 * np.linalg.norm(error, 2)
        assert found.residual == pytest.approx(np.linalg.norm(left))
        assert excesses[0] <= found.excess_bound**2
        wrong = x - x @ np.eye(12, k) @ np.eye(k, 12)
        sharp.append(np.sum(wrong**2) - np.sum(values[k:] ** 2) > 2 * np.sqrt(k) * np.linalg.norm(error))
    assert samples < 400 or all(sharp)  # directions that ignore the sample break it


def test_eps_sizes_the_sample(rng):
    x, eta = skewed(rng, 300, 12), 1 + np.sqrt(2 * np.log(100))
    for ord, factor in [("fro", 3), (2, 1)]:
        found = sparkmm.svd(x, 3, method="linear", eps=0.2, ord=ord, rng=0)
        assert found.samples == np.ceil(4 * factor * eta**2 / 0.2**2)
        assert np.linalg.norm(x - rebuilt(found), ord) ** 2 <= best_residual(x, 3) ** 2 + 0.2 * np.sum(x**2)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, np.transpose])
def test_constant_time(rng, form):
    x = form(with_spectrum(rng, 400, np.append([10, 8, 6], np.full(27, 0.3))))
    found = sparkmm.svd(x, 3, method="constant", samples=(400_000, 300_000), rng=0)
    assert found.residual == pytest.approx(distance(x, rebuilt(found)))
    assert 0 < found.residual**2 - best_residual(x, 3) ** 2 <= found.excess_bound**2 < 0.2 * np.sum(dense(x) ** 2)
    assert_close(found.s, [10, 8, 6], 0.01)


def test_the_cut_off_depends_on_the_norm(rng):
    """The second value holds 0.4% of the squared norm: over ε/(100k), and under ε/100."""
    x = with_spectrum(rng, 400, np.append([1, 0.004**0.5], np.full(8, 1e-3)))
    ranks = [len(sparkmm.svd(x, 4, method="constant", eps=0.8, samples=5000, ord=ord, rng=0).s) for ord in ("fro", 2)]
    assert ranks == [2, 1]
    with pytest.raises(sparkmm.DataError, match="leaves no singular value"):
        sparkmm.svd(np.eye(300), 1, method="constant", eps=5, samples=5000, rng=0)


def test_a_sample_too_large_for_one_decomposition(monkeypatch, rng):
    x = skewed(rng, 300, 40)
    direct = sparkmm.svd(x, 3, method="linear", samples=200, rng=0)
    monkeypatch.setattr(sample, "_MOST_DIRECT", 10)
    assert_close(sparkmm.svd(x, 3, method="linear", samples=200, rng=0).Vt, direct.Vt, 1e-6)


@pytest.mark.parametrize("method", SVD_METHODS)
def test_a_wide_sparse_matrix_needs_no_square_array(rng, method):
    x = sparse.random_array((200, 70_000), density=1e-3, rng=rng, format="csr")
    tracemalloc.start()
    found = sparkmm.svd(x, 5, method=method, rng=0)
    assert (found.U.shape, found.Vt.shape) == ((200, 5), (5, 70_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 70_000 * 8 / 2
    best = np.sqrt(np.linalg.eigvalsh((x @ x.T).toarray())[:-5].sum())
    assert best * (1 - 1e-12) <= found.residual <= 1.02 * best


@pytest.mark.parametrize("method", SVD_METHODS)
def test_more_values_than_the_rank(rng, method):
    x = rng.normal(size=(10, 2)) @ rng.normal(size=(2, 6))
    for k in (1, 5):
        U, s, Vt = found = sparkmm.svd(x, k, method=method, rng=0)
        kept = min(k, 2) if method == "constant" else k
        assert (U.shape, s.shape, Vt.shape) == ((10, kept), (kept,), (kept, 6))
        assert found.residual == pytest.approx(distance(x, rebuilt(found)), abs=1e-6 if method == "rounded" else 1e-9)
    assert not np.isnan(rebuilt(sparkmm.svd(0 * x, 2, method=method))).any()
    for k, message in [(0, "k must be a whole number"), (7, "only 6 singular values")]:
        with pytest.raises(sparkmm.UsageError, match=message):
            sparkmm.svd(x, k, method=method)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("method", SVD_METHODS)
def test_extreme_scales(rng, method, scale):
    x = skewed(rng, 100, 6)
    found, plain = (sparkmm.svd(A, 2, method=method, rng=0) for A in (scale * x, x))
    assert_close(found.s / scale, plain.s, 1e-6 if method == "rounded" else 1e-8)
    assert_close(found.U, plain.U, 1e-6 if method == "rounded" else 1e-7)
    assert found.residual / scale == pytest.approx(plain.residual)


def test_signs_and_labels(rng):
    table = pandas.DataFrame(skewed(rng, 30, 4), [f"r{i}" for i in range(30)], list("abcd"))
    found, negated = sparkmm.svd(table, 2), sparkmm.svd(-table, 2, method="randomized")
    axes = found.Vt.to_pandas()
    assert (axes.max(axis=1) == axes.abs().max(axis=1)).all()
    assert_close(negated.Vt, found.Vt)
    assert_close(negated.U, -found.U.to_numpy())
    assert (list(axes.columns), list(found.U.row_labels)) == (list(table.columns), list(table.index))
    assert list(sparkmm.svd(table.T, 2).U.row_labels) == list(table.columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dkm"}, "method must be one of"),
        ({"rtol": 0.1, "eps": 0.1}, "one of rtol and eps"),
        ({"method": "linear", "rtol": 0.1}, "cannot check rtol"),
        ({"method": "linear", "eps": 0.1, "samples": 5}, "one of eps and samples"),
        ({"samples": (5, 5)}, "Only the method 'constant'"),
        ({"method": "constant", "samples": (5, 0)}, "samples must be"),
        ({"ord": 2}, "ord applies"),
        ({"method": "linear", "ord": "nuc"}, "ord must be"),
    ],
)
def test_senseless_options(options, message):
    with pytest.raises(sparkmm.UsageError, match=message):
        sparkmm.svd(np.eye(3), 1, **options)


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(200, 40), (30, 90)])
def test_pca_agrees_with_scikit_learn(rng, shape, form, method):
    x, new = (dense(scattered(rng, rows, shape[1], 0.4)) for rows in (shape[0], 7))
    x[:, 0] += 100
    x[::9] = new[2] = 0
    theirs = decomposition.PCA(3, svd_solver="full").fit(x)
    found = sparkmm.pca(form(x), 3, method=method, rtol=1e-13, rng=0)
    assert_svd(found, x - x.mean(axis=0), 3)
    signs = np.sign(np.sum(found.Vt.to_numpy() * theirs.components_, axis=1))
    assert_close(found.mean, theirs.mean_)
    assert_close(found.explained_variance, theirs.explained_variance_)
    assert_close(found.explained_variance_ratio, theirs.explained_variance_ratio_)
    assert_close(found.transform(form(new)), theirs.transform(new) * signs, 1e-5)
    assert_close(found.transform(form(x)), found.U.to_numpy() * found.s)


@pytest.mark.parametrize("method", SVD_METHODS)
def test_pca_of_columns_with_a_mean_of_a_billion(rng, method):
    x = skewed(rng, 500, 8, rank=2) + 1e9
    centred = x - 1e9 - (x - 1e9).mean(axis=0)
    for form in (np.asarray, sparse.csr_array):
        found = sparkmm.pca(form(x), 2, method=method, rng=0)
        assert found.residual == pytest.approx(distance(centred, rebuilt(found)))
        assert found.residual < (1.5 if method == "constant" else 1.01) * best_residual(centred, 2)


@pytest.mark.parametrize("accuracy", ["rtol", "tol"])
def test_pca_never_densifies_a_sparse_matrix(monkeypatch, rng, accuracy):
    x = sparse.random_array((20_000, 5000), density=1e-3, rng=rng, format="csr")
    sweep, swept = sweeping.sweep, []
    monkeypatch.setattr(sweeping, "sweep", lambda source, *rest: swept.append(source.is_sparse) or sweep(source, *rest))
    tracemalloc.start()
    assert sparkmm.pca(x, 3, rng=0, **{accuracy: 0.01}).U.to_numpy().shape == (20_000, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5000 * 8 / 10
    assert set(swept) == ({True} if accuracy == "rtol" else set())  # to a tol, it is multiplied on the driver


def test_transform_matches_columns_by_label(rng):
    table = pandas.DataFrame(skewed(rng, 30, 3) + 4, columns=list("abc"))
    found = sparkmm.pca(table, 2)
    assert_close(found.transform(table[["c", "a", "b"]]), found.transform(table.to_numpy()))
    with pytest.raises(sparkmm.DataError, match="lack the columns 'b'"):
        found.transform(table[["c", "a"]])
    with pytest.raises(sparkmm.DataError, match="4 columns, and the fitted ones had 3"):
        found.transform(np.ones(4))
    entries = pandas.DataFrame({"row": [0, 2], "column": ["c", "a"], "value": [5.0, 6.0]})
    assert_close(found.transform(entries), found.transform([[0, 0, 5], [0, 0, 0], [6, 0, 0]]))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, np.transpose])
def test_norms(rng, form):
    x = rng.normal(size=(300, 90))
    for ord in ("fro", 2):
        assert sparkmm.norm(form(1e200 * x), ord) == pytest.approx(1e200 * np.linalg.norm(x, ord), rel=1e-7)
        assert sparkmm.norm(form(0 * x), ord) == 0


def test_transform_takes_one_row_in_any_form(rng):
    table = pandas.DataFrame(skewed(rng, 30, 3), columns=list("abc"))
    found = sparkmm.pca(table, 2)
    expected = found.transform(table.to_numpy())[4]
    for row in (table.iloc[4], table.iloc[4][::-1], table.iloc[4].tolist(), table.to_numpy()[4]):
        assert_close(found.transform(row), expected)
    with pytest.raises(sparkmm.DataError):
        found.transform([[1, 2, 3], [1]])
