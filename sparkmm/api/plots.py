"""The functions of `sparkmm.plots`."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms import hybrid
from sparkmm.api import matrices, products
from sparkmm.api.matrices import Matrix
from sparkmm.api.pca_result import PCA
from sparkmm.api.product_result import Product
from sparkmm.api.svd_result import SVD
from sparkmm.distributed import norm_pass, operands, terms
from sparkmm.errors import DataError, UsageError
from sparkmm.maths.weights import WeightIndex


def _axes(ax: Any, **settings: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise UsageError("Plots need matplotlib. Run `pip install matplotlib`.") from None
        ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
    ax.set(**settings)
    return ax


def _percent(value: float, _: Any) -> str:
    return text.percent(value)


def _indexes(A: Any, B: Any) -> tuple[Any, Any, dict[str, WeightIndex]]:
    if B is None:
        B = Matrix(matrices.labelled(A))
        A = B.T
    left, right, _ = matrices.both_opened(A, B)
    both = operands.match(left, right)
    found = {"hybrid": hybrid.weigh(both.a, both.b).index, "dkm": terms.optimal(both.a, both.b).index}
    if not found["dkm"].total:
        raise DataError("Every term of the product is zero, so there is nothing to plot.")
    return Matrix(left), Matrix(right), found


def weights(A: Any, B: Any = None, *, ax: Any = None) -> Any:
    """The heaviest terms of A·B, or of AᵀA without B. The steeper the fall, the more sampling by weight gains.

    It makes the passes that the method "hybrid" would, and the matrices keep what those find.
    """
    ax = _axes(ax, xscale="log", yscale="log", xlabel="term, heaviest first", ylabel="share of the total weight")
    *_, found = _indexes(A, B)
    curves = {"as they are": found["dkm"]} | ({} if found["hybrid"] is found["dkm"] else {"deflated": found["hybrid"]})
    for name, index in curves.items():
        heaviest = index.heaviest.weights
        ax.plot(np.arange(1, len(heaviest) + 1), heaviest / found["dkm"].total, label=name)
    ax.axhline(1 / found["dkm"].heaviest.nonzero, color="grey", linestyle=":", label="if all were equal")
    ax.legend()
    return ax


def error(A: Any, B: Any = None, *, ax: Any = None) -> Any:
    """The root-mean-square relative error to expect of A·B, or of AᵀA without B, at each number of samples.

    The curves come from the variance formula and one small sample. The hybrid's is an upper limit.
    """
    ax = _axes(ax, xscale="log", yscale="log", xlabel="samples", ylabel="expected relative error")
    A, B, found = _indexes(A, B)
    trial = products.multiply(A, B, method="hybrid", samples=2048, rng=0)
    norm = trial._outcome.accuracy().norm or norm_pass.frobenius(trial._view.source)
    if norm <= trial.error_bound or not norm:
        raise DataError("The product is too small beside its terms for a sample to find its size.")
    sizes = np.unique(np.geomspace(64, max(128, found["dkm"].heaviest.nonzero), 60).astype(int))
    ax.plot(sizes, np.sqrt(max(0.0, (found["dkm"].total / norm) ** 2 - 1) / sizes), label="dkm")
    index = found["hybrid"]
    sizes = sizes[sizes < index.heaviest.nonzero]
    heavy = np.array([index.heavy_count(size) for size in sizes], int)
    ax.plot(sizes, index.tails[heavy] / norm / np.sqrt(sizes - heavy), label="hybrid")
    ax.yaxis.set_major_formatter(_percent)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def vote(P: Product, *, ax: Any = None) -> Any:
    """Each repetition's distance from the others. The winner has a majority within the least distance."""
    if not isinstance(P, Product) or P.selection is None:
        raise UsageError("There is no vote to plot. Pass a sampled Product that has repetitions above 1.")
    ax = _axes(ax, xlabel="repetition", ylabel="distance from each other one")
    found = P.selection
    own, other = np.nonzero(~np.eye(P.repetitions, dtype=bool))
    for name, which in [("others", own != found.winner), ("winner", own == found.winner)]:
        ax.plot(own[which], found.distances[own[which], other[which]], "o", alpha=0.7, label=name)
    ax.axhline(found.radius, color="grey", linestyle=":", label="within this, a vote")
    ax.set_ylim(bottom=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def spectrum(found: SVD, *, ax: Any = None) -> Any:
    """The singular values of an `SVD`, or the share of the variance that each axis of a `PCA` explains."""
    if not isinstance(found, SVD):
        raise UsageError(f"spectrum plots the result of svd or pca, not {type(found).__name__}.")
    is_pca = isinstance(found, PCA)
    values = found.explained_variance_ratio if isinstance(found, PCA) else found.s
    ax = _axes(ax, xlabel="component", ylabel="share of the variance" if is_pca else "singular value")
    ax.plot(np.arange(len(values)), values, "o-")
    if 0 < 30 * values[-1] < values[0]:
        ax.set_yscale("log")
    if is_pca:
        ax.yaxis.set_major_formatter(_percent)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax
