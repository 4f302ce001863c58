"""A sketch that users hold: it adds to others, multiplies with them, and can be saved."""

from __future__ import annotations

import dataclasses
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from sparkmm import observations, opening, operands, request, text
from sparkmm.engine import first_read, limits, shuffle, sketching
from sparkmm.engine.local import Local
from sparkmm.engine.source import View
from sparkmm.errors import DataError, UsageError
from sparkmm.maths import blocks, kernels, sketches, streams
from sparkmm.maths.blocks import Block, Data
from sparkmm.maths.sketches import Projection
from sparkmm.maths.streams import Rng
from sparkmm.matrices import Axis, Matrix


@dataclass(frozen=True, eq=False)
class Contents:
    projection: Projection
    source: Local
    columns: Axis
    pieces: tuple[tuple[int, int, float], ...]  # each piece's least id, greatest id and norm
    by_text: bool  # whether the ids are hashes of text labels
    unordered: object = None  # see `Axis`
    unplaced: bool = False  # whether some rows were known only by position, and given no offset

    @property
    def block(self) -> Block:
        return self.source.block

    @property
    def norm(self) -> float:
        """At least that of the matrix sketched. Pieces whose ids interleave may share rows, so their norms add."""
        groups, reach = [], -math.inf
        for low, high, norm in sorted(self.pieces):
            groups += [0.0] if low > reach else []
            groups[-1], reach = groups[-1] + norm, max(reach, high)
        return math.hypot(*groups)

    def require_like(self, other: Contents, verb: str) -> None:
        for name in ("seed", "kind", "size"):
            own, theirs = getattr(self.projection, name), getattr(other.projection, name)
            if own != theirs:
                raise DataError(
                    f"Cannot {verb} sketches with different {name}s ({own!r} and {theirs!r}). "
                    "Make both with the same size, kind and rng (--seed)."
                )
        if self.by_text != other.by_text and self.pieces and other.pieces:
            raise DataError(f"Cannot {verb} a sketch of rows with text labels and one of rows with numbers for ids.")


def _same_columns(*both: Contents) -> tuple[Axis, list[Data]]:
    """The columns of a sum, and each sketch's values in them. A list of entries may lack some."""
    first, second = (x.columns.labels for x in both)
    inferred = all(x.columns.inferred for x in both)
    if first is None and second is None:
        width = max(x.block.width for x in both)
        if not all(x.block.width == width or x.columns.inferred for x in both):
            raise DataError(f"Cannot add sketches of {both[0].block.width:,} and {both[1].block.width:,} columns.")
        values = [kernels.widened(x.block.data, width) for x in both]
        return dataclasses.replace(both[0].columns, inferred=inferred), values
    if first is None or second is None or first.dtype != second.dtype:
        raise DataError("Cannot add sketches whose columns have different kinds of label. Read both the same way.")
    if np.array_equal(first, second):
        return dataclasses.replace(both[0].columns, inferred=inferred), [x.block.data for x in both]
    labels = np.union1d(first, second) if inferred else second if both[0].columns.inferred else first
    values = []
    for x, own in zip(both, (first, second), strict=True):
        places = operands.find_labels(own, labels)
        if np.any(places < 0) or (len(own) < len(labels) and not x.columns.inferred):
            odd = text.listing(np.setxor1d(first, second).tolist())
            raise DataError(f"Cannot add sketches with different columns: only one has {odd}.")
        moved = sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), places)), (len(own), len(labels)))
        values.append(x.block.data @ moved)
    return Axis(labels, inferred), values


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


def unsketched(A: Any, what: str) -> tuple[Matrix, int]:
    """`opening.opened`, for a result that would be taken for that of the data, and be wrong for it."""
    if isinstance(A, Sketch):
        raise UsageError(
            f"A sketch's rows are random combinations, so its {what} is not that of the data. gram(S) estimates the "
            "data's Gram matrix, with error bars. To use a sketch as a plain matrix, pass its to_numpy()."
        )
    return opening.opened(A)


class Sketch(Matrix):
    """ΠA, for a random Π of ``size`` rows. `sketch` makes one, and `read` opens one that was written as .sketch.

    ``S1 + S2`` is the sketch of the sum. ``multiply(S1.T, S2)``, ``S1.T @ S2`` and ``gram(S1)`` give a `Product`
    that estimates A1ᵀA2, with its error bars. It converts and writes as the matrix ΠA.
    """

    def __init__(self, contents: Contents, transposed: bool = False) -> None:
        axes = (contents.columns, Axis()) if transposed else (Axis(), contents.columns)
        about = f"{contents.projection.kind} sketch, seed {contents.projection.seed}"
        super().__init__(View(contents.source, transposed), axes, (about,))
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
        own, theirs = self._contents, other._contents
        own.require_like(theirs, "add")
        if self._view.transposed != other._view.transposed:
            raise DataError("Cannot add a sketch and a transposed one.")
        if own.unplaced and theirs.unplaced:
            warnings.warn(
                "Both sketches number their rows from 0, so this sketches the sum of two matrices. To stack them, give "
                "the later one the earlier's number of rows as its offset (--offset). For the sum, give it 0.",
                stacklevel=2,
            )
        columns, values = _same_columns(own, theirs)
        form = blocks.as_sparse if self.is_sparse and other.is_sparse else blocks.dense
        parts = (Block(x.block.index, form(data)) for x, data in zip((own, theirs), values, strict=True))
        total = dataclasses.replace(
            own if own.pieces else theirs,
            source=Local(kernels.finite(kernels.add(*parts)), self.size, near=True),
            columns=columns,
            pieces=own.pieces + theirs.pieces,
            unordered=own.unordered if own.unordered == theirs.unordered else object(),
            unplaced=own.unplaced or theirs.unplaced,
        )
        return Sketch(total, self._view.transposed)

    __radd__ = __add__

    def __matmul__(self, other: Any) -> Any:
        from sparkmm.product import multiply

        paired = self._view.transposed or isinstance(other, Sketch)
        return multiply(self, other) if paired else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        from sparkmm.product import multiply

        return super().__rmatmul__(other) if self._view.transposed else multiply(other, self)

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
    size = request.whole_number("size", size, sketches.MOST_ROWS)
    projection = Projection(request.one_of("kind", kind, sketches.KINDS), size, streams.seed_from(rng))
    start = 0 if offset is None else request.whole_number("offset", offset, 2**62, least=0)
    A, _ = opening.opened(A, lambda: first_read.Sketching(projection, start, limits.summary_bytes(near=False)))
    rows, columns = _without_repeated_labels(A._axes[0], offset), A._axes[1]
    if offset and rows.labels is not None:
        raise UsageError("These rows are known by their labels, so they take no offset.")
    by_text = rows.labels is not None and rows.labels.dtype == object
    keys = sketches.text_ids(rows.labels) if rows.labels is not None and by_text else rows.labels
    found = sketching.sketch(shuffle.by_rows(observations.for_export(A)._view), projection, start, keys)
    pieces = ((int(found.low), int(found.high), found.norm),) if found.norm else ()
    unplaced = offset is None and rows.labels is None and not rows.inferred
    source = Local(found.block, size, near=True)
    return Sketch(Contents(projection, source, columns, pieces, by_text, rows.unordered, unplaced))
