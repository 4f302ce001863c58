"""The public search for nearest rows."""

from __future__ import annotations

from typing import Any

from sparkmm.algorithms.nearest import finding, question
from sparkmm.api.nearest_result import Neighbours
from sparkmm.api.sketch import unsketched
from sparkmm.maths.streams import Rng


def nearest(
    A: Any,
    B: Any = None,
    *,
    k: int | None = 10,
    threshold: float | None = None,
    metric: str = "cosine",
    recall: float = 1.0,
    delta: float = 0.01,
    rng: Rng = None,
) -> Neighbours:
    """For each row of A, the nearest rows of B, or of A without that row itself. For columns, pass ``A.T``.

    Parameters
    ----------
    A, B : m x d and n x d
        Each a `Matrix`, or anything that `matrix` accepts. Columns that have labels are matched by them.
    k : int or None
        How many to find for each row. A tie goes to the earlier row. None gives all that pass the threshold.
    threshold : float
        Keep only pairs whose value is at least this, or for a distance at most this.
    metric : {"cosine", "dot", "correlation", "euclidean", "jaccard"}
        "euclidean" is a distance, so the least comes first. "jaccard" compares the sets of columns that are not
        zero. A row of zeros has a cosine and a Jaccard index of 0 with every row. A constant row has no
        correlation, and so is in no pair.
    recall : float
        Under 1, the search may leave candidates out, as long as it returns at least this share of the true pairs.
        Every value that it returns is still computed in full.
    delta : float
        The allowed chance that the true recall is under the result's ``recall``.
    rng : int or numpy.random.Generator
        Repeats a sampled search.

    Notes
    -----
    The exact search multiplies every pair of rows, or of sparse rows every pair that shares a column, and selects as
    it goes. A task holds up to 128 MiB of rows, and their working copies. A sampled search is tuned on random rows,
    and its result is checked against others that are solved exactly. If it falls short it works harder, or is exact.

    Examples
    --------
    >>> import sparkmm
    >>> sparkmm.nearest([[1, 0], [4, 3], [0, 2]], k=1).to_pandas()
       row  column  value  rank
    0    0       1    0.8     1
    1    1       0    0.8     1
    2    2       1    0.6     1
    """
    asked = question.parse(k=k, threshold=threshold, metric=metric, recall=recall, delta=delta, rng=rng)
    queries = unsketched(A, "list of nearest rows")[0]
    candidates = None if B is None else queries if B is A else unsketched(B, "list of nearest rows")[0]
    return Neighbours(finding.nearest(queries, candidates, asked))
