"""The pass that sums the Gram matrix of a dense source, and with it the columns' means or norms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sparkmm.distributed import centring, passes
from sparkmm.distributed.source import Source
from sparkmm.maths.blocks import Block
from sparkmm.maths.census import Census
from sparkmm.maths.gram_totals import GramTotal, Recipe, Summed


def summed(source: Source, recipe: Recipe) -> Summed:
    """One pass, unless the read that found the source's shape has done it. The source keeps the means."""
    width, total = source.width, source.learnt.early_gram.pop(recipe.columns, None)
    if total is None or total.recipe.rounding_seed != recipe.rounding_seed:

        def add_up(part: Iterator[Block]) -> GramTotal:
            return GramTotal(width, recipe).add_all(part)

        total = passes.fold_in_any_order(source, add_up, GramTotal.merge, nbytes=8.0 * width**2, what="summing terms")
    if (found := total.centring(source.count)) is not None:
        centring.keep(source, found)
    return total.finished(source.count)


def early_recipe(source: Source) -> Recipe | None:
    """That of the total which the read that found the source's shape has left, if it has left one."""
    return next((total.recipe for total in source.learnt.early_gram.values()), None)


@dataclass(frozen=True)
class EarlyGram:
    """The same sum, as `first_read.Work`. ``recipe_for`` is told the width, and may answer None to give the work up."""

    recipe_for: Callable[[int], Recipe | None]
    needs_ids: bool

    def of(self, part: Iterator[Block]) -> GramTotal | None:
        first = next(part)
        recipe = self.recipe_for(first.width)
        if recipe is None:
            return None
        met_sparse: list[Block] = []

        def dense_blocks() -> Iterator[Block]:
            for block in itertools.chain([first], part):
                if block.is_sparse:
                    met_sparse.append(block)
                    return
                yield block

        total = GramTotal(first.width, recipe).add_all(dense_blocks())
        return None if met_sparse else total

    def merge(self, left: GramTotal, right: GramTotal, seen: Census) -> GramTotal:
        return left.merge(right)

    def leave(self, source: Source, result: GramTotal) -> None:
        source.learnt.early_gram[result.recipe.columns] = result
