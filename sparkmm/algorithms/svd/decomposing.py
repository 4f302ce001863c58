"""One SVD or PCA from start to end: turn the matrix tall, run the method, and count what it took."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sparkmm import limits, text
from sparkmm.algorithms import from_summaries, product
from sparkmm.algorithms.request import ASKED_FOR, RankRequest
from sparkmm.algorithms.svd import auto, constant, from_sample, gram, imputing, linear, randomized
from sparkmm.algorithms.svd.imputing import Imputed
from sparkmm.algorithms.svd.problem import Found, Tall
from sparkmm.distributed import first_read, gaps, reads, shuffle
from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.source import Presence, View, engine_used
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import iteration, subspace
from sparkmm.maths.gram_totals import Columns

_NAMED = {
    "exact": gram.exactly,
    "rounded": gram.in_float32,
    "randomized": randomized.decompose,
    "linear": linear.decompose,
    "constant": constant.decompose,
}


@dataclass(frozen=True)
class Decomposed:
    """``tall`` has only the rows and columns that are ``present``. It is the matrix's transpose if ``flipped``."""

    present: Presence
    tall: Tall
    flipped: bool
    found: Found
    request: RankRequest
    passes: int
    engine: str
    imputed: Imputed | None = None  # where values were unknown, in which case ``tall`` has its rows


def svd(whole: View, k: int, asked: RankRequest, opening_passes: int) -> Decomposed:
    # Past the number of rows that a grid has, the vectors need the gaps between its ids to be orthonormal in.
    needs_gaps = k > min(gaps.observed(whole).shape) and not any(ids and ids.is_thin for ids in whole.present)
    present = (None, None) if needs_gaps else whole.present
    view = gaps.closed(whole, *present)
    _require_rank(view.shape, k)
    rows, columns = view.shape
    flipped = columns > rows
    if asked.method not in ("linear", "constant") and max(rows, columns) <= 2 * min(rows, columns):
        flipped = view.transposed  # nearly square, so not worth a shuffle
    view = view.T if flipped else view
    tall = Tall(shuffle.by_terms(view, view))
    with reads.counting() as seen:
        found = _run(tall, k, asked)
    passes = opening_passes + view.source.times_read(seen)
    return Decomposed(present, tall, flipped, found, asked, passes, engine_used(seen, view.source))


def pca(A: Labelled, k: int, asked: RankRequest, opening_passes: int, is_scaled: bool) -> Decomposed:
    view = gaps.observed(A.view)
    _require_rank(view.shape, k)
    if view.shape[0] < 2:
        raise DataError("PCA needs at least 2 rows, and the matrix has 1.")
    with reads.counting() as seen:
        rows = shuffle.by_rows(view)
        imputed = imputing.with_means(rows) if A.has_unknowns else None
        tall = Tall(View(rows if imputed is None else imputed.rows), is_centred=True, is_scaled=is_scaled)
        found = _run(tall, k, asked)
    passes = opening_passes + view.source.times_read(seen)
    return Decomposed(A.view.present, tall, False, found, asked, passes, engine_used(seen, view.source), imputed)


def early_work(asked: RankRequest, columns: Columns, is_scaled: bool = False) -> first_read.Work | None:
    """What can be done during the read that finds the shape of an RDD or a DataFrame."""
    if asked.method not in ("auto", "exact", "rounded") or asked.samples is not None:
        return None
    if is_scaled and asked.method == "rounded":
        return None
    # The long factor is computed later, and must come from the same rows.
    return product.early_gram(
        asked.method, columns, asked.seed, gram.may_round(asked) and not is_scaled, needs_ids=True
    )


def _require_rank(shape: tuple[int, int], k: int) -> None:
    if k > min(shape):
        raise UsageError(f"k is {k:,}, but a {text.shape(shape)} matrix has only {min(shape):,} singular values.")


def _run(tall: Tall, k: int, asked: RankRequest) -> Found:
    limits.require_room(
        8.0 * iteration.WORK_BLOCKS * tall.given.shape[1] * sum(subspace.sizes(k)),
        f"{text.count(k, 'singular vector')} and their work space",
        "Ask for fewer, or read the matrix with relabel=True if most of its indices are unused.",
    )
    rows = from_sample.summarised_rows(tall) if asked.samples is None else None
    if rows is not None and rows.fit.is_whole and asked.method in ("auto", "exact"):
        reason = from_summaries.EXACT if asked.method == "auto" else ASKED_FOR
        return gram.from_gram(from_sample.scatter(rows, tall.is_scaled), None, tall, k, asked, reason)
    if rows is not None and asked.method == "auto":
        if (found := from_sample.decompose(rows, tall.is_scaled, k, asked)) is not None:
            return found
        asked = replace(asked, delta=(1 - from_sample.SHARE_OF_DELTA) * asked.delta)
    if asked.method == "randomized" and asked.tol is not None and asked.samples is None:
        return auto.by_iterating(tall, k, asked, ASKED_FOR)
    if asked.method != "auto":
        return _NAMED[asked.method](tall, k, asked, ASKED_FOR)
    if asked.samples is not None:
        return randomized.decompose(tall, k, asked, "samples were given, and this method starts from a sample")
    return auto.decompose(tall, k, asked)
