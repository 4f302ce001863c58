"""A sketch that users hold: it adds to others, multiplies with them, and can be saved."""

from __future__ import annotations

import dataclasses
import os
import warnings
from typing import Any, NoReturn

from sparkmm import checks, engine, text
from sparkmm.algorithms import product, request
from sparkmm.algorithms import sketch as method
from sparkmm.algorithms.product import Multiplied
from sparkmm.algorithms.request import Request
from sparkmm.api import matrices
from sparkmm.api.matrices import Matrix
from sparkmm.api.product_result import Product
from sparkmm.distributed import memory, observations, order, reads, shuffle, sketching
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.sketch_contents import Contents
from sparkmm.distributed.source import View, engine_used
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import sketches, streams
from sparkmm.maths.sketches import Projection
from sparkmm.maths.streams import Rng


def _without_repeated_labels(rows: Axis, offset: int | None) -> Axis:
    """Rows with the same id would add up in a sketch, so rows that share a label are known by position."""
    if rows.labels is None or len(set(rows.labels.tolist())) == len(rows.labels):
        return rows
    if offset is None:
        warnings.warn(
            "Some rows share a label, so this sketch knows its rows by position. It goes only with other sketches that "
            "do: leave out their ids with drop= (--drop). Give offset= (--offset), even 0, to say that this is meant.",
            stacklevel=3,
        )
    return dataclasses.replace(rows, labels=None, inferred=False)


def unsketched(
    A: Any, what: str, work: matrices.EarlyWork | None = None, allows_unknowns: bool = False
) -> tuple[Labelled, int]:
    """`matrices.opened`, for a result that would be taken for that of the data, and be wrong for it."""
    if isinstance(A, Sketch):
        raise UsageError(
            f"A sketch's rows are random combinations, so its {what} is not that of the data. gram(S) estimates the "
            "data's Gram matrix, with error bars. To use a sketch as a plain matrix, pass its to_numpy()."
        )
    return matrices.opened(A, work, allows_unknowns)


class Sketch(Matrix):
    """ΠA, for a random Π of ``size`` rows. `sketch` makes one, and `read` opens one that was written as .sketch.

    ``S1 + S2`` is the sketch of the sum. ``multiply(S1.T, S2)``, ``S1.T @ S2`` and ``gram(S1)`` give a `Product`
    that estimates A1ᵀA2, with its error bars. It converts and writes as the matrix ΠA.
    """

    def __init__(self, contents: Contents, transposed: bool = False) -> None:
        axes = (contents.columns, Axis()) if transposed else (Axis(), contents.columns)
        about = f"{contents.projection.kind} sketch, seed {contents.projection.seed}"
        super().__init__(Labelled(View(contents.source, transposed), axes, (about,)))
        self._contents = contents

    @property
    def T(self) -> Sketch:
        return Sketch(self._contents, not self._view.transposed)

    @property
    def size(self) -> int:
        return self._contents.projection.size

    @property
    def kind(self) -> str:
        return self._contents.projection.kind

    @property
    def seed(self) -> int:
        """Pass it as ``rng`` to make a sketch that goes with this one."""
        return self._contents.projection.seed

    def __add__(self, other: Any) -> Sketch:
        if isinstance(other, int) and other == 0:  # where ``sum`` starts
            return self
        if not isinstance(other, Sketch):
            raise UsageError("Only another sketch can be added to a sketch. For its plain values, use to_numpy().")
        if self._view.transposed != other._view.transposed:
            raise DataError("Cannot add a sketch and a transposed one.")
        return Sketch(self._contents.plus(other._contents), self._view.transposed)

    __radd__ = __add__

    def __getitem__(self, key: Any) -> NoReturn:
        raise UsageError("A slice of a sketch would no longer be one. Slice the matrix first, or use to_numpy().")

    def __matmul__(self, other: Any) -> Any:
        paired = self._view.transposed or isinstance(other, Sketch)
        return multiplied(self, other, request.parse()) if paired else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        return super().__rmatmul__(other) if self._view.transposed else multiplied(other, self, request.parse())

    def write(self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False) -> None:
        """As .sketch, it can be read back, added and multiplied. Any other format holds the values alone."""
        from sparkmm.io import sketch_files

        if sketch_files.is_named(os.fspath(path), format):
            sketch_files.write(self._contents, os.fspath(path), overwrite)
        else:
            super().write(path, format=format, overwrite=overwrite)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Sketch cannot be pickled. Write it to a .sketch file.")

    def __repr__(self) -> str:
        return f"<Sketch {text.shape(self.shape)}: {self.kind}, seed {self.seed}>"


