"""The summary of a *section*, which is a fixed number of a store's rows, and how summaries merge.

A summary holds the columns' moments, and the *image* C·D of some directions D under the section's scatter matrix C,
which is the Gram matrix of its rows less their own mean. Each row also has a *weight*: the squared norm that it keeps
outside those directions, once the store's centre is taken off. docs/methods.md says what a query makes of these.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sparkmm.maths import blocks, moments, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.moments import Moments

PAGE = 512  # summaries and weights are stored as rows of this many numbers
FAN_OUT = 8  # a summary at one level is that of this many at the level below
_LEVEL_BITS = 48
LAST_PAGE = 16 << _LEVEL_BITS
_FLOOR = 1e-12  # a weight is rounding noise below this share of the row's squared norm


@dataclass(frozen=True, eq=False)
class Scaling:
    """The columns are divided by ``scale``, and ``basis`` holds orthonormal strong directions of the result."""

    scale: Floats
    basis: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """What every section of a store is summarised by. With no scalings, the image is the whole scatter matrix."""

    section_rows: int
    centre: Floats
    scalings: tuple[Scaling, ...]

    @property
    def is_whole(self) -> bool:
        return not self.scalings

    @property
    def width(self) -> int:
        return len(self.centre)

    @functools.cached_property
    def directions(self) -> Floats:
        """Those of all the scalings, side by side, in the units of the rows."""
        return np.hstack([x.basis / x.scale[:, None] for x in self.scalings]) if self.scalings else np.eye(self.width)

    def columns_of(self, scaling: int) -> slice:
        """Where that scaling's directions stand among all."""
        start = sum(x.basis.shape[1] for x in self.scalings[:scaling])
        return slice(start, start + self.scalings[scaling].basis.shape[1])

    @property
    def summary_pages(self) -> int:
        return -(-(len(self.scalings) + 1 + self.width * (4 + self.directions.shape[1])) // PAGE)

    @property
    def weight_pages(self) -> int:
        """Of one section under one scaling."""
        return -(-self.section_rows // PAGE)

    def pages_at(self, level: int) -> int:
        """How many pages each summary of that level takes. At level 0 the rows' weights follow it."""
        return self.summary_pages + (level == 0) * len(self.scalings) * self.weight_pages

    def first_page(self, level: int, number: int) -> int:
        return (level << _LEVEL_BITS) + number * self.pages_at(level)


@dataclass(frozen=True, eq=False)
class Summary:
    """Rows of zeros are left out of it, as if they were absent. ``totals`` has the sum of each scaling's weights."""

    totals: Floats
    moments: Moments
    image: Floats

    @staticmethod
    def of_nothing(fit: Fit) -> Summary:
        return Summary(
            np.zeros(len(fit.scalings)), Moments.of_zeros(np.zeros(fit.width)), np.zeros(fit.directions.shape)
        )

    def to_pages(self) -> Floats:
        own = self.moments
        return as_pages(
            np.concatenate([self.totals, [own.rows], own.counts, own.pivot, own.offset, own.spread, self.image.ravel()])
        )

    @staticmethod
    def from_pages(pages: Floats, fit: Fit) -> Summary:
        flat, start = pages.ravel(), len(fit.scalings) + 1
        columns = flat[start : start + 4 * fit.width].reshape(4, -1)
        image = flat[start + 4 * fit.width :][: fit.directions.size].reshape(fit.directions.shape)
        return Summary(flat[: start - 1], Moments(int(flat[start - 1]), *columns), image)


def as_pages(numbers: Floats) -> Floats:
    return np.pad(numbers, (0, -len(numbers) % PAGE)).reshape(-1, PAGE)


@np.errstate(all="ignore")  # a query passes over summaries whose scale is extreme
def merged(parts: Iterable[Summary], fit: Fit) -> Summary:
    total = Summary.of_nothing(fit)
    totals, seen, image, links = total.totals, total.moments, total.image, [np.zeros(fit.width)]
    for part in parts:
        links.append(seen.link(part.moments))
        totals, seen = totals + part.totals, seen.merge(part.moments)
        image += part.image
    between = np.array(links)
    return Summary(totals, seen, image + between.T @ (between @ fit.directions))


def summarised(rows: Iterable[Block], start: int, stop: int, fit: Fit) -> tuple[Summary, Floats]:
    """Of the rows from ``start`` to ``stop``. Also their weights, with a row for each scaling."""
    weights = np.zeros((len(fit.scalings), stop - start))

    def of(block: Block) -> Summary:
        found, weights[:, block.index - start] = _of_sparse(block, fit) if block.is_sparse else _of_dense(block, fit)
        return found

    pieces = filter(len, map(moments.without_zero_rows, blocks.split_all(rows)))
    return merged(map(of, pieces), fit), weights


def _of_sparse(block: Block, fit: Fit) -> tuple[Summary, Floats]:
    """Sparse rows have no centre and no directions, either of which would fill them in."""
    weights = norms.row_norms(block.data)[None, :] ** 2
    return Summary(weights.sum(axis=1), Moments.of_sparse(block.data), np.zeros(fit.directions.shape)), weights


def _of_dense(block: Block, fit: Fit) -> tuple[Summary, Floats]:
    deviations = np.empty(block.data.shape)
    own = Moments.of_dense(block.data, deviations)
    if fit.is_whole:
        return Summary(np.zeros(0), own, deviations.T @ deviations), np.zeros((0, len(block)))
    coordinates = deviations @ fit.directions
    image = (coordinates.T @ deviations).T
    mean = (own.pivot - fit.centre) + own.offset
    coordinates += mean @ fit.directions
    deviations += mean
    whole = np.array([x.scale**-2.0 for x in fit.scalings]) @ np.square(deviations, out=deviations).T
    inside = np.array([np.sum(coordinates[:, fit.columns_of(i)] ** 2, axis=1) for i in range(len(fit.scalings))])
    weights = np.maximum(whole - inside, _FLOOR * whole)
    return Summary(weights.sum(axis=1), own, image), weights


def covering(first: int, stop: int) -> list[tuple[int, int]]:
    """The fewest summaries that make up the sections from ``first`` to ``stop``, each as its level and number."""
    found, level = [], 0
    while first < stop:
        low, high = -(-first // FAN_OUT), stop // FAN_OUT
        loose = [*range(first, low * FAN_OUT), *range(high * FAN_OUT, stop)] if low < high else range(first, stop)
        found += [(level, number) for number in loose]
        first, stop, level = low, high, level + 1
    return found
