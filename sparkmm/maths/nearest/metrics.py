"""The merit of a pair of rows under each metric, in float64.

A merit depends only on its two rows, and never on the rows beside them in a block. So a tie is a tie under any
partitioning. The formulas keep whole numbers whole until their last step, so equal ratios of counts tie too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.errors import DataError
from sparkmm.maths import blocks, norms
from sparkmm.maths.blocks import Data, Floats, Ints

ROUNDING = 2.0**-46  # the share by which two ways of computing one float64 sum may differ
_SAFE_SQUARES = 1e-120, 1e120  # between these, the product of two sums of squares is accurate
_PAIR_VALUES = 2**17  # so many values are gathered at once, which keeps them in the processor's cache


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows as a metric has prepared them, with the sum of each row's squares, and of its values."""

    data: Data
    squares: Floats
    sums: Floats

    def __len__(self) -> int:
        return len(self.squares)

    @property
    def width(self) -> int:
        return int(self.data.shape[1])

    def take(self, positions: Any) -> Rows:
        return Rows(self.data[positions], self.squares[positions], self.sums[positions])


@dataclass(frozen=True, eq=False)
class Gate:
    """A quick test of an inner product: a pair can be good enough only if ``dot ≥ least·length + offset``.

    These two have a value for each candidate, and one of them is the same for all. `Metric.least_dots` gives
    ``least`` for each query.
    """

    lengths: Floats
    offsets: Floats

    def of(self, some: Ints) -> Gate:
        return Gate(self.lengths.take(some), self.offsets.take(some))

    def needs(self, least: Any, left_out: Any, norms_beside: Floats) -> Floats:
        """What a part of an inner product must be, if the rest is of two vectors that have these two norms."""
        with np.errstate(invalid="ignore", over="ignore"):
            return least * self.lengths + self.offsets - left_out * norms_beside

    def reach(self, norms_beside: Floats) -> tuple[float, float]:
        """``slope`` and ``start``, such that no vector whose norm is under ``(least + start) / slope`` can pass.

        That is, not by its inner product with the parts of the candidates that have those norms.
        """
        used = np.flatnonzero(norms_beside)
        return (norms_beside[used] / self.lengths[used]).max(initial=0), self.offsets[used].min(initial=np.inf)


def _row_sums(data: Data) -> Floats:
    if not sparse.issparse(data):
        return np.einsum("ij->i", np.ascontiguousarray(data, np.float64))
    rows = np.repeat(np.arange(data.shape[0]), np.diff(data.indptr))
    return np.bincount(rows, data.data, data.shape[0]).astype(np.float64, copy=False)


def _row_dots(left: Data, right: Data) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        if sparse.issparse(left):
            return _row_sums(left.multiply(right))
        return np.einsum("ij,ij->i", *(np.ascontiguousarray(rows, np.float64) for rows in (left, right)))


def _for_each_row(function: Any, data: Data) -> Floats:
    """``function`` of a few rows at a time, so that no float64 copy of them all is made."""
    step = data.shape[0] if sparse.issparse(data) else _PAIR_VALUES // max(data.shape[1], 1)
    pieces = range(0, data.shape[0], max(step, 1))
    return np.concatenate([np.zeros(0), *(function(data[low : low + pieces.step]) for low in pieces)])


