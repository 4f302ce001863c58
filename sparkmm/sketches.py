"""A sketch that users hold: it adds to others, multiplies with them, and can be saved."""

from __future__ import annotations

import dataclasses
import math
import os
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sparkmm import request, text
from sparkmm.engine import shuffle, sketching
from sparkmm.engine.local import Local
from sparkmm.engine.source import View
from sparkmm.errors import DataError, UsageError
from sparkmm.inputs import matrix
from sparkmm.maths import blocks, kernels, sketches, streams
from sparkmm.maths.blocks import Block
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


class Sketch(Matrix):
    """ΠA, for a random Π of ``size`` rows. `sketch` makes one, and `read` opens one that was written as .sketch.

    ``S1 + S2`` is the sketch of the sum. ``multiply(S1.T, S2)``, ``S1.T @ S2`` and ``gram(S1)`` give a `Product`
    that estimates A1ᵀA2, with its error bars. To anything else it is the matrix ΠA.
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
            return NotImplemented
        own, theirs = self._contents, other._contents
        own.require_like(theirs, "add")
        width = max(own.block.width, theirs.block.width)
        fits = all(x.block.width == width or (x.columns.inferred and x.columns.labels is None) for x in (own, theirs))
        if not fits or self._view.transposed != other._view.transposed:
            raise DataError(f"Cannot add sketches of {text.shape(self.shape)} and {text.shape(other.shape)}.")
        if not np.array_equal(own.columns.labels, theirs.columns.labels):  # type: ignore[arg-type]
            raise DataError("Cannot add sketches whose columns have different labels. Give both the same columns.")
        form = blocks.as_sparse if self.is_sparse and other.is_sparse else blocks.dense
        parts = (Block(x.block.index, form(kernels.widened(x.block.data, width))) for x in (own, theirs))
        total = dataclasses.replace(
            own if own.pieces else theirs,
            source=Local(kernels.finite(kernels.add(*parts)), self.size, near=True),
            pieces=own.pieces + theirs.pieces,
            unordered=own.unordered if own.unordered == theirs.unordered else object(),
        )
        return Sketch(total, self._view.transposed)

    __radd__ = __add__

    def __matmul__(self, other: Any) -> Any:
        from sparkmm.product import multiply

        return multiply(self, other) if isinstance(other, Sketch) else super().__matmul__(other)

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


def sketch(A: Any, size: int, *, kind: str = "countsketch", offset: int = 0, rng: Rng = None) -> Sketch:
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
    offset = request.whole_number("offset", offset, 2**62, least=0)
    A = matrix(A)
    rows, columns = A._axes
    if offset and rows.labels is not None:
        raise UsageError("These rows are known by their labels, so they take no offset.")
    by_text = rows.labels is not None and rows.labels.dtype == object
    keys = sketches.text_ids(rows.labels) if by_text else rows.labels
    found = sketching.sketch(shuffle.by_rows(A._view), projection, offset, keys)
    pieces = ((int(found.low), int(found.high), found.norm),) if found.norm else ()
    return Sketch(Contents(projection, Local(found.block, size, near=True), columns, pieces, by_text, rows.unordered))
