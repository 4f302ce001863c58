"""The public products."""

from __future__ import annotations

from typing import Any

from sparkmm import estimator, operands, planning, request
from sparkmm.engine import jobs
from sparkmm.errors import UsageError
from sparkmm.inputs import matrix
from sparkmm.maths.streams import Rng
from sparkmm.planning import Plan
from sparkmm.request import Probabilities, Repetitions, Request
from sparkmm.results import Product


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
        Each a `Matrix`, or anything that `matrix` accepts.
    rtol : float
        Keep ‖error‖ ≤ rtol·‖AB‖, in the Frobenius norm, by a bound estimated from the sample.
        The default accuracy, at 0.01.
    eps : float
        Instead keep ‖error‖ ≤ eps·‖A‖‖B‖, by a proven bound.
    samples : int
        Instead use this many terms per repetition.
    delta : float
        The allowed chance of missing the accuracy or the error bounds.
    method : {"auto", "exact", "dkm", "hybrid"}
        "dkm" samples column-row pairs. "hybrid" sums the strong directions and heavy terms exactly and
        samples the rest. "auto" takes the cheapest that meets the request.
    probabilities : {"optimal", "left", "right", "uniform"} or array of n numbers
        How "dkm" draws terms.
    repetitions : int or "auto"
        Independent estimates, among which a vote picks the result. "auto" takes the number that
        reaches ``delta`` with the fewest draws.
    rng : int or numpy.random.Generator
        With the same method, one seed gives the same result under any partitioning.

    Notes
    -----
    "exact" makes one pass. Sampling makes one for the norms, which each `Matrix` keeps, and a fetch of
    the drawn rows; "hybrid" first fetches a small pilot, and ``rtol`` fetches again if it must grow
    the sample. A task holds a few blocks and one m x p partial result.

    Examples
    --------
    >>> import numpy as np, sparkmm
    >>> X = np.random.default_rng(0).random((50_000, 20))
    >>> P = sparkmm.multiply(X.T, X[:, :5], method="hybrid", rtol=0.01, rng=7)
    >>> P.shape, P.check().relative < 0.01
    ((20, 5), True)
    """
    asked = request.parse(
        rtol=rtol,
        eps=eps,
        samples=samples,
        delta=delta,
        method=method,
        probabilities=probabilities,
        repetitions=repetitions,
        rng=rng,
    )
    return run(_operands(A, B, asked), asked)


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
    asked = request.parse(
        rtol=rtol,
        eps=eps,
        samples=samples,
        delta=delta,
        method=method,
        probabilities=probabilities,
        repetitions=repetitions,
        rng=rng,
    )
    A = matrix(A)
    return run(_operands(A.T, A, asked), asked)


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
    both = _operands(A, B, asked)
    return planning.describe(both.a, both.b, asked)


def _operands(A: Any, B: Any, asked: Request) -> operands.Operands:
    both = operands.match(*operands.as_matrices(A, B))
    count = max(both.a.shape[0], both.b.shape[0])
    if asked.given is not None and len(asked.given) != count:
        raise UsageError(f"probabilities has {len(asked.given):,} numbers, but the product has {count:,} terms.")
    return both


def run(both: operands.Operands, asked: Request) -> Product:
    a, b = both.a, both.b
    with jobs.counting_reads() as reads:
        method, reason = planning.choose(a, b, asked)
        outcome = estimator.exact(a, b, reason) if method == "exact" else estimator.sampled(a, b, asked, method, reason)
    passes = max(reads[id(a.source)], reads[id(b.source)])
    # A distributed result reads the operand that it is cut from when it is used.
    deferred = not outcome.value.source.near and (a.transposed or b.transposed or not passes)
    passes = 1 if outcome.method == "exact" and not passes else passes + deferred * (outcome.method != "exact")
    return Product(outcome, (a, b), both.axes, asked, passes)
