"""The difference of two matrices."""

from __future__ import annotations

from sparkmm import engine, limits
from sparkmm.distributed import memory, passes, shuffle
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, kernels
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import packing_of


def difference(x: View, y: View) -> Source:
    """``x - y``, or its transpose."""
    first, second = x.source, shuffle.by_rows(View(y.source, x.transposed != y.transposed))
    is_sparse = first.is_sparse and second.is_sparse
    form = blocks.as_sparse if is_sparse else blocks.dense

    def signed(block: Block, sign: float) -> Block:
        return Block(block.index, form(block.data) * sign)

    def pieces() -> engine.Stream:
        plus = first.stream().map(lambda block: (signed(block, 1.0), None))
        return engine.concatenated(plus, second.stream().map(lambda block: (signed(block, -1.0), None)))

    nbytes = first.nbytes + second.nbytes
    if nbytes <= limits.driver_bytes() // 4:
        block = kernels.add(signed(passes.gather(first), 1.0), signed(passes.gather(second), -1.0))
        return memory.resident(block, first.count)
    return shuffle.assembled(pieces, first.count, packing_of(first.width, is_sparse), nbytes)
