"""The public products."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

from sparkmm import estimator, onepass, opening, operands, order, planning, request
from sparkmm.engine import gaps, jobs, products
from sparkmm.engine.source import View
from sparkmm.errors import DataError, UsageError
from sparkmm.maths.streams import Rng
from sparkmm.outcomes import Accuracy, Exact, Outcome
from sparkmm.planning import Plan
from sparkmm.request import Probabilities, Repetitions, Request
from sparkmm.results import Product
from sparkmm.sketches import Sketch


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
    method : {"auto", "exact", "dkm", "hybrid", "select", "countsketch", "gaussian"}
        "dkm" samples column-row pairs. "hybrid" sums the strong directions and heavy terms exactly and
        samples the rest. "auto" takes the cheapest of these that meets the request. The last three read
        their input once: "select" takes the sample of "dkm" with reservoirs, and the others multiply sketches.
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
    asked = request.of_call(locals())
    return _run(A, B, asked)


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
    A, opening_passes = opening.opened(A, lambda: onepass.early_work(asked))
    return _run(A.T, A, asked, opening_passes)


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
    both, _ = _operands(A, B, asked)
    return planning.describe(both.a, both.b, asked)


def _is_sketched(A: Any, B: Any) -> tuple[bool, bool]:
    """Whether each operand is a sketch of the product's terms."""
    return isinstance(A, Sketch) and A._view.transposed, isinstance(B, Sketch) and not B._view.transposed


def _operands(A: Any, B: Any, asked: Request) -> tuple[operands.Operands, int]:
    """Also the passes that it took to make them."""
    if any(_is_sketched(A, B)):
        raise UsageError(
            "A sketch's rows are random combinations, which pair only with those of another sketch, as in "
            "multiply(S1.T, S2). That needs no plan. To use a sketch as a plain matrix, pass its to_numpy()."
        )
    left, right, opening_passes = operands.as_matrices(A, B)
    both = operands.match(left, right)
    asked.require_terms(max(both.a.shape[0], both.b.shape[0]))
    if asked.family == "uniform":  # which would draw from the gaps between ids too
        a, b = gaps.without_absent_terms(both.a, both.b)
        both = dataclasses.replace(both, a=a, b=b)
    return both, opening_passes


def _run(A: Any, B: Any, asked: Request, opening_passes: int = 0) -> Product:
    if all(_is_sketched(A, B)):
        return _of_sketches(A, B, asked)
    both, more_passes = _operands(A, B, asked)
    a, b = both.a, both.b

    def truth() -> View:
        return products.product(a, b)

    with jobs.counting_reads() as reads:
        outcome = completed(estimate(a, b, asked), a, b, truth)
    made = passes(outcome, opening_passes + more_passes, max(map(reads.of, (a.source, b.source))), a, b)
    return Product(outcome, truth, both.axes, asked, made, both.present)


def estimate(a: View, b: View, asked: Request) -> Outcome | Exact:
    method, reason = planning.choose(a, b, asked)
    if method == "exact":
        return Exact(reason)
    if method in request.ONE_PASS:
        return onepass.run(a, b, asked, reason)
    return estimator.sampled(a, b, asked, method, reason)


def completed(found: Outcome | Exact, a: View, b: View, truth: Callable[[], View]) -> Outcome:
    if isinstance(found, Outcome):
        return found
    return Outcome(truth(), lambda: (a, b), Accuracy, found.method, found.reason, products.term_count(a, b))


def passes(outcome: Outcome, opening_passes: int, reads: int, a: View, b: View) -> int:
    """A distributed result reads the operand that it is cut from when it is used, and that is counted too."""
    if outcome.method in request.ONE_PASS:  # whose pass may have been the one that opened the operand
        return max(opening_passes + reads, 1)
    if outcome.method == "exact":
        return opening_passes + max(reads, 1)
    return opening_passes + reads + (not outcome.value.source.near and (a.transposed or b.transposed or not reads))


def _of_sketches(A: Sketch, B: Sketch, asked: Request) -> Product:
    left, right = A._contents, B._contents
    left.require_like(right, "multiply")
    order.check_pairing(left.unordered, right.unordered)
    given = asked.eps, asked.samples, asked.family, asked.repetitions, asked.explicit_rtol
    if given != (None, None, "optimal", 1, False) or asked.method not in ("auto", A.kind):
        raise UsageError("The sketches' size has settled the method and the accuracy, so only delta can be given.")

    def truth() -> NoReturn:
        raise DataError("A product of sketches cannot be checked, as the matrices that were sketched are not kept.")

    scale, reason = left.norm * right.norm, "the operands are sketches"
    outcome = onepass.of_sketches([left.block, right.block], scale, left.projection, asked.delta, reason)
    asked = dataclasses.replace(asked, seed=A.seed)
    return Product(outcome, truth, (left.columns, right.columns), asked, 0)