def _for_each_pair(function: Any, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
    if sparse.issparse(a.data):
        sizes = np.diff(a.data.indptr)[rows] + np.diff(b.data.indptr)[columns] + 1
        pieces = list(blocks.cuts(sizes, 4 * _PAIR_VALUES))
    else:
        step = max(1, _PAIR_VALUES // max(a.width, 1))
        pieces = [slice(low, low + step) for low in range(0, len(rows), step)]
    return np.concatenate([np.zeros(0), *(function(a.data[rows[at]], b.data[columns[at]]) for at in pieces)])


def _measured(data: Data, with_sums: bool = False) -> Rows:
    squares = _for_each_row(lambda rows: _row_dots(rows, rows), data)
    return Rows(data, squares, _for_each_row(_row_sums, data) if with_sums else np.zeros(len(squares)))


def _in_safe_range(data: Data) -> Data:
    """Each row that is very large or very small is scaled by a power of two, which changes none of its digits."""
    if data.dtype == np.float32 or not data.size:
        return data
    squares = _for_each_row(lambda rows: _row_dots(rows, rows), data)
    unsafe = np.flatnonzero(~((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])))
    powers = np.zeros(len(squares), np.int32)
    powers[unsafe] = -np.frexp(_largest_in_each_row(abs(data[unsafe])))[1]
    if not powers.any():
        return data
    if sparse.issparse(data):
        values = np.ldexp(data.data, np.repeat(powers, np.diff(data.indptr)))
        return blocks.csr(values, data.indices, data.indptr, data.shape[1])
    return np.ldexp(data, powers[:, None])


def _largest_in_each_row(sizes: Data) -> Floats:
    if not sparse.issparse(sizes):
        return sizes.max(axis=1, initial=0)
    largest = np.zeros(sizes.shape[0])
    np.maximum.at(largest, np.repeat(np.arange(len(largest)), np.diff(sizes.indptr)), sizes.data)
    return largest


def _near_zero_mean(data: Data) -> Data:
    """Each row less its entry that is nearest its mean. A sparse row with a zero is near enough as it is."""

    def middle_entries(rows: Any) -> Any:
        nearest = np.abs(rows - _row_sums(rows)[:, None] / rows.shape[1]).argmin(axis=1)
        return rows[np.arange(len(rows)), nearest]

    if not data.shape[1]:
        return data
    if not sparse.issparse(data):
        return data - _for_each_row(middle_entries, data)[:, None]
    counts = np.diff(data.indptr)
    full, shifts = np.flatnonzero(counts == data.shape[1]), np.zeros(len(counts))
    if len(full):
        shifts[full] = middle_entries(data[full].toarray())
    return blocks.csr(data.data - np.repeat(shifts, counts), data.indices, data.indptr, data.shape[1])


def _cosines(dots: Floats, squares: Floats) -> Floats:
    """``dots / √squares``, or 0 where ``squares`` is. With the root taken last, equal rows give exactly 1."""
    with np.errstate(under="ignore", invalid="ignore", divide="ignore"):
        ratios = dots * dots / squares
        found = np.copysign(np.sqrt(np.minimum(ratios, 1.0)), dots)
        if not ratios.min(initial=1) > 1e-60 or not squares.min(initial=1) > 0:
            found = np.where(squares > 0, np.where(ratios > 1e-60, found, dots / np.sqrt(squares)), 0.0) + 0.0
    return found


def dense_rounding(width: int) -> float:
    """The share of the rows' norms by which two ways of computing their inner product can differ at worst."""
    return ROUNDING + width * 2.0**-52


def finite(merits: Floats) -> Floats:
    if not np.isfinite(merits).all():
        raise DataError("The value of a pair of rows is too large for float64. Scale the rows down.")
    return merits


class Metric:
    """The inner product, and what every other metric changes of it.

    In these methods ``rows`` are positions in the queries ``a``, and ``columns`` are positions in the candidates ``b``.
    """

    name = "dot"
    sign = 1.0  # a value is its merit times this
    values = -np.inf, np.inf  # the least and the greatest that there can be
    is_centred = False  # whether a row's mean is taken off
    ignores_length = False  # whether scaling a row changes nothing

    def prepared(self, data: Data) -> Rows:
        """A sparse ``data`` must be float64, with sorted columns and no stored zeros."""
        return _measured(data)

    def defined(self, rows: Rows) -> Any:
        """For each row, whether it has a value with other rows at all."""
        return np.ones(len(rows), bool)

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """The merits of pairs whose inner products are known. The three arrays broadcast."""
        return finite(dots)

    def of_pairs(self, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """The merits of pairs of dense rows."""
        return self.from_dots(_for_each_pair(_row_dots, a, b, rows, columns), a, b, rows, columns)

    def as_strangers(self, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """The merits that these pairs have at most, if their inner product is zero."""
        return self.from_dots(np.zeros(np.broadcast(rows, columns).shape), a, b, rows, columns)

    def gate(self, b: Rows) -> Gate:
        return Gate(np.ones(len(b)), np.zeros(len(b)))

    def least_dots(self, merits: Floats, a: Rows, b: Rows) -> Floats:
        """For each query, what the `Gate` asks of a pair that is to reach that merit."""
        return merits * np.where(merits > 0, 1 - ROUNDING, 1 + ROUNDING)

    def stranger_orders(self, a: Rows, b: Rows) -> list[tuple[Any, Floats | None]]:
        """How the candidates that share no column with a query rank for it.

        Each item is a mask of some queries, and a key by which those prefer the candidates, least first. The key is
        None where all such candidates tie.
        """
        return [(np.ones(len(a), bool), None)]


class Cosine(Metric):
    name = "cosine"
    values = -1.0, 1.0
    ignores_length = True

    def prepared(self, data: Data) -> Rows:
        return _measured(_in_safe_range(data))

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        return _cosines(dots, a.squares[rows] * b.squares[columns])

    def gate(self, b: Rows) -> Gate:
        return Gate(np.sqrt(b.squares), np.zeros(len(b)))

    def least_dots(self, merits: Floats, a: Rows, b: Rows) -> Floats:
        return (np.clip(merits, -2, 2) - ROUNDING) * np.sqrt(a.squares)


class Covariance(Metric):
    """Not one of the public metrics. It ranks the entries of a covariance matrix."""

    name = "covariance"
    is_centred = True

    def __init__(self, ddof: int = 0) -> None:
        self.ddof = ddof

    def prepared(self, data: Data) -> Rows:
        return _measured(_near_zero_mean(data), with_sums=True)

    def _centred_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """Times the width."""
        with np.errstate(over="ignore", invalid="ignore"):
            return a.width * dots - a.sums[rows] * b.sums[columns]

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        return finite(self._centred_dots(dots, a, b, rows, columns) / (a.width * float(a.width - self.ddof)))

    def least_dots(self, merits: Floats, a: Rows, b: Rows) -> Floats:
        """Where no row has a negative sum, centring only lowers an inner product. Otherwise there is no gate."""
        return np.where((a.sums >= 0) & (b.sums.min() >= 0), self._least_centred_dots(merits, a), -np.inf)

    def _least_centred_dots(self, merits: Floats, a: Rows) -> Floats:
        return merits * np.where(merits > 0, 1 - ROUNDING, 1 + ROUNDING) * (a.width - self.ddof)

    def _stranger_key(self, b: Rows) -> Floats:
        return b.sums

    def stranger_orders(self, a: Rows, b: Rows) -> list[tuple[Any, Floats | None]]:
        key = self._stranger_key(b)
        return [(a.sums > 0, key), (a.sums < 0, -key), (a.sums == 0, None)]


class Correlation(Covariance):
    name = "correlation"
    values = -1.0, 1.0
    ignores_length = True

    def prepared(self, data: Data) -> Rows:
        return super().prepared(_in_safe_range(data))

    def _spreads(self, rows: Rows, positions: Any = slice(None)) -> Floats:
        """The centred sums of squares, times the width."""
        return rows.width * rows.squares[positions] - rows.sums[positions] ** 2

    def defined(self, rows: Rows) -> Any:
        return self._spreads(rows) > 0

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        spreads = self._spreads(a, rows) * self._spreads(b, columns)
        return _cosines(self._centred_dots(dots, a, b, rows, columns), spreads)

    def gate(self, b: Rows) -> Gate:
        return Gate(np.sqrt(self._spreads(b)), np.zeros(len(b)))

    def _least_centred_dots(self, merits: Floats, a: Rows) -> Floats:
        return (np.clip(merits, -2, 2) - ROUNDING) * np.sqrt(self._spreads(a)) / a.width

    def _stranger_key(self, b: Rows) -> Floats:
        return _cosines(b.sums, self._spreads(b) * b.width)


class Jaccard(Metric):
    """A row is the set of the columns in which it is not zero."""

    name = "jaccard"
    values = 0.0, 1.0
    ignores_length = True

    def prepared(self, data: Data) -> Rows:
        if sparse.issparse(data):
            return _measured(blocks.csr(np.ones(data.nnz), data.indices, data.indptr, data.shape[1]))
        return _measured((data != 0).astype(np.float32))

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        return dots / np.maximum(a.squares[rows] + b.squares[columns] - dots, 1)

    def least_dots(self, merits: Floats, a: Rows, b: Rows) -> Floats:
        return (np.clip(merits, -2, 2) - ROUNDING) * a.squares


class Euclidean(Metric):
    name = "euclidean"
    sign = -1.0
    values = 0.0, np.inf

    def _squared(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """The squared distances as the inner products give them, and the size of the terms that cancelled."""
        with np.errstate(over="ignore", invalid="ignore"):
            both = a.squares[rows] + b.squares[columns]
            return both - 2 * dots, both

    def at_best(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """What the merits are at most. It never looks at the rows themselves."""
        squared, both = self._squared(dots, a, b, rows, columns)
        with np.errstate(invalid="ignore"):
            return -np.sqrt(np.fmax(squared - 2 * dense_rounding(a.width) * both - 1e-290, 0))

    def from_dots(self, dots: Floats, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        """Where most digits cancel, as for rows that are close together, the rows are subtracted instead."""
        squared, both = self._squared(dots, a, b, rows, columns)
        cancelled = ~((16 * np.minimum(squared, 1e300) > both) & (both > 1e-280))
        merits = -np.sqrt(np.where(cancelled, 0, squared))
        merits[cancelled] = self._subtracted(
            a, b, *(np.broadcast_to(x, dots.shape)[cancelled] for x in (rows, columns))
        )
        return merits

    def _subtracted(self, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        def distances(left: Data, right: Data) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                apart = blocks.as_float64(left) - blocks.as_float64(right)
                squares = _row_dots(apart, apart)
                found, unsafe = np.sqrt(squares), np.flatnonzero(~((squares > 1e-280) & (squares < 1e280)))
                found[unsafe] = norms.row_norms(apart[unsafe])
            return found

        return -finite(_for_each_pair(distances, a, b, rows, columns))

    def of_pairs(self, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        return self._subtracted(a, b, rows, columns)

    def as_strangers(self, a: Rows, b: Rows, rows: Ints, columns: Ints) -> Floats:
        both = self._squared(np.zeros(1), a, b, rows, columns)[1]
        if both.max(initial=0) > 1e300:
            safely = np.hypot(norms.row_norms(a.data[rows]), norms.row_norms(b.data[columns]))
            return -np.where(both > 1e300, safely, np.sqrt(both))
        return -np.sqrt(np.where(both > 1e-280, both, 0))  # below that, a shared column's product may have vanished

    def gate(self, b: Rows) -> Gate:
        return Gate(np.ones(len(b)), np.where(b.squares < 1e300, b.squares * (0.5 - ROUNDING), -np.inf))

    def least_dots(self, merits: Floats, a: Rows, b: Rows) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            least = a.squares * (0.5 - ROUNDING) - merits**2 * (0.5 + ROUNDING) - 1e-290
        return np.where(a.squares < 1e300, least, -np.inf)

    def stranger_orders(self, a: Rows, b: Rows) -> list[tuple[Any, Floats | None]]:
        return [(np.ones(len(a), bool), norms.row_norms(b.data))]


METRICS: dict[str, Metric] = {
    metric.name: metric for metric in (Cosine(), Metric(), Correlation(), Euclidean(), Jaccard())
}