def _are_sketched(A: Any, B: Any) -> tuple[bool, bool]:
    """Whether each operand is a sketch of the product's terms."""
    return isinstance(A, Sketch) and A._view.transposed, isinstance(B, Sketch) and not B._view.transposed


def plain_operands(A: Any, B: Any) -> tuple[Labelled, Labelled, int]:
    """`matrices.both_opened`, for operands of which neither is a sketch of the product's terms."""
    if any(_are_sketched(A, B)):
        raise UsageError(
            "A sketch's rows are random combinations, which pair only with those of another sketch, as in "
            "multiply(S1.T, S2). That needs no plan. To use a sketch as a plain matrix, pass its to_numpy()."
        )
    return matrices.both_opened(A, B)


def multiplied(A: Any, B: Any, asked: Request) -> Product:
    """A·B, whether the operands are two sketches or two plain matrices."""
    if all(_are_sketched(A, B)):
        return _of_sketches(A._contents, B._contents, asked)
    left, right, opening_passes = plain_operands(A, B)
    return Product(product.multiply(left, right, asked, opening_passes))


def _of_sketches(left: Contents, right: Contents, asked: Request) -> Product:
    left.require_like(right, "multiply")
    order.check_pairing(left.unordered, right.unordered)
    projection, given = (
        left.projection,
        (asked.eps, asked.samples, asked.family, asked.repetitions, asked.explicit_rtol),
    )
    if given != (None, None, "optimal", 1, False) or asked.method not in ("auto", projection.kind):
        raise UsageError("The sketches' size has settled the method and the accuracy, so only delta can be given.")

    def truth() -> NoReturn:
        raise DataError("A product of sketches cannot be checked, as the matrices that were sketched are not kept.")

    scale, reason = left.norm * right.norm, "the operands are sketches"
    with reads.counting() as seen:
        outcome = method.product(left.block, right.block, scale, projection, asked.delta, reason).outcome()
    asked, used = dataclasses.replace(asked, seed=projection.seed), engine_used(seen, outcome.value.source)
    return Product(Multiplied(outcome, truth, (left.columns, right.columns), asked, 0, used))


def sketch(A: Any, size: int, *, kind: str = "countsketch", offset: int | None = None, rng: Rng = None) -> Sketch:
    """An oblivious sketch of A's rows: ``size`` random combinations of them, from one pass.

    Sketches with the same size, kind and seed add up and multiply, wherever and whenever they were made.
    The product of two has a mean squared error of at most 2‖A‖²‖B‖²/size.

    Parameters
    ----------
    kind : {"countsketch", "gaussian"}
        CountSketch adds each row to one of the sketch's, and keeps a sparse matrix sparse. A Gaussian sketch
        takes ``size`` times the arithmetic, and has a tighter error bound.
    offset : int
        The index of A's first row, when A is a later piece of a larger matrix. Rows with labels are known
        by those instead.
    rng : int or numpy.random.Generator
        Without it, each call takes a new seed, and its sketch goes with no other.

    Notes
    -----
    Each task holds one sketch. The sketching matrix is computed from the seed as it is needed.

    Examples
    --------
    >>> import numpy as np, sparkmm
    >>> X = np.random.default_rng(0).random((20_000, 5))
    >>> S = sparkmm.sketch(X[:500], 4000, rng=7) + sparkmm.sketch(X[500:], 4000, offset=500, rng=7)
    >>> G = sparkmm.gram(S)
    >>> bool(np.linalg.norm(G.to_numpy() - X.T @ X) < G.error_bound)
    True
    """
    size = checks.whole_number("size", size, sketches.MOST_ROWS)
    projection = Projection(checks.one_of("kind", kind, sketches.KINDS), size, streams.seed_from(rng))
    start = 0 if offset is None else checks.whole_number("offset", offset, 2**62, least=0)
    A, _ = matrices.opened(
        A, lambda: sketching.EarlySketch(projection, start, engine.spark().resources().summary_bytes)
    )
    rows, columns = _without_repeated_labels(A.axes[0], offset), A.axes[1]
    if offset and rows.labels is not None:
        raise UsageError("These rows are known by their labels, so they take no offset.")
    by_text = rows.labels is not None and rows.labels.dtype == object
    keys = sketches.text_ids(rows.labels) if rows.labels is not None and by_text else rows.labels
    found = sketching.sketch(shuffle.by_rows(observations.for_export(A).view), projection, start, keys)
    pieces = ((int(found.low), int(found.high), found.norm),) if found.norm else ()
    unplaced = offset is None and rows.labels is None and not rows.inferred
    source = memory.resident(found.block, size)
    return Sketch(Contents(projection, source, columns, pieces, by_text, rows.unordered, unplaced))
