"""The public products."""

from __future__ import annotations

from typing import Any

from sparkmm.algorithms import product, request
from sparkmm.algorithms.request import Probabilities, Repetitions
from sparkmm.api import matrices, sketch
from sparkmm.api.plans import Plan
from sparkmm.api.product_result import Product
from sparkmm.maths.streams import Rng


def multiply(
    A: Any,
    B: Any,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """The product A·B, as accurate as asked. AᵀB is ``multiply(A.T, B)``.

    Parameters
    ----------
    A, B : m x n and n x p
        Each a `Matrix`, or anything that `matrix` accepts. Or ``S1.T`` and ``S2``, for two sketches.
    rtol : float
        Keep ‖error‖ ≤ rtol·‖AB‖, in the Frobenius norm, by a bound estimated from the sample.
        The default accuracy, at 0.01.
    eps : float
        Instead keep ‖error‖ ≤ eps·‖A‖‖B‖, by a proven bound.
    samples : int
        Instead use this many terms per repetition.
    delta : float
        The allowed chance of missing the accuracy or the error bounds.
    method : {"auto", "exact", "rounded", "dkm", "hybrid", "streamed", "select", "countsketch", "gaussian"}
        "rounded" adds every term, in float32. "dkm" samples column-row pairs. "hybrid" sums the strong directions
        and heavy terms exactly and samples the rest, and "streamed" does so in one pass. "auto" takes the cheapest
        of these that meets the request. The last three need no pilot, and read their input once: "select" takes
        the sample of "dkm" with reservoirs, and the others multiply sketches.
    probabilities : {"optimal", "left", "right", "uniform"} or array of n numbers
        How "dkm" draws terms.
    repetitions : int or "auto"
        Independent estimates, among which a vote picks the result. "auto" takes the number that
        reaches ``delta`` with the fewest draws.
    rng : int or numpy.random.Generator
        With the same method, one seed gives the same result under any partitioning.

    Notes
    -----
    "exact", "rounded" and "streamed" make one pass. "dkm" and "hybrid" make one for the norms, which each `Matrix`
    keeps, and a fetch of the drawn rows. "hybrid" first fetches a small pilot, and ``rtol`` fetches again if it must
    grow the sample. A task holds a few blocks and one m x p partial result.

    Examples
    --------
    >>> import numpy as np, sparkmm
    >>> X = np.random.default_rng(0).random((50_000, 20))
    >>> P = sparkmm.multiply(X.T, X[:, :5], method="hybrid", rtol=0.01, rng=7)
    >>> P.shape, P.check().relative < 0.01
    ((20, 5), True)
    """
    asked = request.of_call(locals())
    return sketch.multiplied(A, B, asked)


def gram(
    A: Any,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    samples: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    probabilities: Probabilities = "optimal",
    repetitions: Repetitions = 1,
    rng: Rng = None,
) -> Product:
    """AᵀA, the inner products of A's columns. The options are those of `multiply`.

    The result is symmetric, and takes half the arithmetic of a general product.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.gram([[1, 2], [3, 4]]).to_numpy()
    array([[10., 14.],
           [14., 20.]])
    """
    asked = request.of_call(locals())
    if isinstance(A, sketch.Sketch):
        return sketch.multiplied(A.T, A, asked)
    rows, opening_passes = matrices.opened(A, lambda: product.early_work(asked))
    return Product(product.multiply(rows.T, rows, asked, opening_passes))


def plan(A: Any, B: Any, **options: Any) -> Plan:
    """What ``multiply(A, B, **options)`` would do, and why. For a Gram matrix, ``plan(A.T, A)``.

    It may fetch a pilot of a few hundred rows, which the product then reuses, and counts the entries of
    a sparse matrix if that has not been done.

    Examples
    --------
    >>> import numpy as np, sparkmm
    >>> sparkmm.plan(np.ones((3, 100)), np.ones((100, 2))).method
    'exact'
    """
    asked = request.parse(**options)
    left, right, _ = sketch.plain_operands(A, B)
    both = product.matched(left, right, asked)
    return Plan._of(product.plan(both.a, both.b, asked))
