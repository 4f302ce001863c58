"""Sparse candidates in tiles, and the pairs of a query and a tile that pass the gate.

A product is added into an array with a place for every candidate. With a few thousand candidates at a time that array
stays in the processor's cache, which is up to three times as fast as with all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Data, Floats, Ints
from sparkmm.maths.nearest import pairs
from sparkmm.maths.nearest.metrics import Gate

_FIRST_ROWS, _USUAL_ROWS = 256, 16384
_PIECE_PRODUCTS = 2**18
_MOST_TILES = 256


@dataclass(frozen=True, eq=False)
class Tile:
    """Some consecutive candidates, in the order of ``members``. Row t of ``by_column`` has their column t."""

    members: Ints
    by_column: Data
    gate: Gate
    common: Data  # row i has member i's entries in the common columns, which are the last ones
    common_norms: Floats


class Batch(NamedTuple):
    """Some queries, with what the gate asks of each, how many of its last entries it skips, and their norm."""

    entries: Data
    least: Floats
    skipped: Ints
    skipped_norms: Floats


class Passed(NamedTuple):
    """Pairs of a query and a tile's member, both by position, with their whole inner products."""

    rows: Ints
    members: Ints
    dots: Floats


def cut(candidates: Data, edges: list[int], gate: Gate, common: Data, common_norms: Floats) -> list[Tile]:
    kinds, tiles = _longest_columns(candidates), []
    for low, high in pairwise(edges):
        members = low + np.argsort(kinds[low:high], kind="stable")
        tiles.append(
            Tile(members, candidates[members].T.tocsr(), gate.of(members), common[members], common_norms[members])
        )
    return tiles


def edges(candidates: Data, lengths: Ints) -> list[int]:
    """Where to cut candidates whose columns have these ``lengths``.

    The tiles start small and double, so that the floors have risen before most of the products are made. Each has a
    pointer for every column, so there are few tiles where the columns are short.
    """
    (count, width), found = candidates.shape, [0]
    usual_length = float((lengths * lengths).sum()) / max(candidates.nnz, 1)
    most_tiles = max(1, int(min(usual_length / 16, (2**22 + 2 * candidates.nnz) / max(width, 1), _MOST_TILES)))
    largest = max(_USUAL_ROWS, count // most_tiles)
    first = max(_FIRST_ROWS, largest >> min(6, most_tiles - 1))
    while found[-1] < count:
        found.append(min(count, found[-1] + min(max(found[-1], first), largest)))
    return found


def _longest_columns(candidates: Data) -> Ints:
    """Each row's last column, which is its longest if it has a common one. In that order, sums lie side by side."""
    return np.append(0, candidates.indices)[candidates.indptr[1:]]


def products(queries: Data, lengths: Ints) -> Ints:
    """How many products each query makes, with candidates whose columns have these ``lengths``."""
    return np.diff(np.append(0, np.cumsum(lengths[queries.indices]))[queries.indptr])


def unskipped(batch: Batch) -> Data:
    entries = batch.entries
    lengths = np.diff(entries.indptr) - batch.skipped
    places = np.repeat(entries.indptr[:-1], lengths) + pairs.places_in_rows(lengths)
    return blocks.csr(entries.data[places], entries.indices[places], np.append(0, np.cumsum(lengths)), entries.shape[1])


def easiest_gates(batch: Batch, tile: Tile) -> Floats:
    """For each query, the least that the gate needs of any member. One number is quicker to test against than many."""
    lengths, offsets = tile.gate.lengths, tile.gate.offsets
    with np.errstate(invalid="ignore", over="ignore"):
        whole = np.minimum(batch.least * lengths.min(), batch.least * lengths.max()) + offsets.min()
        return np.fmax(whole - batch.skipped_norms * tile.common_norms.max(), -np.inf)


def passing(batch: Batch, tile: Tile) -> Iterator[Passed]:
    """By SciPy. `compiled.passing` gives the very same pairs.

    A NaN, as from an overflow, is not under what the gate needs, and so it passes and is reported.
    """
    kept, easiest = unskipped(batch), easiest_gates(batch, tile)
    most = np.minimum(products(kept, np.diff(tile.by_column.indptr)), len(tile.members))
    for at in blocks.cuts(most, max(_PIECE_PRODUCTS, 4 * len(tile.members))):
        product = kept[at] @ tile.by_column
        places = np.flatnonzero(~(product.data < easiest[at].repeat(np.diff(product.indptr))))
        rows = np.arange(at.start, at.stop).repeat(np.diff(places.searchsorted(product.indptr)))
        found = Passed(rows, product.indices[places].astype(np.int64), product.data[places])
        found = _through_gate(found, batch, tile, batch.skipped_norms[rows])
        if batch.skipped[at].any():
            _add_skipped(found, batch, tile.common)
            found = _through_gate(found, batch, tile, 0.0)
        yield found


def _through_gate(found: Passed, batch: Batch, tile: Tile, left_out: Floats | float) -> Passed:
    needed = tile.gate.of(found.members).needs(batch.least[found.rows], left_out, tile.common_norms[found.members])
    kept = np.flatnonzero(~(found.dots < needed))
    return Passed(found.rows[kept], found.members[kept], found.dots[kept])


def _add_skipped(found: Passed, batch: Batch, common: Data) -> None:
    entries, counts = batch.entries, batch.skipped[found.rows]
    for from_end in range(counts.max(initial=0), 0, -1):
        some = np.flatnonzero(counts >= from_end)
        places = entries.indptr[found.rows[some] + 1] - from_end
        theirs = common[found.members[some], entries.indices[places] - (entries.shape[1] - common.shape[1])]
        with np.errstate(over="ignore", invalid="ignore"):
            found.dots[some] += entries.data[places] * theirs
